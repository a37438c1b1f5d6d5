"""The filter's rule for a state that is known only to lie in a set.

An action passes if the filter admits it all over a set that is larger than the possible states, so
that those of the next step are among the ones judged. An override is one control that is admitted
over as large a set as can be found. If none suits all the possible states, the status says so.
"""

import math
import warnings
from collections.abc import Callable, Iterator

import numpy as np

from safefilter._errors import SafeFilterWarning
from safefilter._filter.filter import SafetyFilter
from safefilter._filter.result import Status
from safefilter._table.boundary import random_states
from safefilter._wrappers.uncertainty import Spread, Uncertainty

# The scales of the measurement's error and of the disturbance's effect, from the set that an action
# must pass on down to the possible states. The next measurement may err to the other side, and has
# a box of its own, which makes three.
_SCALES = ((3.0, 2.0), (2.0, 1.5), (1.0, 1.0))
_MOST_POINTS = 32
_BISECTIONS = 5
_SAMPLES, _SAFEST = 8192, 32

Control = list[float]


class RobustFilter:
    """`controls` are those to try, and `realise` gives the nearest control that an action has."""

    def __init__(
        self,
        guard: SafetyFilter,
        uncertainty: Uncertainty,
        controls: np.ndarray,
        realise: Callable[[Control], Control],
    ) -> None:
        self._guard, self._uncertainty = guard, uncertainty
        self._controls, self._realise = controls, realise

    def __call__(
        self, spread: Spread, guide: np.ndarray, wanted: Control
    ) -> tuple[Control, Status]:
        """The control to apply in place of `wanted`. `guide` is the best guess of the state."""
        guard = self._guard
        answer = guard(spread.centre, wanted)
        first = self._realise(answer.action.tolist()) if answer.intervened else wanted
        if not self._uncertainty.problem.on_grid(spread.centre):
            return first, answer.status
        widest = self._points(spread, *_SCALES[0])
        if answer.status in (Status.SAFE, Status.CLIPPED) and self._admits(widest, first):
            return first, answer.status
        invalid = any(map(math.isnan, wanted))
        status = Status.INVALID_ACTION if invalid else Status.OVERRIDDEN

        # With no action at all, the filter gives the control of its best plan.
        planned = guard(self._uncertainty.into_grid(guide), [math.nan] * len(wanted)).action
        for_worst = guard(widest[0], wanted).action
        options = [self._realise(control.tolist()) for control in (for_worst, planned)]
        options += self._ranked(widest)
        for control in _distinct(options):
            if self._admits(widest, control):
                soften = guard.mode == "nearest" and not invalid
                return self._soften(widest, control, wanted) if soften else control, status
        options[:2] = options[1::-1]  # From here on, keeping to one plan matters most.
        for scales in _SCALES[1:]:
            possible = self._points(spread, *scales)
            for control in _distinct(options):
                if self._admits(possible, control):
                    return control, status
        options[2:] = ranked = self._ranked(possible)
        for control in _distinct(options):
            if self._keeps_a_plan(possible, control):
                return control, status
        inside = guard.table.value(spread.centre, off_grid="ignore") <= 0
        return ranked[0], Status.INSIDE_TUBE if inside else Status.AT_RISK

    def check_room(self, pending: list[Control]) -> None:
        """Warn if no control would pass even at the safest of many states."""
        table = self._guard.table
        states = random_states(table.problem, np.random.default_rng(0), _SAMPLES)
        for state in states[np.argsort(-table.value(states))[:_SAFEST]]:
            points = self._points(self._uncertainty.spread(state, pending), *_SCALES[0])
            if any(self._admits(points, control) for control in self._controls.tolist()):
                return
        warnings.warn(
            f"delay and state_error leave the table of {table.problem.name} no room, so every "
            "action will be overridden and safety is not guaranteed. Shorten the delay, or measure "
            "the state more exactly",
            SafeFilterWarning,
            stacklevel=4,
        )

    def _points(self, spread: Spread, error_scale: float, push_scale: float) -> np.ndarray:
        """States on the scaled set, lowest value first. Of many, the worst in each direction."""
        sums = error_scale * spread.errors[:, None] + push_scale * spread.pushes
        if sums.shape[0] < sums.shape[1]:
            sums = sums.swapaxes(0, 1)
        points = self._uncertainty.into_grid(spread.centre + sums).reshape(-1, sums.shape[2])
        values = self._guard.table.value(points, off_grid="ignore")
        if len(points) > _MOST_POINTS:
            rows, columns = sums.shape[:2]
            worst = np.arange(rows) * columns + values.reshape(rows, columns).argmin(axis=1)
            points, values = points[worst], values[worst]
        return points[values.argsort()]

    def _admits(self, points: np.ndarray, control: Control) -> bool:
        # A refusal costs a whole search, so the point most likely to give one goes first, alone.
        admits = self._guard.admits
        controls = np.tile(control, (len(points), 1))
        return admits(points[0], control) and bool(admits(points, controls).all())

    def _after(self, points: np.ndarray, controls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The next states, and the lowest levels on the way, by control, point and disturbance."""
        known = self._uncertainty
        u, x, d = np.indices((len(controls), len(points), len(known.extremes))).reshape(3, -1)
        states, lowest = known.simulator.step(points[x], controls[u], known.extremes[d], known.dt)
        return np.where(np.isnan(states), points[x], states), lowest

    def _ranked(self, points: np.ndarray) -> list[Control]:
        """The controls, by the lowest value that they lead to, best first."""
        states, lowest = self._after(points, self._controls)
        values = self._guard.table.value(states, off_grid="ignore")
        values = np.where(lowest > 0, values, np.minimum(values, lowest))
        worst = values.reshape(len(self._controls), -1).min(axis=1)
        return self._controls[np.argsort(-worst, kind="stable")].tolist()

    def _keeps_a_plan(self, points: np.ndarray, control: Control) -> bool:
        """Whether every point is covered after the step, which asks less than to be admitted."""
        states, lowest = self._after(points, np.array([control]))
        if not (lowest > 0).all():
            return False
        values = self._guard.table.value(states, off_grid="ignore").reshape(len(points), -1)
        worst = states[np.arange(len(points)) * values.shape[1] + values.argmin(axis=1)]
        return self._guard.covers(worst[0]) and bool(self._guard.covers(worst).all())

    def _soften(self, points: np.ndarray, safe: Control, failed: Control) -> Control:
        """Bisect the way from a control that passes to the agent's."""
        clip = self._uncertainty.problem.controls.clip
        for _ in range(_BISECTIONS):
            trial = self._realise(clip(np.add(safe, failed) / 2).tolist())
            if trial in (safe, failed):
                break
            safe, failed = (trial, failed) if self._admits(points, trial) else (safe, trial)
        return safe


def _distinct(controls: list[Control]) -> Iterator[Control]:
    return map(list, dict.fromkeys(map(tuple, controls)))
