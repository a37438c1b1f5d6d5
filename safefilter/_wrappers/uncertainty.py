"""Where the system may be when the next action takes effect, given a delay and a state's error."""

import itertools
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from safefilter._errors import UsageError, unknown
from safefilter._filter.simulator import Simulator
from safefilter._problem.candidates import all_disturbances
from safefilter._problem.edges import difference
from safefilter._problem.parsing.syntax import spelling
from safefilter._problem.problem import Problem
from safefilter._table.boundary import grid_corners
from safefilter._table.table import Table

_MOST_CORNERS = 64


class Spread(NamedTuple):
    """The possible states are about `centre + errors[i] + pushes[j]`."""

    centre: np.ndarray  # (n,)
    errors: np.ndarray  # (E, n): what becomes of each corner of the measurement's box
    pushes: np.ndarray  # (D, n): what each disturbance does during the delay
    clear: bool  # whether all these paths stay out of the unsafe set until then


class Uncertainty:
    def __init__(self, problem: Problem, dt: float, delay: int, error: np.ndarray) -> None:
        self.problem, self.dt, self.delay, self.error = problem, dt, delay, error
        self.simulator = Simulator(problem)
        self.low, self.high = grid_corners(problem)
        self._periodic = np.array([axis.periodic for axis in problem.axes])
        inputs = problem.disturbances
        self.calm = inputs.clip((inputs.low + inputs.high) / 2)
        self.extremes = all_disturbances(problem)
        corners, attacks = _corners(error), self._attacks()
        # The paths to follow: the centre's, each corner's in calm, and the centre's under attack.
        self._offsets = np.vstack([0 * error, corners, np.zeros((len(attacks), len(error)))])
        calm = np.broadcast_to(self.calm, (1 + len(corners), delay, len(inputs)))
        self._disturbances, self._split = np.concatenate([calm, attacks]), 1 + len(corners)

    @property
    def is_exact(self) -> bool:
        """Whether the state at which an action takes effect is known."""
        return len(self._offsets) == 1

    def spread(self, measured: np.ndarray, pending: Sequence[Any]) -> Spread:
        """After the controls `pending`, which were sent but have not acted yet."""
        inside = self.into_grid(measured)
        # Noise can put a state that rests on the grid's edge just past it.
        start = inside if (np.abs(inside - measured) <= self.error).all() else measured
        states, clear = start + self._offsets, True
        for k, control in enumerate(pending):
            controls = np.tile(control, (len(states), 1))
            moved, lowest = self.simulator.step(states, controls, self._disturbances[:, k], self.dt)
            states = np.where(np.isnan(moved), states, moved)
            clear &= bool((lowest > 0).all())
        changes = self.difference(states, states[0])
        pushes = changes[self._split :] if len(changes) > self._split else changes[:1]
        return Spread(states[0], changes[: self._split], pushes, clear)

    def predict(self, state: np.ndarray, pending: Sequence[Any]) -> np.ndarray:
        for control in pending:
            moved, _ = self.simulator.step(state, control, self.calm, self.dt)
            state = np.where(np.isnan(moved), state, moved)
        return state

    def track(self, estimate: np.ndarray | None, acted: Any, measured: np.ndarray) -> np.ndarray:
        """The last estimate, moved by the model, and corrected no more than the measurement needs.

        Unlike the measurement, it does not jump from side to side of an obstacle.
        """
        if estimate is None or not self.error.any():
            return measured
        offset = self.difference(self.predict(estimate, [acted]), measured)
        return measured + offset.clip(-self.error, self.error)

    def values(self, table: Table, states: np.ndarray) -> np.ndarray:
        """The table's, for states of any shape."""
        rows = states.reshape(-1, states.shape[-1])
        return table.value(rows, off_grid="ignore").reshape(states.shape[:-1])

    def worst_step(
        self, table: Table, sets: np.ndarray, controls: np.ndarray, seconds: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Move `(K, P, n)` states under `(K, m)` controls, each against its worst disturbance.

        It gives the next states, and the `(K, P)` lowest levels on the way under any disturbance.
        """
        shape = (*sets.shape[:2], len(self.extremes))
        k, p, d = np.indices(shape).reshape(3, -1)
        ends, lowest = self.simulator.step(sets[k, p], controls[k], self.extremes[d], seconds)
        ends = np.where(np.isnan(ends), sets[k, p], ends).reshape(*shape, -1)
        worst = self.values(table, ends).argmin(axis=2)[..., None, None]
        return np.take_along_axis(ends, worst, 2)[:, :, 0], lowest.reshape(shape).min(axis=2)

    def difference(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return difference(self.problem, a, b)

    def into_grid(self, states: np.ndarray) -> np.ndarray:
        return np.where(self._periodic, states, states.clip(self.low, self.high))

    def _attacks(self) -> np.ndarray:
        """`(count, delay, d)`: each extreme disturbance held, and reversed halfway."""
        held = np.repeat(self.extremes[:, None], self.delay, axis=1)
        if not self.delay or not self.problem.disturbances.inputs:
            return held[:0]
        turned = held.copy()
        turned[:, self.delay // 2 :] = 2 * self.extremes.mean(axis=0) - held[:, self.delay // 2 :]
        return held if self.delay == 1 else np.concatenate([held, turned])


def error_bounds(problem: Problem, state_error: Any) -> np.ndarray:
    """`(n,)`: the most by which each measured state may be wrong."""
    if state_error is not None and not isinstance(state_error, Mapping):
        raise UsageError(
            f"state_error must give a bound by state, as in {{{problem.states[0]!r}: 0.01}}, "
            f"not {state_error!r}"
        )
    names, bounds = list(map(spelling, problem.states)), np.zeros(len(problem.states))
    for name, bound in (state_error or {}).items():
        if spelling(str(name)) not in names:
            raise UsageError(f"state_error: {unknown('state', name, problem.states)}")
        if isinstance(bound, bool) or not (isinstance(bound, Real) and 0 <= float(bound) < np.inf):
            raise UsageError(f"state_error[{name!r}] must be a number, 0 or more, not {bound!r}")
        bounds[names.index(spelling(name))] = bound
    return bounds


def _corners(error: np.ndarray) -> np.ndarray:
    """Points on the box `±error`: its corners, and more of its surface where those are few."""
    count = int(np.count_nonzero(error))
    if 2**count <= _MOST_CORNERS:
        ticks = (-1, 0, 1) if count <= 3 else (-1, 1)
        signs = np.array([s for s in itertools.product(ticks, repeat=count) if any(s)])
    else:
        signs = np.random.default_rng(0).choice([-1, 1], (_MOST_CORNERS // 2, count))
        signs = np.vstack([signs, -signs])
    corners = np.zeros((len(signs), len(error)))
    corners[:, error > 0] = signs.reshape(len(signs), count)
    return corners * error
