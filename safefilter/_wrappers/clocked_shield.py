"""A filter fitted to an environment, for a table with a deadline or with time."""

from typing import Any

import numpy as np

from safefilter._errors import UsageError, warn
from safefilter._filter.filter import SafetyFilter
from safefilter._filter.result import Status
from safefilter._wrappers.meta_actions import takes_state
from safefilter._wrappers.shield import Decision, Shield

_ROUNDING = 1e-9  # of the horizon


class ClockedShield(Shield):
    """Each state gains a last entry, the time to go, and `guard` is the filter of such states.

    A delay and the check against the model then allow for time as they do for any state.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        if takes_state(options["control"]):
            raise UsageError(
                "a control= that takes the state has plans of its own, which know of no deadline "
                "and no time. Make the action itself the control, and put the formula into the "
                "problem's dynamics"
            )
        super().__init__(*arguments, **options)
        self.direct, self._off_grid = False, options["off_grid"]

    def _working(self, guard: SafetyFilter) -> SafetyFilter:
        self._given, self._horizon = guard, guard.table.horizon
        return guard._rule.inner

    @property
    def public_guard(self) -> SafetyFilter:
        return self._given

    def stamp(self, states: np.ndarray, steps: Any) -> np.ndarray:
        left = self._horizon - np.asarray(steps) * self.guard.dt
        return np.concatenate([states, left[..., None]], axis=-1)

    def unstamp(self, states: np.ndarray) -> np.ndarray:
        return states[..., :-1]

    def are_unsafe(self, states: np.ndarray) -> Any:
        """To be late is not a cost."""
        return self.problem.level(states[..., :-1], time=self._horizon - states[..., -1]) <= 0

    def is_unsafe(self, state: np.ndarray, control: list[float]) -> bool:
        return self.are_unsafe(state)

    def decide(self, state: np.ndarray, action: Any, history: Any, estimate: Any) -> Decision:
        if self._uncertainty is None:
            proposed, accepted, nominal = self.actions.accept(action)
            chosen, _, value, status = self.guard(state, nominal)
            settled = self.settle(state, proposed, accepted, nominal, chosen.tolist(), status)
            decision = Decision(proposed, *settled[:3], value, settled[3], None)
        else:
            decision = super().decide(state, action, history, estimate)
        if state[-1] > _ROUNDING * self._horizon:
            return decision
        self._report_overrun()
        return decision._replace(status=Status.OFF_GRID)

    def _report_overrun(self) -> None:
        text = (
            f"an episode has outlasted the table's horizon of {self._horizon:g} s, past which "
            "nothing is guaranteed. End it by then, as with TimeLimit, or solve for longer"
        )
        if self._off_grid == "error":
            raise UsageError(text)
        if self._off_grid == "warn":
            warn(text)
