"""A filter fitted to one environment: all that the single and the vector wrapper share."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from safefilter._errors import UsageError, at_least, warn
from safefilter._filter.filter import SafetyFilter
from safefilter._filter.result import FilterResult, Status
from safefilter._problem.candidates import all_controls
from safefilter._problem.inputs import InputSet
from safefilter._problem.problem import Problem
from safefilter._runtime.scales import controls_to_try
from safefilter._table.table import Table, as_table, with_proof
from safefilter._wrappers.actions import ADVICE, Actions
from safefilter._wrappers.adapters import Adapter, as_vector, has_state, portable
from safefilter._wrappers.box_actions import BoxActions
from safefilter._wrappers.discrete_actions import DiscreteActions
from safefilter._wrappers.drift import DriftMonitor
from safefilter._wrappers.layers import Layers, check_same_system
from safefilter._wrappers.meta_actions import MetaActionFilter, takes_state
from safefilter._wrappers.partial_actions import PartialActions
from safefilter._wrappers.robust import RobustFilter
from safefilter._wrappers.uncertainty import Uncertainty, error_bounds

# The statuses of steps that the guarantee does not cover.
UNPROTECTED = frozenset({Status.INSIDE_TUBE, Status.OFF_GRID, Status.AT_RISK})
NOT_RESET = "call reset() before step(): the filter has no state to judge"
_BEYOND_PROOF = (
    "the table's proof is for an exact state and a control that acts at once, so with delay=, "
    "state_error= or a control= that reads the state, this wrapper is not proved"
)

_LONGER_DELAYS = 4  # that the monitor tries, if the environment strays


class ResetNeeded(UsageError, gym.error.ResetNeeded):
    """A step came before the first reset."""


class Decision(NamedTuple):
    proposed: Any
    applied: Any
    control: list[float]
    intervened: bool
    value: float
    status: Status
    memory: Any  # for the episode's next step: an estimate of the true state, or a plan
    details: Mapping[str, Any] = {}  # for the step's info


class Shield:
    """The filter, with the way to an environment's state and actions, checked against its table.

    `attribute` names the environment's attribute that holds the state; if it is None, the state
    comes from the observation. `monitor` is None where the environment runs the table's own model.
    """

    # Further keys of a step's info, each with a blank and a dtype.
    details: Mapping[str, tuple] = {}

    def __init__(
        self,
        members: list[Layers],
        space: gym.Space,
        observations: gym.Space,
        table: Table | str | os.PathLike[str],
        *,
        dt: float | None,
        state: Adapter | str | None,
        control: Adapter | None,
        action: Adapter | None,
        guarded: Sequence[int] | None,
        delay: int,
        state_error: Mapping[str, float] | None,
        penalty: float,
        **filtering: Any,
    ) -> None:
        if not (state is None or isinstance(state, str) or callable(state)):
            raise UsageError(
                f"state= must be a function, a key or an attribute's name, not {state!r}"
            )
        self.penalty = checked_penalty(penalty)
        table = as_table(table)
        self.problem = problem = table.problem
        self.built_in = all(layers.built_in for layers in members)
        own_state, own_control = self.built_in and state is None, self.built_in and control is None
        self.attribute = "state" if own_state else state if isinstance(state, str) else None
        self._adapter = portable(state) if callable(state) else None
        self.key = None
        if isinstance(observations, gym.spaces.Dict) and state in list(observations.keys()):
            self.key, self.attribute, self._adapter = str(state), None, itemgetter(state)
            if all(has_state(layers.core, self.key) for layers in members):
                self.use_attribute()
        self.delay = at_least("delay", delay, 0)
        error = error_bounds(problem, state_error)

        for layers in members:
            layers.check(
                observes=self.attribute is None,
                adapts_state=state is not None,
                adapts_control=control is not None,
            )
        period = one_period(members, dt)
        if self.built_in:
            for theirs in {layers.core.problem for layers in members}:
                check_same_system(problem, theirs, states=own_state, controls=own_control)
        if meta := takes_state(control):
            self.actions: Actions = _meta_actions(space, problem, action, guarded, delay, error)
        else:
            controls = problem.controls, all_controls(problem)
            self.actions = self._fit_actions(
                space, members[0].core, *controls, control, action, guarded
            )
        choices = None if meta else self.actions.choices
        if table.proof and (meta or delay or error.any()):
            warn(_BEYOND_PROOF)
            table = with_proof(table, None)
        self.guard = guard = self._working(
            SafetyFilter(table, period, actions=choices, **filtering)
        )
        model = guard.table.problem  # which may have a clock as one more state
        error = np.pad(error, (0, len(model.states) - len(error)))
        # Most overrides are one of these few controls, and so take one look-up.
        usual = controls_to_try(problem, guard.dt) if choices is None else choices
        self._realised = {tuple(u): self.actions.realise(u) for u in usual.tolist()}
        self.exact = own_state and own_control and all(layers.runs(problem) for layers in members)
        self.exact &= model is problem and not (delay or meta or error.any())
        self.monitor = None if self.exact else DriftMonitor(guard, delay, error)
        resting = problem.controls.clip(np.zeros(len(problem.controls))).tolist()
        self.no_history = (resting,) * (delay + 1 + _LONGER_DELAYS)

        self.meta = MetaActionFilter(guard, space, portable(control)) if meta else None  # type: ignore
        self._uncertainty = self._robust = None
        if delay or error.any():
            self._uncertainty = Uncertainty(model, guard.dt, delay, error)
        if self._uncertainty is not None and not self._uncertainty.is_exact:
            realised = np.array([u for _, u in self._realised.values()])
            self._robust = RobustFilter(guard, self._uncertainty, realised, self._nearest_control)
            self._robust.check_room([resting] * delay)
        # Whether the filter alone decides, from the state as it is measured.
        self.direct = self.meta is None and self._uncertainty is None

    def _fit_actions(
        self,
        space: gym.Space,
        core: Any,
        controls: InputSet,
        relied_on: np.ndarray,
        control: Adapter | None,
        action: Adapter | None,
        guarded: Sequence[int] | None,
    ) -> Actions:
        """With no `control`, a built-in environment says how its actions are scaled."""
        own = self.built_in and control is None
        scaling = {"offset": core.control_offset, "scale": core.control_scale} if own else {}
        adapters = portable(control), portable(action)
        make = partial(actions_of, controls, relied_on, *adapters, scaling)
        return make(space) if guarded is None else PartialActions(space, guarded, make)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "direct" not in state:  # as the first release pickled it
            self.key = self.meta = self._uncertainty = self._robust = None
            self.delay, self.direct = 0, True
            self.no_history = ([0.0] * len(self.problem.controls),)
            error = np.zeros(len(self.problem.states))
            self.monitor = None if self.exact else DriftMonitor(self.guard, 0, error)

    def _working(self, guard: SafetyFilter) -> SafetyFilter:
        """The filter that judges stamped states."""
        return guard

    @property
    def public_guard(self) -> Any:
        return self.guard

    def stamp(self, states: Any, steps: Any) -> Any:
        """States that were read after so many steps of their episodes, as `guard` takes them."""
        return states

    def unstamp(self, states: Any) -> Any:
        return states

    def use_attribute(self) -> None:
        """Read the attribute that has the name of the observation's key, since that comes first."""
        self.attribute, self.key, self._adapter = self.key, None, None

    @property
    def reads_attributes(self) -> bool:
        return self.attribute is not None

    def read(self, observation: Any, attribute: Callable[[str], Any]) -> Any:
        """The state, given the observation and a function that reads the environment."""
        return self.state(observation if self.attribute is None else attribute(self.attribute))

    def read_all(
        self, observations: Any, attribute: Callable[[str], Any], count: int
    ) -> np.ndarray:
        """As `read`, for each of a vector's `count` environments."""
        sources = observations if self.attribute is None else attribute(self.attribute)
        if self._adapter is None:
            with suppress(TypeError, ValueError):  # `state` names the fault
                return np.array(sources, float).reshape(count, len(self.problem.states))
        return np.array([self.state(source) for source in sources])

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
        advice = "Pass state=, a function from the observation to those numbers, or a Dict's key"
        return as_vector(source, self.problem.states, name, advice)

    def are_unsafe(self, states: np.ndarray) -> Any:
        return self.problem.level(states) <= 0

    def is_unsafe(self, state: Any, control: list[float]) -> bool:
        """For one state, where there is a monitor."""
        return self.monitor.is_unsafe(state, control)  # type: ignore[union-attr]

    def value(self, state: np.ndarray) -> Any:
        return self.guard.table.value(state, off_grid="ignore")

    def decide(
        self, state: np.ndarray, action: Any, history: Any, estimate: np.ndarray | None
    ) -> "Decision":
        """Filter one action where `direct` is false.

        `history` holds the controls that were sent before, the latest last, and `estimate` is
        from the last decision of the episode.
        """
        proposed, accepted, nominal = self.actions.accept(action)
        value = float(self.value(state))  # which refuses a NaN
        if self.meta is not None:
            applied, status = self.meta(state, None if proposed != proposed else proposed)
            control = self.meta.control(applied, state)
            return Decision(proposed, applied, control, applied != proposed, value, status, None)
        assert self._uncertainty is not None
        known, pending = self._uncertainty, history[len(history) - self.delay :]
        spread = known.spread(state, pending)
        if self._robust is None:
            chosen, _, _, status = self.guard(spread.centre, nominal)
            settled = self.settle(
                spread.centre, proposed, accepted, nominal, chosen.tolist(), status
            )
        else:
            estimate = known.track(estimate, history[-1 - self.delay], state)
            guide, last = known.predict(estimate, pending), list(history[-1])
            control, status = self._robust(spread, guide, nominal, last)
            settled = self.settle(None, proposed, accepted, nominal, control, status)
        applied, control, intervened, status = settled
        if not spread.clear and status not in UNPROTECTED:
            status = Status.AT_RISK  # because of actions that were sent already
        return Decision(proposed, applied, control, intervened, value, status, estimate)

    def _nearest_control(self, control: list[float]) -> list[float]:
        return (self._realised.get(tuple(control)) or self.actions.realise(control))[1]

    def settle(
        self,
        state: np.ndarray | None,
        proposed: Any,
        accepted: Any,
        nominal: list[float],
        chosen: list[float],
        status: Status,
    ) -> tuple[Any, list[float], bool, Status]:
        """The action to apply, its control, whether it is an intervention, and the status.

        `accepted` is `proposed` clipped into its space, and is that very object if the two are
        equal. Its control is `nominal`, for which the filter gave `chosen` and `status`.
        With no `state`, `chosen` is known to be the control of an action.
        """
        if chosen != nominal:
            usual = self._realised.get(tuple(chosen))
            action, control = usual or self.actions.realise(chosen)
            # A space holds only some controls. One that rounding moved is judged in its turn,
            # unless it begins a backup plan, for which there is no substitute.
            if state is not None and not (
                control == chosen
                or (control == nominal and status is Status.CLIPPED)
                or (usual and status is not Status.CLIPPED)
                or self.guard.admits(state, control)
            ):
                best = self._best(state)
                action, control = self.actions.realise(best.action.tolist())
                status = best.status if best.status in UNPROTECTED else Status.OVERRIDDEN
            if control != nominal:
                return self.actions.complete(action, accepted), control, True, status
        clipped = accepted is not proposed
        if status is Status.SAFE or status is Status.CLIPPED:
            status = Status.CLIPPED if clipped else Status.SAFE
        return accepted, nominal, clipped, status

    def _best(self, state: np.ndarray) -> FilterResult:
        """The control of a backup plan, which is what the filter gives for no action at all."""
        return self.guard(state, [math.nan] * len(self.problem.controls))


