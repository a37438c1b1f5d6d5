"""A filter fitted to one environment: all that the single and the vector wrapper share."""

import math
import os
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np

from safefilter._errors import UsageError
from safefilter._filter.filter import SafetyFilter
from safefilter._filter.result import FilterResult, Status
from safefilter._problem.problem import Problem
from safefilter._runtime.scales import controls_to_try
from safefilter._table.table import Table, as_table
from safefilter._wrappers.actions import ADVICE, Actions
from safefilter._wrappers.adapters import Adapter, as_vector, portable
from safefilter._wrappers.box_actions import BoxActions
from safefilter._wrappers.discrete_actions import DiscreteActions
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
        if not (state is None or isinstance(state, str) or callable(state)):
            raise UsageError(f"state= must be a function or an attribute's name, not {state!r}")
        if not (isinstance(penalty, int | float | np.number) and 0 <= penalty < math.inf):
            raise UsageError(
                f"penalty is subtracted from the reward: give 0 or more, not {penalty!r}"
            )
        table = as_table(table)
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
        self.actions = _actions_of(space, problem, portable(control), portable(action), **scaling)
        self.guard = SafetyFilter(table, periods.pop(), actions=self.actions.choices, **filtering)
        # Most overrides are one of these few controls, and so take one look-up.
        usual = self.actions.choices
        usual = controls_to_try(problem, self.guard.dt) if usual is None else usual
        self._realised = {tuple(u): self.actions.realise(u) for u in usual.tolist()}
        self.exact = own_state and own_control and all(layers.runs(problem) for layers in members)
        self.monitor = None if self.exact else DriftMonitor(self.guard)

    def state(self, source: Any) -> np.ndarray:
        """The state, from an observation or from the value of `attribute`."""
        if self._adapter is not None:
            try:
                source, name = self._adapter(source), "the result of state="
            except AttributeError as error:
                raise UsageError(
                    f"state= failed: {error}. It is given the observation. To read an attribute "
                    'of the environment, pass its name, as in state="state"'
                ) from error
        else:
            name = f"the environment's {self.attribute!r}" if self.attribute else "the observation"
        advice = "Pass state=, a function from the observation to those numbers"
        return as_vector(source, self.problem.states, name, advice)

    def states(self, sources: Any) -> np.ndarray:
        """As `state`, for each of a vector's environments."""
        if self._adapter is None:
            with suppress(TypeError, ValueError):  # `state` names the fault
                shape = len(sources), len(self.problem.states)
                return np.array(sources, float).reshape(shape)
        return np.array([self.state(source) for source in sources])

    def value(self, state: np.ndarray) -> Any:
        return self.guard.table.value(state, off_grid="ignore")

    def settle(
        self,
        state: np.ndarray,
        proposed: Any,
        accepted: Any,
        nominal: list[float],
        chosen: list[float],
        status: Status,
    ) -> tuple[Any, list[float], bool, Status]:
        """The action to apply, its control, whether it is an intervention, and the status.

        `accepted` is `proposed` clipped into its space, and is that very object if the two are
        equal. Its control is `nominal`, for which the filter gave `chosen` and `status`.
        """
        if chosen != nominal:
            usual = self._realised.get(tuple(chosen))
            action, control = usual or self.actions.realise(chosen)
            # A space holds only some controls. One that rounding moved is judged in its turn,
            # unless it begins a backup plan, for which there is no substitute.
            if not (
                control == chosen
                or (control == nominal and status is Status.CLIPPED)
                or (usual and status is not Status.CLIPPED)
                or self.guard.admits(state, control)
            ):
                best = self._best(state)
                action, control = self.actions.realise(best.action.tolist())
                status = best.status if best.status in UNPROTECTED else Status.OVERRIDDEN
            if control != nominal:
                return action, control, True, status
        clipped = accepted is not proposed
        if status is Status.SAFE or status is Status.CLIPPED:
            status = Status.CLIPPED if clipped else Status.SAFE
        return accepted, nominal, clipped, status

    def _best(self, state: np.ndarray) -> FilterResult:
        """The control of a backup plan, which is what the filter gives for no action at all."""
        return self.guard(state, [math.nan] * len(self.problem.controls))


def _actions_of(
    space: gym.Space,
    problem: Problem,
    control: Adapter | None,
    action: Adapter | None,
    **scaling: Any,
) -> Actions:
    for name, adapter in (("control", control), ("action", action)):
        if adapter is not None and not callable(adapter):
            raise UsageError(f"{name}= must be a function, not {adapter!r}")
    if isinstance(space, gym.spaces.Discrete):
        if action is not None:
            raise UsageError(f"action= has no use with Discrete actions. {ADVICE}")
        return DiscreteActions(space, problem.controls, control)
    if isinstance(space, gym.spaces.Box) and np.issubdtype(space.dtype, np.floating):
        return BoxActions(space, problem, control, action, **scaling)
    raise UsageError(f"the action space must be a Box of floats or Discrete, not {space}")
