"""What the filter's rule is made of: the plans that it tries, and what it demands of one.

`reference.py` states the rule in NumPy, and `routines/` compiles it. Both read a `Rule`.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from safefilter._filter.clearance import goal_in_gaps, level_in_gaps
from safefilter._filter.terminal_set import TerminalSet
from safefilter._native import LANES
from safefilter._problem.expressions.expression import Expr
from safefilter._problem.problem import Problem
from safefilter._proof.proof import Proof
from safefilter._runtime.scales import (
    cell_speeds,
    controls_to_try,
    disturbance_reach,
    disturbance_strength,
    disturbances_to_try,
)
from safefilter._table.table import Table

_FEWEST_STEPS, _MOST_STEPS = 32, 128  # of a plan that lets an action pass
_LEAST_CELLS = 30  # that a plan has the time to cross
_LONGEST_HOLD = 32
_MOST_HELD = 2 * LANES - 1
_MOST_PLANS = 4 * LANES
_MOST_PHASES = 4  # the parts into which a plan's first step may be cut
_STRIDE = 4
_NUDGE = 0.04  # in cells: several times a prediction's error
_MOST_NUDGE = 0.2
_STRONG = 0.25  # a disturbance, as a share of the control


class Plans(NamedTuple):
    """Each holds an input for so many steps, perhaps for ever, and then follows the table.

    If that is not a whole number, the first step is the short one.
    """

    inputs: np.ndarray  # (P, m) controls, or (P, d) disturbances
    holds: np.ndarray  # (P,), and -1 in a row that only fills a group

    def some(self, rows: slice | list) -> "Plans":
        return Plans(self.inputs[rows], self.holds[rows])


@dataclass(frozen=True)
class Demand:
    """What a backup plan must do. `W` is a subsystem's value and `s` its local slope."""

    plans: Plans  # tried in groups of LANES, in order
    first_stride: int  # the steps that the first group takes at once, with no look at the table
    steps: int  # the most that it may take
    clearance: float  # all along it, `Rule.level` exceeds this
    # After each step, `W > floor - sink * s` in some subsystem. This keeps the user's margin, and
    # ends a plan early once it is `sink` cells inside an exact tube.
    floor: float
    sink: float
    depth: float  # at its end, `W > max(depth * s, margin + depth * s / 2)` in some subsystem
    margin: float
    nudge: float  # it must also work from so many cells down the value's slope
    may_leave: bool  # whether its last step may end off the grid


@dataclass(frozen=True)
class Rule:
    table: Table
    slopes: tuple[np.ndarray, ...]  # `s` at each subsystem's nodes
    level: Expr  # the unsafe set's, scaled to be 1 at the distance that plans keep from it
    dt: float
    plan_dt: float  # a multiple of `dt`
    controls: np.ndarray  # (K, m), nearest to zero first
    mixable: bool  # whether other controls can be applied too
    disturbances: np.ndarray  # (D, d)
    attacks: Plans  # of the disturbance, all of which a plan must withstand
    # An action needs more to pass than a state needs to count as covered. The difference absorbs
    # the errors of prediction, so that a run does not lose its plan at the boundary.
    to_pass: Demand
    to_cover: Demand
    to_rescue: Demand  # asks less again: it steers once the guarantee is gone, and promises nothing
    margin: float | None  # the user's
    nearest: bool
    decay: float  # the least share of the value above the margin that a step must keep
    proof: Proof | None = None  # for this `dt`, in terms of these controls
    goal: Expr | None = None  # scaled like `level`. A plan may also end where this is as high

    @property
    def limited(self) -> bool:
        """Whether the user has asked for more than safety."""
        return self.margin is not None or self.decay > 0

    def acting_on(self, subsystem: int) -> np.ndarray:
        """For each control, whether that subsystem's dynamics depend on it."""
        problem = self.table.problem
        rates = (
            problem.dynamics[problem.states.index(s)] for s in self.table.subsystems[subsystem]
        )
        used = set().union(*(rate.variables for rate in rates))
        used.update(*(ball for ball in problem.controls.balls if used.intersection(ball)))
        return np.array([name in used for name in problem.controls.names], bool)


def plan_timing(table: Table, dt: float) -> tuple[float, int]:
    """The seconds of a plan's step, and the most steps of one that lets an action pass.

    A step is longer than `dt` only where so many would be too few, and it crosses little of a cell.
    """
    speeds = cell_speeds(table.problem)
    speed = float(np.median(speeds[speeds > 0])) if speeds.any() else 1.0
    seconds = max(table.horizon, _LEAST_CELLS / speed)
    step = dt * max(math.floor(min(seconds / _MOST_STEPS, 0.25 / speed) / dt), 1)
    return step, int(np.clip(math.ceil(seconds / step), _FEWEST_STEPS, _MOST_STEPS))


