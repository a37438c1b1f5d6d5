"""Find, by simulation, the highest value from which the optimal control still falls into the tube.

A slope cannot tell this. At a point of no return the true value jumps, the solver smears the jump
over a few cells, and the zero level may then lie anywhere on the smear.
"""

import math
import sys

import numpy as np

from safefilter._runtime.kernels import layout
from safefilter._runtime.scales import disturbances_to_try, foresight, typical_speed
from safefilter._table.boundary import bisect, grid_corners
from safefilter._table.table import Table

_STARTS = 768
_CLIMB_STARTS = 192  # of each kind, in each round
_MOST_ROUNDS = 12
_WORST_KEPT = 16
_USUAL_STEPS = 300
_MOST_STEPS = 3000
# A rollout goes on only while each window's lowest value is below this share of the last one's.
_WINDOW = 100
_STILL_FALLING = 0.995


class Trial:
    """Rollouts under the filter's optimal control and the worst disturbance."""

    def __init__(self, table: Table, dt: float, actions: np.ndarray | None, escape: float) -> None:
        """A rollout has escaped once its value has risen by `escape`."""
        self._table, self._escape = table, escape
        # A very short step is lengthened, which can only make the control worse.
        self._dt = max(dt, min(table.horizon / _USUAL_STEPS, 0.5 / typical_speed(table.problem)))
        self._machine = table._machine(
            actions, dt=self._dt, margin=sys.float_info.max, foresight=foresight(table.problem)
        )
        self._pushes = disturbances_to_try(table.problem, self._dt)

    def highest_failure(
        self, inside: np.ndarray, outside: np.ndarray, rng: np.random.Generator
    ) -> float:
        """Start between these pairs of states, then climb from the failures until all hold."""
        table, tops = self._table, self._table.value(outside)
        levels = tops[:_STARTS] * rng.random(len(tops[:_STARTS])) ** 3
        starts = bisect(table, inside[:_STARTS], outside[:_STARTS], levels)
        failures = found = starts[self._fails(starts)]
        for _ in range(_MOST_ROUNDS):
            if not len(found):
                break
            failures = failures[np.argsort(-table.value(failures))[:_WORST_KEPT]]
            pairs, near = rng.integers(len(tops), size=_CLIMB_STARTS), self._near(failures, rng)
            below, above = np.vstack([inside[pairs], near[0]]), np.vstack([outside[pairs], near[1]])
            levels = table.value(failures[0]) + self._escape * rng.uniform(0.3, 1, len(above)) ** 2
            rows = np.flatnonzero(table.value(above) > levels)[: 2 * _CLIMB_STARTS]
            starts = bisect(table, below[rows], above[rows], levels[rows])
            found = starts[self._fails(starts)]
            failures = np.vstack([failures, found])
        return float(table.value(failures).max(initial=0))

    def _near(self, states: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Picks from `states`, and for each a state up to a few cells away."""
        problem, picks = self._table.problem, rng.choice(states, 4 * _CLIMB_STARTS)
        cells = 2 ** rng.uniform(-1, 3, (len(picks), 1)) * rng.standard_normal(picks.shape)
        moved = picks + cells * [axis.spacing for axis in problem.axes]
        return picks, np.clip(moved, *grid_corners(problem))

    def _fails(self, starts: np.ndarray) -> np.ndarray:
        """Whether each reaches a value of 0 while it is on the grid."""
        table, states, rows = self._table, starts, np.arange(len(starts))
        failed, before = np.zeros(len(starts), bool), table.value(starts)
        enough, lowest = before + self._escape, np.full(len(starts), np.inf)
        steps = table.horizon / self._dt
        steps = max(math.ceil(2 * steps), _USUAL_STEPS) if table.converged else math.floor(steps)
        for step in range(1, min(steps, _MOST_STEPS) + 1):
            if not len(rows):
                break
            to_go = None if table.converged else table.horizon - step * self._dt
            states, values, on_grid = self._step(states, table._slice_positions(to_go, 1))
            failed[rows], lowest[rows] = on_grid & (values <= 0), np.minimum(lowest[rows], values)
            going = on_grid & (values > 0) & (values < enough[rows])
            if step % _WINDOW == 0:
                going &= lowest[rows] < _STILL_FALLING * before[rows]
                before, lowest = lowest, np.full(len(starts), np.inf)
            states, rows = states[going], rows[going]
        return failed

    def _step(self, states: np.ndarray, when: np.ndarray) -> tuple[np.ndarray, ...]:
        """The next states, their values, and whether they are on the grid."""
        count, each, run = len(states), len(self._pushes), self._machine.run_batch
        nothing = np.full((count, len(self._table.problem.controls)), np.nan)
        controls, ends = np.empty_like(nothing), np.empty((count * each, states.shape[1]))
        (values, levels), codes = np.empty((2, len(ends))), np.empty(len(ends), np.int64)
        outputs = {"values": values, "codes": codes, "now": when, "next": when}
        run(layout.FILTER, count, states=states, controls=nothing, results=controls, **outputs)
        run(
            layout.SIMULATE,
            len(ends),
            states=np.repeat(states, each, axis=0),
            controls=np.repeat(controls, each, axis=0),
            disturbances=np.tile(self._pushes, (count, 1)),
            results=ends,
            values=levels,
        )
        run(layout.LOOK_UP, len(ends), states=ends, **outputs)
        values[levels <= 0] = 0
        worst = np.arange(count) * each + values.reshape(count, each).argmin(axis=1)
        return ends[worst], values[worst], codes[worst] < 2 * layout.OFF_GRID
