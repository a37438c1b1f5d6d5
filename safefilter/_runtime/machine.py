"""Describe a problem, and perhaps its table, to the online kernels, and call them."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from safefilter._native import LANES
from safefilter._native.library import Kernels
from safefilter._native.memory import Pinned, aligned_zeros
from safefilter._problem.problem import Problem
from safefilter._runtime.kernels import layout
from safefilter._runtime.tapes import Tapes

ONLINE_KERNELS = Kernels("safefilter._runtime.kernels", release_gil=False)


@dataclass(frozen=True)
class Integrator:
    """An embedded Runge-Kutta pair whose last stage is at the step's end, and its accuracy."""

    tableau: tuple[tuple[float, ...], ...]  # the weights of the error, then those of each stage
    tolerance: float
    resolution: float


# Bogacki and Shampine's pair of orders 3 and 2.
PREDICTING = Integrator(
    ((5 / 72, -1 / 12, -1 / 9, 1 / 8), (1 / 2,), (0, 3 / 4), (2 / 9, 1 / 3, 4 / 9)),
    tolerance=5e-3,
    resolution=1 / 2,
)
# Dormand and Prince's pair of orders 5 and 4.
SIMULATING = Integrator(
    (
        (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40),
        (1 / 5,),
        (3 / 40, 9 / 40),
        (44 / 45, -56 / 15, 32 / 9),
        (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
        (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
        (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
    ),
    tolerance=1e-6,
    resolution=1 / 64,
)


class Part(NamedTuple):
    states: Sequence[str]
    values: np.ndarray
    clear: np.ndarray | None  # see PART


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
        self.problem, self.tapes, self.pinned = problem, Tapes(problem), Pinned()
        self.run = ONLINE_KERNELS.load()
        self.candidates = choices[0] if choices else np.empty((0, len(problem.controls)))
        self.idle: list[Workspace] = []
        self.widest = max((part.values.ndim for part in parts), default=0)
        self.fields: dict[str, Any] = {
            **self._model(integrator),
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
        job = workspace.batch_job
        job[0] = workspace.single_job[0]
        for name, value in fields.items():
            job[name] = value.ctypes.data if isinstance(value, np.ndarray) else value
        gravest = self.run(workspace.batch_address, task, rows)
        self.idle.append(workspace)
        return gravest

    def _model(self, integrator: Integrator) -> dict[str, Any]:
        problem, pinned, stages = self.problem, self.pinned, len(integrator.tableau)
        axes = [
            {
                "points": axis.points,
                "periodic": axis.periodic,
                "watched": axis.name in problem.unsafe.variables,
                "low": axis.low,
                "high": axis.high,
                "last_cell": axis.cells - 1,
                "density": 1 / axis.spacing,
            }
            for axis in problem.axes
        ]
        return {
            "state_count": len(problem.axes),
            "control_count": len(problem.controls),
            "disturbance_count": len(problem.disturbances),
            "axes": pinned.records(layout.AXIS, axes),
            "input_tape": pinned.ints(self.tapes.inputs),
            "state_tape": pinned.ints(self.tapes.states),
            "rate_tape": pinned.ints(self.tapes.rates),
            "level_tape": pinned.ints(self.tapes.level),
            "rate_registers": pinned.ints(self.tapes.rate_registers),
            "level_register": self.tapes.level_register,
            "stages": stages,
            "tableau": pinned.doubles(
                [(row + (0,) * stages)[:stages] for row in integrator.tableau]
            ),
            "tolerance": integrator.tolerance,
            "resolution": integrator.resolution,
        }

    def _part(self, states: Sequence[str], values: np.ndarray, clear: Any) -> dict[str, Any]:
        names, controls = self.problem.states, self.problem.controls
        used = set().union(*(self.problem.dynamics[names.index(s)].variables for s in states))
        used.update(*(ball for ball in controls.balls if used.intersection(ball)))
        return {
            "holds": self.pinned.ints([name in used for name in controls.names]),
            "data": self.pinned.address(values, np.float32),
            "clear": 0 if clear is None else self.pinned.address(clear, np.bool_),
            "dimensions": values.ndim,
            "axes": self.pinned.ints([len(names), *map(names.index, states)]),
            "strides": self.pinned.ints(
                [np.prod(values.shape[d + 1 :]) for d in range(values.ndim)]
            ),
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
            "lowest": pinned.doubles(controls.low),
            "highest": pinned.doubles(controls.high),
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
            "trial": n * LANES,
            "slopes": n * fields["stages"] * LANES,
            "when": LANES,
            "located": 4 * (n + 1) * LANES,
            "corners": 2 * 2**machine.widest * LANES,
            "offsets": 2**machine.widest * LANES,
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
            "registers": machine.tapes.size,
            "states": n + m + d,
            "values": 1,
            "results": max(n, m),
        }
        arrays = {name: aligned_zeros([size], np.float64) for name, size in sizes.items()}
        for register, value in machine.tapes.constants.items():
            arrays["registers"][register : register + LANES] = value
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
        self.inputs, self.value = arrays["states"].data, arrays["values"].data
        self.action, self.next_state = arrays["results"][:m], arrays["results"][:n]
        self.dt = self.single_job["dt"]


def packer(count: int) -> Any:
    """`pack(workspace.inputs, 0, *numbers)`, which refuses anything but `count` numbers."""
    return struct.Struct(f"{count}d").pack_into


# What a quick path raises when its input is not one plain row.
NOT_ONE_ROW = (TypeError, ValueError, OverflowError, struct.error)
