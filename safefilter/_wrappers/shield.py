"""A filter fitted to one environment: all that the single and the vector wrapper share."""

import math
import os
from typing import Any

import gymnasium as gym
import numpy as np

from safefilter._errors import UsageError
from safefilter._filter.filter import SafetyFilter
from safefilter._filter.result import Status
from safefilter._table.table import Table
from safefilter._wrappers.actions import actions_of
from safefilter._wrappers.adapters import Adapter, as_vector, portable
from safefilter._wrappers.drift import DriftMonitor
from safefilter._wrappers.layers import Layers, check_same_system

# The statuses of steps that the guarantee does not cover.
UNPROTECTED = frozenset({Status.INSIDE_TUBE, Status.OFF_GRID, Status.AT_RISK})
NOT_RESET = "call reset() before step(): the filter has no state to judge"


class ResetNeeded(UsageError, gym.error.ResetNeeded):
    """A step came before the first reset."""


class Shield:
    """The filter, with the way to an environment's state and actions, checked against its table.

    `attribute` names the environment's attribute that holds the state; if it is None, the state
    comes from the observation. `monitor` is None where the environment runs the table's own model.
    """

    def __init__(
        self,
        members: list[Layers],
        space: gym.Space,
        table: Table | str | os.PathLike[str],
        *,
        dt: float | None,
        state: Adapter | str | None,
        control: Adapter | None,
        action: Adapter | None,
        penalty: float,
        **filtering: Any,
    ) -> None:
        if not isinstance(table, Table | str | os.PathLike):
            raise UsageError(f"expected a Table or its path, not a {type(table).__name__}")
        if not (state is None or isinstance(state, str) or callable(state)):
            raise UsageError(f"state= must be a function or an attribute's name, not {state!r}")
        if not (isinstance(penalty, int | float | np.number) and 0 <= penalty < math.inf):
            raise UsageError(
                f"penalty is subtracted from the reward: give 0 or more, not {penalty!r}"
            )
        table = table if isinstance(table, Table) else Table.load(table)
        self.problem = problem = table.problem
        self.penalty = float(penalty)
        self.built_in = all(layers.built_in for layers in members)
        own_state, own_control = self.built_in and state is None, self.built_in and control is None
        self.attribute = "state" if own_state else state if isinstance(state, str) else None
        self._adapter = portable(state) if callable(state) else None

        for layers in members:
            layers.check(
                observes=self.attribute is None,
                adapts_state=state is not None,
                adapts_control=control is not None,
            )
        periods = {layers.period(dt) for layers in members}
        if len(periods) > 1:
            raise UsageError(f"the vector's environments differ in dt: {sorted(periods)}")
        if self.built_in:
            for theirs in {layers.core.problem for layers in members}:
                check_same_system(problem, theirs, states=own_state, controls=own_control)
        core = members[0].core
        scaling = (
            {"offset": core.control_offset, "scale": core.control_scale} if own_control else {}
        )
        self.actions = actions_of(
            space, problem.controls, portable(control), portable(action), **scaling
        )
        self.guard = SafetyFilter(table, periods.pop(), actions=self.actions.choices, **filtering)
        # In a ball or among listed values, the filter may move a control without overriding it.
        self.projects = self.actions.choices is None and any(
            len(factor) > 1 or factor[0].values for factor in problem.controls.factors()
        )
        self.exact = own_state and own_control and all(layers.runs(problem) for layers in members)
        self.monitor = None if self.exact else DriftMonitor(self.guard)

    def state(self, source: Any) -> np.ndarray:
        """The state, from an observation or from the value of `attribute`."""
        if self._adapter is not None:
            source, name = self._adapter(source), "the result of state="
        else:
            name = f"the environment's {self.attribute!r}" if self.attribute else "the observation"
        advice = "Pass state=, a function from the observation to those numbers"
        return as_vector(source, self.problem.states, name, advice)

    def states(self, space: gym.Space, observations: Any) -> np.ndarray:
        """The states, from a vector's batch of observations in `space`."""
        plain = self._adapter is None and isinstance(observations, np.ndarray)
        if plain and observations.shape[1:] == (len(self.problem.states),):
            return observations.astype(float)
        return np.array([self.state(one) for one in gym.vector.utils.iterate(space, observations)])

    def value(self, state: np.ndarray) -> Any:
        return self.guard.table.value(state, off_grid="ignore")

    def realise(
        self, state: np.ndarray, chosen: np.ndarray, status: Status
    ) -> tuple[Any, list[float], Status]:
        """The action for the control that the filter chose, its own control, and the status.

        An action space holds only some controls. If the one it holds is not the one chosen, it is
        judged in its turn, and gives way to the optimal control if rounding made it unsafe.
        """
        action, control = self.actions.realise(chosen)
        if status in UNPROTECTED or control == chosen.tolist() or self.guard.admits(state, control):
            return action, control, status
        if not self.guard.admits(state, chosen):
            return action, control, status  # already the best there is, within the margin
        action, control = self.actions.realise(self.guard.table.optimal_control(state))
        return action, control, status if self.guard.admits(state, control) else Status.AT_RISK