def make_rule(
    terminal: TerminalSet,
    dt: float,
    actions: np.ndarray | None = None,
    margin: float | None = None,
    rate: float | None = None,
    nearest: bool = False,
    proof: Proof | None = None,
) -> Rule:
    """The arguments after the first are those of `SafetyFilter`."""
    table, problem = terminal.table, terminal.table.problem
    controls = controls_to_try(problem, dt) if actions is None else actions
    controls = controls[np.argsort(np.linalg.norm(controls, axis=1), kind="stable")]
    held, (plan_dt, steps) = spread(controls), plan_timing(table, dt)
    disturbances = disturbances_to_try(problem, dt)
    # Only a decomposed tube is loose enough for a plan to be worth trying from deep inside it,
    # where its slope says nothing of the true tube.
    exact = len(table.subsystems[0]) == len(problem.axes)
    # The filter remembers no plan, so it must find the rest of one again after `dt`. If it tries
    # "hold for 5 steps", it must also try 4, and 4.5 where a plan's step lasts twice `dt`.
    longest = int(np.clip((_MOST_PLANS - 1) // len(held) - 1, 1, _LONGEST_HOLD))
    phases = min(round(plan_dt / dt), _MOST_PHASES)
    holds = np.arange(1, longest + 1) - np.arange(phases)[:, None] / phases
    to_cover = Demand(
        plans=_plans(held, holds.ravel(), feedback=True),
        first_stride=1,
        steps=steps * 5 // 4,
        clearance=max(terminal.depth, 1) ** 0.5 / 2,
        floor=0.0 if exact else -math.inf,
        sink=2.0,
        depth=terminal.depth,
        margin=0.0,
        nudge=_nudge(problem, dt) / 2 if exact else 0.0,
        may_leave=True,
    )
    to_rescue = replace(to_cover, steps=steps * 3 // 2, clearance=0.0, sink=3.0, nudge=0.0)
    to_pass = replace(
        to_cover,
        plans=_plans(held, _few_holds((LANES - 1) // len(held) - 1, longest), feedback=True),
        steps=steps,
        clearance=2 * to_cover.clearance,
        sink=1.0,
        depth=terminal.inner_depth,
        nudge=2 * to_cover.nudge,
        may_leave=False,
    )
    if exact and disturbance_strength(problem) > _STRONG:
        # Such an adversary has moves that the attacks lack, and a run of plans that it undoes
        # wears the value down. The table has seen those moves, so plans keep out of its tube.
        height = min(terminal.depth, 1)
        to_pass = replace(to_pass, sink=-height)
        to_cover, to_rescue = (replace(d, sink=-0.6 * height) for d in (to_cover, to_rescue))
    if margin is not None:
        to_pass = replace(to_pass, floor=margin, sink=0.0, margin=margin, nudge=0.0)
    elif len(disturbances) == 1:
        # A held control that meets no adversary needs the table only to see that it has arrived.
        # Most actions have such a plan, and looking less often finds it in half the time.
        to_pass = replace(to_pass, plans=_held_first(held, to_pass.plans), first_stride=_STRIDE)
    return Rule(
        table=table,
        slopes=terminal.slopes,
        level=level_in_gaps(problem, dt, math.inf if margin is None else margin),
        dt=dt,
        plan_dt=plan_dt,
        controls=controls,
        mixable=actions is None,
        disturbances=disturbances,
        attacks=_attacks(problem, disturbances),
        to_pass=to_pass,
        to_cover=to_cover,
        to_rescue=to_rescue,
        margin=margin,
        nearest=nearest,
        decay=0.0 if rate is None else math.exp(-rate * dt),
        proof=proof,
        goal=goal_in_gaps(problem, dt),
    )


def _attacks(problem: Problem, disturbances: np.ndarray) -> Plans:
    """Each disturbance, held for ever and for a few lengths of time, and then the middle one.

    That keeps a system in a valley of the value, until the table's control has chosen a side.
    """
    if len(disturbances) == 1:
        return Plans(disturbances, np.full(1, np.inf))
    held = _plans(disturbances, _few_holds(LANES // len(disturbances) - 1, _LONGEST_HOLD))
    middle = problem.disturbances.clip(disturbances.mean(axis=0))
    waits = _plans(middle[None], np.arange(1, LANES // 2))
    return Plans(np.vstack([held.inputs, waits.inputs]), np.r_[held.holds, waits.holds])


def _nudge(problem: Problem, dt: float) -> float:
    """On an unstable system the least error can undo a plan, however clear its path is.

    So can an attack that was not tried, for which one step's worth of disturbance stands in.
    """
    return min(_NUDGE + disturbance_reach(problem, dt), _MOST_NUDGE)


def _plans(inputs: np.ndarray, holds: np.ndarray, feedback: bool = False) -> Plans:
    """With `feedback`, the table's own policy. Then each input, for ever and for each hold."""
    lengths = np.repeat([np.inf, *holds], len(inputs))
    rows = np.tile(inputs, (1 + len(holds), 1))
    if feedback:
        return Plans(np.vstack([inputs[:1], rows]), np.r_[0, lengths])
    return Plans(rows, lengths)


def _held_first(held: np.ndarray, plans: Plans) -> Plans:
    """A whole group of controls that are held for ever, and then `plans`."""
    lanes = np.arange(LANES)
    holds = np.where(lanes < len(held), np.inf, -1)
    return Plans(np.vstack([held[lanes % len(held)], plans.inputs]), np.r_[holds, plans.holds])


def _few_holds(count: int, longest: int) -> np.ndarray:
    """As many as fit in lanes that would otherwise be idle, since those cost nothing."""
    return np.unique(np.geomspace(1, max(longest * 2 // 3, 1), max(count, 0)).round())


def spread(controls: np.ndarray, most: int = _MOST_HELD) -> np.ndarray:
    """The control nearest zero, and then always the furthest from those taken."""
    unit = controls / np.ptp(controls, axis=0).clip(min=1e-300)
    taken = [int(np.linalg.norm(controls, axis=1).argmin())]
    distance = np.full(len(controls), np.inf)
    while len(taken) < min(len(controls), most):
        distance = np.minimum(distance, np.linalg.norm(unit - unit[taken[-1]], axis=1))
        taken.append(int(distance.argmax()))
    return controls[taken]
