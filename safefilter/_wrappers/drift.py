"""Watching whether an environment moves as the table's model says."""

import itertools
import warnings

import numpy as np

from safefilter._errors import SafeFilterWarning
from safefilter._filter.filter import SafetyFilter
from safefilter._filter.simulator import Simulator

# Errors add up while the filter steers along the boundary, so one step gets a part of the margin.
_SHARE_OF_MARGIN = 0.1
_ROUNDING = 4 * float(np.finfo(np.float32).eps)
_LARGEST_BATCH = 64


class DriftMonitor:
    """Warns, once, of a step that no disturbance explains and the margin does not cover."""

    def __init__(self, guard: SafetyFilter) -> None:
        self._problem = problem = guard.table.problem
        self._guard, self._dt = guard, guard.dt
        self._simulator = Simulator(problem)
        self._pending: list[tuple[np.ndarray, list[float], np.ndarray]] = []
        self._batch = 1
        self._warned = False

        rng = np.random.default_rng(0)
        low, high, spacing = np.array([(a.low, a.high, a.spacing) for a in problem.axes]).T
        self._periodic = np.array([axis.periodic for axis in problem.axes])
        self._span = high - low
        slope = np.abs(guard.table.gradient(rng.uniform(low, high, (512, len(low))))).max(axis=0)
        covered = _SHARE_OF_MARGIN * max(guard.margin, 0.0) / np.maximum(slope, 1e-12)
        self._covered = np.minimum(covered, spacing / 2)
        self._rounding = _ROUNDING * np.maximum(-low, high)

        inputs = problem.disturbances
        if len(inputs):
            ends = zip(inputs.low, (inputs.low + inputs.high) / 2, inputs.high, strict=True)
            lattice = np.array(list(itertools.islice(itertools.product(*ends), 729)))
            few = np.array([inputs.low, inputs.high])
            many = np.vstack([few, lattice, inputs.sample(rng, 128)])
            # Two disturbances explain most steps; only the other steps need the thorough search.
            self._searches = [inputs.clip(few), inputs.clip(many)]
        else:
            self._searches = [np.empty((1, 0))]

    def is_unsafe(self, state: np.ndarray, control: list[float]) -> bool:
        """Whether one state is in the unsafe set."""
        # A step of no length gives the level ten times sooner, but -inf where the model fails.
        _, level = self._simulator.step(state, control, self._searches[0][0], 0.0)
        return not level > 0 and self._problem.level(state) <= 0

    def record(self, state: np.ndarray, control: list[float], reached: np.ndarray) -> None:
        """Note one step. Steps are checked in batches: the first at once, later ones in bulk."""
        self._pending.append((state, control, reached))
        if len(self._pending) >= self._batch:
            self._batch = min(2 * self._batch, _LARGEST_BATCH)
            self.flush()

    def flush(self) -> None:
        pending, self._pending = self._pending, []
        if pending:
            self.check(*map(np.array, zip(*pending, strict=True)))

    def check(self, states: np.ndarray, controls: np.ndarray, reached: np.ndarray) -> None:
        """Check a batch of steps. The model claims nothing about those that begin off the grid."""
        if self._warned:
            return
        rows = np.flatnonzero(self._problem.on_grid(states) & np.isfinite(reached).all(axis=1))
        if not len(rows):
            return
        # Where a step is doomed the margin is spent, however small each error has been.
        spent = self._doomed(reached[rows])
        spent[spent] = ~self._doomed(states[rows[spent]])
        covered = np.where(spent[:, None], 0.0, self._covered)
        for disturbances in self._searches:
            excess = self._excess(states[rows], controls[rows], reached[rows], disturbances)
            strayed = (excess > covered + self._rounding).any(axis=1)
            if not strayed.any():
                return
            rows, excess, covered = rows[strayed], excess[strayed], covered[strayed]
        worst = int(np.argmax(excess[0] / (self._covered + self._rounding)))
        self._warn(states[rows[0]], controls[rows[0]], worst, excess[0, worst], covered[0, worst])

    def _doomed(self, states: np.ndarray) -> np.ndarray:
        """Whether each state is in the tube with no backup plan."""
        if not len(states):
            return np.zeros(0, bool)
        doomed = self._guard.table.value(states, off_grid="ignore") <= 0
        if doomed.any():
            doomed[doomed] = ~self._guard.covers(states[doomed])
        return doomed

    def _excess(
        self,
        states: np.ndarray,
        controls: np.ndarray,
        reached: np.ndarray,
        disturbances: np.ndarray,
    ) -> np.ndarray:
        """How far each reached state lies outside the span of the predictions."""
        predicted, _ = self._simulator.step(
            np.repeat(states, len(disturbances), axis=0),
            np.repeat(controls, len(disturbances), axis=0),
            np.tile(disturbances, (len(states), 1)),
            self._dt,
        )
        error = predicted.reshape(len(states), len(disturbances), -1) - reached[:, None]
        error -= self._periodic * self._span * np.round(error / self._span)
        return np.maximum(error.min(axis=1), -error.max(axis=1))

    def _warn(
        self, state: np.ndarray, control: np.ndarray, worst: int, excess: float, covered: float
    ) -> None:
        self._warned = True
        names = self._problem.states
        cover = f"covers {covered:.3g}" if covered else "is used up"
        where = ", ".join(f"{name}={x:.4g}" for name, x in zip(names, state, strict=True))
        warnings.warn(
            f"the environment strays from the table's model in the state {names[worst]!r}: one "
            f"step ended {excess:.3g} beyond what the disturbances explain, and the margin "
            f"{cover} (from {where}, under the control "
            f"{control.round(4).tolist()}). Safety is not guaranteed. Check dt, the adapters and "
            f"the equation for {names[worst]}, or cover the difference with a disturbance",
            SafeFilterWarning,
            stacklevel=2,
        )
