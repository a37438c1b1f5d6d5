"""Describe a problem, and perhaps its table, to the online kernels, and call them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from safefilter._native import LANES
from safefilter._native.library import Kernels, Routines
from safefilter._native.memory import Pinned
from safefilter._problem.problem import Problem
from safefilter._runtime.kernels import layout
from safefilter._runtime.programs import Integrator, Model, model_of
from safefilter._runtime.workspace import Workspace

ONLINE_KERNELS = Kernels("safefilter._runtime.kernels", release_gil=False)
_ROUTINES = Routines(
    "safefilter._runtime.routines", "safefilter._runtime.kernels", "safefilter._runtime"
)


class Cushions(NamedTuple):
    units: np.ndarray  # at each cell's lowest node
    unit: float


class Part(NamedTuple):
    states: Sequence[str]
    values: np.ndarray
    cushions: Cushions | None


class Machine:
    """What all calls share. Each call borrows a workspace, so threads cannot mix their rows.

    `choices` are the controls and the disturbances to try. `settings` are further fields of a JOB.
    """

    def __init__(
        self,
        problem: Problem,
        integrator: Integrator,
        parts: Sequence[Part] = (),
        choices: tuple[np.ndarray, np.ndarray] | None = None,
        **settings: float,
    ) -> None:
        self._problem, self._pinned = problem, Pinned()
        self.run = ONLINE_KERNELS.load()
        self._candidates = choices[0] if choices else np.empty((0, len(problem.controls)))
        self.idle: list[Workspace] = []
        self._fields: dict[str, Any] = {
            **self._model(integrator, parts, choices is not None),
            "parts": self._pinned.records(layout.PART, [self._part(*part) for part in parts]),
            "part_count": len(parts),
            **(self._choices(*choices) if choices else {}),
            **settings,
        }

    def borrow(self) -> Workspace:
        """Append it to `idle` when done."""
        try:
            return self.idle.pop()
        except IndexError:
            return Workspace(self._fields, self._candidates)

    def run_batch(self, task: int, rows: int, **fields: Any) -> int:
        """`fields` are those of a JOB. Return what the kernels' `run` does."""
        workspace = self.borrow()
        code = self.run(workspace.batch(fields), task, rows)
        self.idle.append(workspace)
        return code

    def _model(
        self, integrator: Integrator, parts: Sequence[Part], chooses: bool
    ) -> dict[str, Any]:
        problem, pinned = self._problem, self._pinned
        model, rate_constants, level_constants = model_of(problem)
        axes = [
            {
                "low": axis.low,
                "high": axis.high,
                "period": axis.high - axis.low,
                "frequency": 1 / (axis.high - axis.low),
                "last_cell": axis.cells - 1,
                "density": 1 / axis.spacing,
            }
            for axis in problem.axes
        ]
        held = tuple(tuple(map(problem.states.index, part.states)) for part in parts)
        return {
            "state_count": len(problem.axes),
            "control_count": model.control_count,
            "disturbance_count": model.disturbance_count,
            "axes": pinned.records(layout.AXIS, axes),
            "rate_constants": pinned.doubles(rate_constants),
            "level_constants": pinned.doubles(level_constants),
            **_routines(model, integrator, held, chooses),
        }

    def _part(
        self, states: Sequence[str], values: np.ndarray, cushions: Cushions | None
    ) -> dict[str, Any]:
        names, controls = self._problem.states, self._problem.controls
        used = set().union(*(self._problem.dynamics[names.index(s)].variables for s in states))
        used.update(*(ball for ball in controls.balls if used.intersection(ball)))
        strides = [np.prod(values.shape[d + 1 :]) for d in range(values.ndim)]
        return {
            "holds": self._pinned.ints([name in used for name in controls.names]),
            "data": self._pinned.address(values, np.float32),
            "cushions": self._pinned.address(cushions.units, np.uint8) if cushions else 0,
            "cushion_unit": cushions.unit if cushions else 0.0,
            "strides": self._pinned.ints(strides),
            "real_strides": self._pinned.doubles(strides),
        }

    def _choices(self, candidates: np.ndarray, pushes: np.ndarray) -> dict[str, Any]:
        controls, pinned = self._problem.controls, self._pinned
        factors = [
            {
                "columns": pinned.ints([controls.inputs.index(item) for item in factor]),
                "size": len(factor),
                "values": pinned.doubles(factor[0].values),
                "value_count": len(factor[0].values),
            }
            for factor in controls.factors()
            if len(factor) > 1 or factor[0].values
        ]
        spans = controls.high - controls.low
        return {
            "factors": pinned.records(layout.FACTOR, factors),
            "factor_count": len(factors),
            "lowest": pinned.doubles(np.tile(controls.low, LANES)),
            "highest": pinned.doubles(np.tile(controls.high, LANES)),
            "scales": pinned.doubles(1 / np.where(spans > 0, spans, np.inf)),
            "resting": pinned.doubles(candidates[np.linalg.norm(candidates, axis=1).argmin()]),
            "candidates": pinned.doubles(candidates),
            "candidate_count": len(candidates),
            "pushes": pinned.doubles(pushes),
            "push_count": len(pushes),
        }


def _routines(model: Model, integrator: Integrator, held: tuple, chooses: bool) -> dict[str, int]:
    """Only those that the machine can call on. `held` lists the states of each subsystem."""
    wanted: dict[str, tuple] = {"find_level": ("expressions.level", model.periodic, model.level)}
    if held:
        wanted["find_values"] = "interpolation.values", model.periodic, held, False
        wanted["find_gradient"] = "interpolation.values", model.periodic, held, True
    if chooses or not held:
        wanted["advance"] = "motion.advance", model, integrator
    if chooses:
        wanted["find_steepest"] = "steepest.steepest", model
    return {field: _ROUTINES.address(*routine) for field, routine in wanted.items()}
