"""Keeping hostile rollouts on the grid, since one that leaves it has tested little."""

import numpy as np

from safefilter._problem.problem import Problem
from safefilter._table.boundary import grid_corners

_STEPS = 4
_REACH = 0.5  # of the time in which the weakest control moves a state from middle to edge
_PROBES = 256
_FAR = 100  # half-widths of the grid, at which a glance that blows up is cut off
# Each rollout is turned back at its own share of the way from the grid's middle to its edge.
_LIMITS = (0.4, 0.95)


class GridRestraint:
    """Changes an action only where a glance ahead shows it carrying the state off the grid.

    The glance is rough: no verdict rests on it.
    """

    def __init__(self, problem: Problem, count: int, rng: np.random.Generator) -> None:
        self._problem, controls = problem, problem.controls
        low, high = grid_corners(problem)
        self._middle, self._half = (low + high) / 2, (high - low) / 2
        self._bounded = np.array([not axis.periodic for axis in problem.axes])
        self._watched = np.array([name in problem.unsafe.variables for name in problem.states])
        self._limits = rng.uniform(*_LIMITS, (count, 1))
        self._neutral = controls.clip((controls.low + controls.high) / 2)
        self._strides = self._stable_strides(rng.uniform(low, high, (_PROBES, len(low))))

    def restrain(self, rows: np.ndarray, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        controls, limits = self._problem.controls, self._limits[rows]
        costs = self._overshoot(states, actions, limits)
        straying = np.flatnonzero(costs > 0)
        if not len(straying) or not len(controls):
            return actions
        # Each control is settled apart, so those that do not help stay hostile.
        settings = np.stack([controls.low, self._neutral, controls.high], axis=1)
        tried = np.tile(actions[straying], (*settings.shape, 1, 1))
        for column, values in enumerate(settings):
            tried[column, :, :, column] = values[:, None]
        found = self._overshoot(states[straying], tried, limits[straying])
        best = np.take_along_axis(settings, found.argmin(axis=1), axis=1)
        helps = found.min(axis=1) < costs[straying] * (1 - 1e-6)
        actions = actions.copy()
        actions[straying] = controls.clip(np.where(helps.T, best.T, actions[straying]))
        return actions

    def glance(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """A few states, along a new first axis, of a path that acts briefly and then coasts."""
        path = []
        for step in range(_STEPS):
            rates = self._problem.derivative(states, self._neutral if step else actions)
            states = states + self._strides * np.nan_to_num(rates, posinf=0, neginf=0)
            states = states.clip(self._middle - _FAR * self._half, self._middle + _FAR * self._half)
            path.append(states)
        return np.array(path)

    def _overshoot(self, states: np.ndarray, actions: np.ndarray, limits: np.ndarray) -> np.ndarray:
        path = self.glance(states, actions)
        past = (np.abs(path - self._middle) / self._half - limits).clip(min=0)
        # Heading for the unsafe set is the point, even where the grid ends just behind it.
        attacking = np.logical_or.accumulate(self._problem.level(path) <= 0)
        counted = self._bounded & ~(attacking[..., None] & self._watched)
        return np.sum(past**2 * counted, axis=(0, -1))

    def _stable_strides(self, probes: np.ndarray) -> np.ndarray:
        """Euler steps for each state, shortened where it is stiff."""
        problem, controls = self._problem, self._problem.controls
        coasting = problem.derivative(probes, self._neutral)

        def change(states: np.ndarray, action: np.ndarray) -> np.ndarray:
            return np.nan_to_num(problem.derivative(states, action) - coasting, posinf=0, neginf=0)

        fullest = np.where(np.eye(len(controls), dtype=bool), controls.high, self._neutral)
        powers = [(np.abs(change(probes, u)).mean(axis=0) / self._half).max() for u in fullest]
        seconds = _REACH / min((power for power in powers if power > 0), default=1.0) / _STEPS
        stiffness = [
            np.quantile(-change(probes + nudge, self._neutral)[:, k] / nudge[k], 0.9).clip(min=0)
            for k, nudge in enumerate(np.diag(1e-3 * self._half))
        ]
        return seconds / (1 + seconds * np.array(stiffness))
