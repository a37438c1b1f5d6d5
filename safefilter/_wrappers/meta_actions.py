"""`Discrete` actions whose control depends on the state, such as "one speed slower".

The table's plans may use a control that no action gives when it is needed. So these actions have
backup plans of their own: one action repeated, or always the one that leads to the highest value.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from safefilter._filter.filter import SafetyFilter
from safefilter._filter.result import Status
from safefilter._filter.rule import plan_timing
from safefilter._filter.simulator import Simulator
from safefilter._problem.candidates import all_disturbances
from safefilter._problem.edges import in_domain, on_table
from safefilter._wrappers.actions import ADVICE
from safefilter._wrappers.adapters import as_vector

_SETTLED = 0.01  # of the value: what it may lose in a quarter of a plan's usual length
_MOST_LENGTHS = 16


def takes_state(control: Any) -> bool:
    """Whether `control` must be called with the state as well as the action."""
    try:
        signature = inspect.signature(control)
    except (TypeError, ValueError):
        return False
    positional = (p for p in signature.parameters.values() if p.kind <= p.POSITIONAL_OR_KEYWORD)
    return sum(p.default is p.empty for p in positional) == 2


class MetaActionFilter:
    def __init__(self, guard: SafetyFilter, space: spaces.Discrete, control: Callable) -> None:
        self._guard, self._problem, self._control = guard, guard.table.problem, control
        self._actions = [int(space.start) + k for k in range(int(space.n))]
        self._simulator, self._extremes = Simulator(self._problem), all_disturbances(self._problem)
        self._plan_dt, self._steps = plan_timing(guard.table, guard.dt)
        # Each plan lists the actions that it chooses among. The last to succeed is tried first.
        self._plans = [*([action] for action in self._actions), self._actions]

    def control(self, action: int, state: np.ndarray) -> list[float]:
        result = self._control(action, state.copy())
        names = self._problem.controls.names
        return as_vector(result, names, "the result of control=", ADVICE).tolist()

    def __call__(self, state: np.ndarray, wanted: int | None) -> tuple[int, Status]:
        """The action to apply in place of `wanted`, which is None for a NaN."""
        controls = {action: self.control(action, state) for action in self._actions}
        nominal = [np.nan] * len(self._problem.controls) if wanted is None else controls[wanted]
        answer = self._guard(state, nominal)  # It also reports a state that is off the grid.
        passed = answer.status in (Status.SAFE, Status.CLIPPED)
        off_grid = not in_domain(self._problem, state)
        if wanted is not None and passed and (off_grid or self._has_plan(state, wanted)):
            return wanted, Status.SAFE
        target = nominal if self._guard.mode == "nearest" and wanted is not None else answer.action
        order = sorted(
            self._actions, key=lambda a: np.square(np.subtract(controls[a], target)).sum()
        )
        if off_grid:
            return order[0], Status.OFF_GRID
        status = Status.INVALID_ACTION if wanted is None else Status.OVERRIDDEN
        for action in order:
            admitted = action != wanted and self._guard.admits(state, controls[action])
            if admitted and self._has_plan(state, action):
                return action, status
        # None has room to spare, so take the plan that stays furthest from the unsafe set.
        paths = [self._roll_out(state, plan, plan) for plan in self._plans]
        action, _, lowest = max(
            paths, key=lambda path: (path[2] > 0, len(path[1]) * (path[2] <= 0), path[2])
        )
        if lowest > 0:
            return action, status
        return action, Status.AT_RISK if answer.value > 0 else Status.INSIDE_TUBE

    def _has_plan(self, state: np.ndarray, action: int) -> bool:
        """Whether some plan after `action` stays clear, and covered by the filter."""
        for plan in self._plans:
            _, path, lowest = self._roll_out(state, [action], plan)
            if lowest > 0 and (not path or self._guard.covers(np.array(path)).all()):
                self._plans = [plan, *(other for other in self._plans if other is not plan)]
                return True
        return False

    def _roll_out(
        self, state: np.ndarray, first: list[int], plan: list[int]
    ) -> tuple[int, list, float]:
        """The first action, the states on the grid that follow, and the lowest level among them.

        These actions may escape more slowly than the table's controls, so it goes on past a plan's
        usual length while the value is falling.
        """
        opening, state, lowest = self._step(state, first, self._guard.dt)
        path: list[np.ndarray] = []
        while lowest > 0 and on_table(self._problem, state):
            if path and len(path) % self._steps == 0:
                before, now = self._guard.table.value([path[-self._steps // 4], state])
                if before - now <= _SETTLED * abs(now):
                    break
                if len(path) == _MOST_LENGTHS * self._steps:
                    return opening, path, 0.0
            path.append(state)
            _, state, level = self._step(state, plan, self._plan_dt)
            lowest = min(lowest, level)
        return opening, path, lowest

    def _step(
        self, state: np.ndarray, actions: list[int], seconds: float
    ) -> tuple[int, Any, float]:
        """The best of `actions` against the worst disturbance, with its next state and level."""
        count = len(self._extremes)
        controls = np.repeat([self.control(action, state) for action in actions], count, axis=0)
        disturbances = np.tile(self._extremes, (len(actions), 1))
        starts = np.tile(state, (len(controls), 1))
        ends, lowest = self._simulator.step(starts, controls, disturbances, seconds)
        if len(ends) == 1:
            return actions[0], ends[0], float(lowest[0])
        values = self._guard.table.value(np.where(np.isnan(ends), starts, ends), off_grid="ignore")
        values = np.where(lowest > 0, values, np.minimum(values, lowest)).reshape(-1, count)
        best = int(values.min(axis=1).argmax())
        rows = slice(best * count, (best + 1) * count)
        return actions[best], ends[rows][values[best].argmin()], float(lowest[rows].min())
