"""Hand a `Rule` to the filter's routine."""

from dataclasses import replace
from typing import Any

import numpy as np

from safefilter._filter.interior import interior_cells
from safefilter._filter.routines import layout
from safefilter._filter.rule import Demand, Plans, Rule
from safefilter._native import LANES
from safefilter._native.library import Routines
from safefilter._native.memory import Pinned, whole_vectors
from safefilter._proof.prover import Prover
from safefilter._runtime.job import Job
from safefilter._runtime.layout import OVERRIDDEN
from safefilter._runtime.machine import Machine
from safefilter._runtime.programs import PREDICTING, program_of

_ROUTINES = Routines(
    "safefilter._filter.routines",
    "safefilter._filter",
    "safefilter._proof.routines",
    "safefilter._runtime.routines",
    "safefilter._runtime",
)


class CompiledRule:
    def __init__(self, rule: Rule) -> None:
        self.rule, self._prover = rule, Prover(rule.proof) if rule.proof else None
        self.machine = _machine(rule, self._prover)

    def run(
        self, task: int, states: np.ndarray, nominal: np.ndarray | None, time_to_go: Any = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The action, value and code of each row. Both arrays must be contiguous float64."""
        count = len(states)
        nominal = np.tile(self.rule.controls[0], (count, 1)) if nominal is None else nominal
        actions, values, codes = np.empty_like(nominal), np.empty(count), np.empty(count, np.int64)
        fields = {"states": states, "controls": nominal, "results": actions, "values": values}
        fields |= self.rule.table._timing(time_to_go, count)
        self.machine.run_batch(task, count, codes=codes, **fields)
        return actions, values, codes

    def covers(self, states: np.ndarray, time_to_go: Any = None) -> np.ndarray:
        return self.run(layout.COVER, states, None, time_to_go)[2] < 2 * OVERRIDDEN


def _machine(rule: Rule, prover: Prover | None) -> Machine:
    table, controls = rule.table, rule.table.problem.controls
    job = Job(table.problem, layout.JOB)
    pinned = job.pinned
    job.add_motion(PREDICTING, rule.level)
    job.add_choices(rule.controls, rule.disturbances, rule.dt)
    job.add_table(
        table.subsystems,
        table.values,
        table.times,
        slopes=[pinned.address(slopes, np.float32) for slopes in rule.slopes],
        interior=[pinned.address(cells, bool) for cells in interior_cells(rule)],
        controls=[pinned.doubles(rule.acting_on(k)) for k in range(len(table.subsystems))],
    )
    listed = {j: item.values for j, item in enumerate(controls.inputs) if item.values}
    balls = tuple(tuple(map(controls.names.index, ball)) for ball in controls.balls if ball[1:])
    job.shape = replace(job.shape, balls=balls, listed=tuple(listed))
    sets = [{"values": pinned.doubles(values), "count": len(values)} for values in listed.values()]
    demands = [_demand(pinned, d) for d in (rule.to_pass, rule.to_cover, rule.to_rescue)]
    job.fields |= {
        "demands": pinned.records(layout.DEMAND, demands),
        # A margin promises that the value stays above it, and only these plans keep it there.
        "covering": layout.TO_COVER if rule.margin is None else layout.TO_PASS,
        "attacks": _plans(pinned, rule.attacks),
        "first_steps": _plans(pinned, Plans(rule.disturbances, np.ones(len(rule.disturbances)))),
        "lowest": pinned.doubles(controls.low),
        "highest": pinned.doubles(controls.high),
        "finite_sets": pinned.records(layout.FINITE_SET, sets),
        "mixable": rule.mixable,
        "nearest": rule.nearest,
        "plan_dt": rule.plan_dt,
        "decay": rule.decay,
    }
    if rule.goal:
        goal, constants = program_of(table.problem, [rule.goal])
        job.shape = replace(job.shape, goal=goal)
        job.fields["goal_constants"] = pinned.doubles(constants)
    if prover:
        job.shape = replace(job.shape, proved=True)
        job.fields |= {"parts": prover.address, "part_count": prover.count, "limited": rule.limited}
    return Machine(job, "entry.run", routines=_ROUTINES)


def _demand(pinned: Pinned, demand: Demand) -> dict:
    return vars(demand) | {"plans": _plans(pinned, demand.plans)}


def plans_in_lanes(plans: Plans, width: int = 1) -> np.ndarray:
    """`(groups, inputs + 1, LANES)`, with `width` lanes for each plan. A spare one holds for -1."""
    rows = np.column_stack(plans)
    padded = np.resize(rows, (whole_vectors(len(rows), LANES // width), rows.shape[1]))
    padded[len(rows) :, -1] = -1
    lanes = np.repeat(padded, width, axis=0)
    return lanes.reshape(len(lanes) // LANES, LANES, rows.shape[1]).swapaxes(1, 2)


def _plans(pinned: Pinned, plans: Plans) -> int:
    groups = plans_in_lanes(plans)
    record = {"registers": pinned.doubles(groups), "group_count": len(groups)}
    return pinned.records(layout.PLANS, [record])