def _meta_actions(
    space: gym.Space, problem: Problem, action: Any, guarded: Any, delay: int, error: np.ndarray
) -> Actions:
    """They only check an action. Its control comes from the `MetaActionFilter`."""
    if not isinstance(space, gym.spaces.Discrete):
        raise UsageError(
            "control= may take the state as well only with Discrete actions. For a Box, make the "
            "action itself the control, and put the formula into the problem's dynamics"
        )
    if action is not None or guarded is not None or delay or error.any():
        raise UsageError(
            "a control= that takes the state cannot be combined with action, guarded, delay or "
            "state_error. Make the action itself the control, and put the formula into the "
            "problem's dynamics"
        )
    return DiscreteActions(
        space, problem.controls, lambda _: problem.controls.clip(problem.controls.low)
    )


def checked_penalty(penalty: Any) -> float:
    if not (isinstance(penalty, int | float | np.number) and 0 <= penalty < math.inf):
        raise UsageError(f"penalty is subtracted from the reward: give 0 or more, not {penalty!r}")
    return float(penalty)


def one_period(members: list[Layers], dt: float | None) -> float:
    periods = {layers.period(dt) for layers in members}
    if len(periods) > 1:
        raise UsageError(f"the vector's environments differ in dt: {sorted(periods)}")
    return periods.pop()


def actions_of(
    controls: InputSet,
    relied_on: np.ndarray,
    control: Adapter | None,
    action: Adapter | None,
    scaling: dict[str, Any],
    space: gym.Space,
) -> Actions:
    for name, adapter in (("control", control), ("action", action)):
        if adapter is not None and not callable(adapter):
            raise UsageError(f"{name}= must be a function, not {adapter!r}")
    if isinstance(space, gym.spaces.Discrete):
        if action is not None:
            raise UsageError(f"action= has no use with Discrete actions. {ADVICE}")
        return DiscreteActions(space, controls, control)
    if isinstance(space, gym.spaces.Box) and np.issubdtype(space.dtype, np.floating):
        return BoxActions(space, controls, relied_on, control, action, **scaling)
    raise UsageError(f"the action space must be a Box of floats or Discrete, not {space}")
