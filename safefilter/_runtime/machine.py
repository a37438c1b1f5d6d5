"""Describe a problem, and perhaps its table, to the online kernels, and call them."""

import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from safefilter._native import LANES
from safefilter._native.library import Kernels, Routines
from safefilter._native.memory import Pinned, address_of, aligned_zeros
from safefilter._problem.problem import Problem
from safefilter._runtime.kernels import layout
from safefilter._runtime.programs import Integrator, model_of

ONLINE_KERNELS = Kernels("safefilter._runtime.kernels", release_gil=False)
_ROUTINES = Routines(
    "safefilter._runtime.routines", "safefilter._runtime.kernels", "safefilter._runtime"
)
# The integer fields of a JOB, which are quicker to write by their place than by their name.
_WORDS = {f: k for k, f in enumerate(layout.JOB.names or ()) if layout.JOB[f].kind == "i"}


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
        self.problem, self.pinned = problem, Pinned()
        self.run = ONLINE_KERNELS.load()
        self.candidates = choices[0] if choices else np.empty((0, len(problem.controls)))
        self.idle: list[Workspace] = []
        self.fields: dict[str, Any] = {
            **self._model(integrator, parts, choices is not None),
            "parts": self.pinned.records(layout.PART, [self._part(*part) for part in parts]),
            "part_count": len(parts),
            **(self._choices(*choices) if choices else {}),
            **settings,
        }

    def borrow(self) -> "Workspace":
        """Append it to `idle` when done."""
        try:
            return self.idle.pop()
        except IndexError:
            return Workspace(self)

    def run_batch(self, task: int, rows: int, **fields: Any) -> int:
        """Arrays among `fields` must be contiguous, and of the kernels' types."""
        workspace = self.borrow()
        workspace.batch_words[:] = workspace.single_words
        for name, value in fields.items():
            if name in _WORDS:
                word = address_of(value) if isinstance(value, np.ndarray) else value
                workspace.batch_words[_WORDS[name]] = word
            else:
                workspace.batch_job[name] = value
        code = self.run(workspace.batch_address, task, rows)
        self.idle.append(workspace)
        return code

    def _model(
        self, integrator: Integrator, parts: Sequence[Part], chooses: bool
    ) -> dict[str, Any]:
        problem, pinned = self.problem, self.pinned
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
        routines: dict[str, tuple] = {
            "find_level": ("expressions.level", model.periodic, model.level)
        }
        if parts:
            held = tuple(tuple(map(problem.states.index, part.states)) for part in parts)
            routines["find_values"] = "interpolation.values", model.periodic, held, False
            routines["find_gradient"] = "interpolation.values", model.periodic, held, True
        if chooses or not parts:
            routines["advance"] = "motion.advance", model, integrator
        if chooses:
            routines["find_steepest"] = "steepest.steepest", model
        return {
            "state_count": len(problem.axes),
            "control_count": model.control_count,
            "disturbance_count": model.disturbance_count,
            "axes": pinned.records(layout.AXIS, axes),
            "rate_constants": pinned.doubles(rate_constants),
            "level_constants": pinned.doubles(level_constants),
            **{field: _ROUTINES.address(*routine) for field, routine in routines.items()},
        }

    def _part(
        self, states: Sequence[str], values: np.ndarray, cushions: Cushions | None
    ) -> dict[str, Any]:
        names, controls = self.problem.states, self.problem.controls
        used = set().union(*(self.problem.dynamics[names.index(s)].variables for s in states))
        used.update(*(ball for ball in controls.balls if used.intersection(ball)))
        strides = [np.prod(values.shape[d + 1 :]) for d in range(values.ndim)]
        return {
            "holds": self.pinned.ints([name in used for name in controls.names]),
            "data": self.pinned.address(values, np.float32),
            "cushions": self.pinned.address(cushions.units, np.uint8) if cushions else 0,
            "cushion_unit": cushions.unit if cushions else 0.0,
            "strides": self.pinned.ints(strides),
            "real_strides": self.pinned.doubles(strides),
        }

    def _choices(self, candidates: np.ndarray, pushes: np.ndarray) -> dict[str, Any]:
        controls, pinned = self.problem.controls, self.pinned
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


class Workspace:
    """Scratch memory, and a job that is ready to run on one row, which `pack` writes.

    That row is the state, the control and the disturbance, in `inputs`.
    """

    def __init__(self, machine: Machine) -> None:
        fields, self._pinned = machine.fields, Pinned()
        n, m, d = (fields[f"{kind}_count"] for kind in ("state", "control", "disturbance"))
        options = len(machine.candidates) + 1
        rays = options + 2 * m
        # Each option of a vector of rows, and then again for a longer hold, or the rays.
        pairs = layout.FIRST_TRIAL + (2 * options + 1) * LANES + rays if options > 1 else 0
        sizes = {
            "position": n * LANES,
            "inputs": (m + d) * LANES,
            "when": LANES,
            "level": LANES,
            "findings": layout.VERDICT_SIZE * LANES,
            "gradient": n * LANES,
            "clear": LANES,
            "part_values": fields["part_count"] * LANES,
            "outputs": 2 * LANES,
            "starts": n * LANES,
            "pair_rows": pairs,
            "pair_controls": pairs,
            "verdicts": layout.VERDICT_SIZE * pairs,
            "steered": layout.CHUNK,
            "unjudged": layout.CHUNK,
            "options": (options + 1) * (layout.VERDICT_SIZE + m) * LANES,
            "rays": layout.RAY_SIZE * m * rays,
            "codes": 1,
            "states": n + m + d,
            "values": 1,
            "results": max(n, m),
        }
        arrays = {name: aligned_zeros([size], np.float64) for name, size in sizes.items()}
        candidates = arrays["options"].reshape(options + 1, -1, LANES)[1:-1, layout.VERDICT_SIZE :]
        candidates[...] = machine.candidates[..., None]
        job = fields | {name: self._pinned.address(array) for name, array in arrays.items()}
        job["controls"], job["disturbances"] = job["states"] + 8 * n, job["states"] + 8 * (n + m)
        job["pair_capacity"] = pairs
        job["now"] = job["next"] = self._pinned.doubles([job.get("last_slice", 0)])

        self.single_job, self.batch_job = np.zeros((2, 1), layout.JOB)
        for name, value in job.items():
            self.single_job[name] = value
        self.address, self.batch_address = self.single_job.ctypes.data, self.batch_job.ctypes.data
        self.single_words = self.single_job.view(np.int64).data
        self.batch_words = self.batch_job.view(np.int64).data
        self.inputs, self.value = arrays["states"].data, arrays["values"].data
        self.action, self.next_state = arrays["results"][:m], arrays["results"][:n]
        self.dt = self.single_job["dt"]


def packer(count: int) -> Any:
    """`pack(workspace.inputs, 0, *numbers)`, which refuses anything but `count` numbers."""
    return struct.Struct(f"{count}d").pack_into


# What a quick path raises when its input is not one plain row.
NOT_ONE_ROW = (TypeError, ValueError, OverflowError, struct.error)
