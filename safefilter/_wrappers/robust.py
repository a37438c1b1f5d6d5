"""The filter's rule for a state that is known only to lie in a set.

An action passes if the filter passes it at the set's centre, and it leaves a backup plan all over a
larger set, which holds the possible states of the next step too. An override is one control that
does so over as large a set as can be found. If none suits all the possible states, the status says
that the guarantee is gone. Sets are judged at their corners, and not proved.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from safefilter._errors import warn
from safefilter._filter.filter import SafetyFilter
from safefilter._filter.result import Status
from safefilter._table.boundary import random_states
from safefilter._wrappers.shared_plans import SharedPlans
from safefilter._wrappers.uncertainty import Spread, Uncertainty

# The scales of the measurement's error and of the disturbance's effect, from the set that an action
# must pass on down to the possible states. The next measurement may err to the other side, and has
# a box of its own, which makes three.
_SCALES = ((3.0, 2.0), (2.0, 1.5), (1.0, 1.0))
_MOST_POINTS = 32
_BISECTIONS = 5
_SAMPLES, _SAFEST = 8192, 32

Control = list[float]


class _Points:
    """States on a scaled set. Of many, the worst in each direction is kept."""

    def __init__(self, guard: SafetyFilter, known: Uncertainty, spread: Spread, scales: tuple):
        sums = scales[0] * spread.errors[:, None] + scales[1] * spread.pushes
        if sums.shape[0] < sums.shape[1]:
            sums = sums.swapaxes(0, 1)
        points = known.into_grid(spread.centre + sums)
        values = known.values(guard.table, points)
        if values.size > _MOST_POINTS:
            worst = np.arange(len(points)), values.argmin(axis=1)
            points, values = points[worst], values[worst]
        points = points.reshape(values.size, -1)[values.argsort(axis=None)]
        self.array = np.vstack([known.into_grid(spread.centre), points])
        self._guard, self._known, self._order = guard, known, [*range(1, len(self.array)), 0]

    def admit(self, control: Control) -> bool:
        """Whether every point's step is clear, and ends in a covered state."""
        guard, known, order = self._guard, self._known, self._order
        ends, lowest = known.worst_step(
            guard.table, self.array[None], np.array([control]), known.dt
        )
        if not (lowest > 0).all():
            return False
        for k, end in enumerate(known.into_grid(ends[0, order])):
            if not guard.covers(end):
                order.insert(0, order.pop(k))  # since it is likely to fail the next control too
                return False
        return True


class RobustFilter:
    """`controls` are those to try, and `realise` gives the nearest control that an action has."""

    def __init__(
        self,
        guard: SafetyFilter,
        uncertainty: Uncertainty,
        controls: np.ndarray,
        realise: Callable[[Control], Control],
    ) -> None:
        self._guard, self._known = guard, uncertainty
        self._controls, self._realise = controls, realise
        self._shared = SharedPlans(guard, uncertainty)

    def __call__(
        self, spread: Spread, guide: np.ndarray, wanted: Control, last: Control
    ) -> tuple[Control, Status]:
        """The control to apply in place of `wanted`.

        `guide` is the best guess of the state, and `last` the control that was sent before.
        """
        guard, known = self._guard, self._known
        answer = guard(spread.centre, wanted)
        first = self._realise(answer.action.tolist()) if answer.intervened else wanted
        if answer.status is Status.OFF_GRID:
            return first, answer.status
        widest = _Points(guard, known, spread, _SCALES[0])
        if answer.status in (Status.SAFE, Status.CLIPPED) and self._passes(widest, first):
            return first, answer.status
        invalid = any(map(math.isnan, wanted))
        status = Status.INVALID_ACTION if invalid else Status.OVERRIDDEN

        # With no action at all, the filter gives the control of its best plan.
        starts = known.into_grid(guide), widest.array[1]
        plans = [guard(start, [math.nan] * len(wanted)).action.tolist() for start in starts]
        if self._shared.are_split(widest.array[None])[0]:
            plans.insert(0, last)  # Keep to the side that was chosen.
        plans = list(map(self._realise, plans))
        for scales in _SCALES:
            points = widest if scales is _SCALES[0] else _Points(guard, known, spread, scales)
            for control in self._options(plans, points):
                if self._passes(points, control, held=np.array([control])):
                    if guard.mode == "nearest" and points is widest and not invalid:
                        return self._soften(widest, control, wanted), status
                    return control, status
        return plans[-2], Status.INSIDE_TUBE if answer.value <= 0 else Status.AT_RISK

    def check_room(self, pending: list[Control]) -> None:
        """Warn if no control would pass even at the safest of many states."""
        table = self._guard.table
        states = random_states(table.problem, np.random.default_rng(0), _SAMPLES)
        for state in states[np.argsort(-table.value(states))[:_SAFEST]]:
            spread = self._known.spread(state, pending)
            points = _Points(self._guard, self._known, spread, _SCALES[0])
            if any(map(points.admit, self._controls.tolist())):
                return
        warn(
            f"delay and state_error leave the table of {table.problem.name} no room, so every "
            "action will be overridden and safety is not guaranteed. Shorten the delay, or measure "
            "the state more exactly"
        )

    def _passes(self, points: _Points, control: Control, held: np.ndarray | None = None) -> bool:
        """`held` are the controls with which a shared plan may go on, by default any."""
        held = self._controls if held is None else held
        return points.admit(control) and self._shared.exists(points.array, np.array(control), held)

    def _options(self, plans: list[Control], points: _Points) -> Iterator[Control]:
        """Those of `plans`, and then the others, by the lowest value that they lead to."""
        yield from map(list, dict.fromkeys(map(tuple, plans)))
        known, table = self._known, self._guard.table
        sets = np.repeat(points.array[None], len(self._controls), axis=0)
        ends, lowest = known.worst_step(table, sets, self._controls, known.dt)
        worst = np.where(lowest > 0, known.values(table, ends), -np.inf).min(axis=1)
        ranked = self._controls[np.argsort(-worst, kind="stable")].tolist()
        yield from (control for control in ranked if control not in plans)

    def _soften(self, points: _Points, safe: Control, failed: Control) -> Control:
        """Bisect the way from a control that passes to the agent's."""
        clip = self._known.problem.controls.clip
        for _ in range(_BISECTIONS):
            trial = self._realise(clip(np.add(safe, failed) / 2).tolist())
            if trial in (safe, failed):
                break
            safe, failed = (trial, failed) if self._passes(points, trial) else (safe, trial)
        return safe
