"""An environment's actions as the table's controls, and back.

`accept` takes what the agent proposed, and returns a copy of it, the action that the environment
would be given (cast and clipped into its space), and that action's control.
"""

import itertools
from typing import Any

import numpy as np
from gymnasium import spaces

from safefilter._errors import UsageError
from safefilter._problem.inputs import InputSet
from safefilter._wrappers.adapters import Adapter, as_vector

_ADVICE = "Pass control=, a function from the environment's action to the control in physical units"


class DiscreteActions:
    """A `Discrete` space. The filter chooses among `choices`, the controls of its actions."""

    def __init__(self, space: spaces.Discrete, controls: InputSet, control: Adapter | None) -> None:
        self.space = space
        self._first = int(space.start)
        source = "a Discrete action" if control is None else "the result of control="
        self.choices = np.array(
            [
                as_vector(control(k) if control else k, controls.names, source, _ADVICE)
                for k in range(self._first, self._first + int(space.n))
            ]
        )
        outside = ~np.isclose(controls.clip(self.choices), self.choices, atol=1e-9).all(axis=1)
        if outside.any():
            index = int(outside.argmax())
            raise UsageError(
                f"action {self._first + index} is the control {self.choices[index].tolist()}, "
                f"which is not among the table's: {_describe(controls)}. {_ADVICE}"
            )
        self._by_action = dict(enumerate(self.choices.tolist(), self._first))

    def accept(self, action: Any) -> tuple[Any, Any, list[float]]:
        proposed = np.asarray(action).item() if np.size(action) == 1 else None
        if proposed in self._by_action:
            return int(proposed), int(proposed), self._by_action[proposed]  # type: ignore
        if proposed != proposed:  # NaN, which the filter replaces
            return proposed, self._first, [np.nan] * self.choices.shape[1]
        raise UsageError(f"the action {action!r} is not in {self.space}")

    def accept_batch(self, actions: Any, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        proposed = _batch(actions, (count,), None)
        missing = np.isnan(proposed)
        applied = np.where(missing, self._first, proposed)
        unknown = ~np.isin(applied, list(self._by_action))
        if unknown.any():
            raise UsageError(f"the action {proposed[unknown][0]} is not in {self.space}")
        applied = applied.astype(self.space.dtype)
        controls = self.choices[applied - self._first]
        controls[missing] = np.nan
        return proposed, applied, controls

    def realise(self, control: np.ndarray) -> tuple[int, list[float]]:
        """The action nearest to `control`, and the control that it really is."""
        action = self._first + int(np.abs(self.choices - control).sum(axis=1).argmin())
        return action, self._by_action[action]


class BoxActions:
    """A `Box` space, with `control = offset + scale * action` unless adapters say otherwise."""

    choices = None

    def __init__(
        self,
        space: spaces.Box,
        controls: InputSet,
        control: Adapter | None,
        action: Adapter | None,
        offset: Any = 0.0,
        scale: Any = 1.0,
    ) -> None:
        if not space.is_bounded():
            raise UsageError(
                f"the action space {space} is unbounded, but the table's controls are "
                f"{_describe(controls)}. Give the space the actuators' limits"
            )
        if action is not None and control is None:
            raise UsageError(f"action= is the inverse of control=, which is missing. {_ADVICE}")
        self.space = space
        self._dtype, self._shape = space.dtype, space.shape
        self._names = controls.names
        self._control, self._action = control, action
        self._low, self._high = space.low.astype(float).ravel(), space.high.astype(float).ravel()
        if control is None:
            as_vector(space.low, self._names, "an action", _ADVICE)
        self._offset = np.broadcast_to(offset, self._low.shape).astype(float)
        self._scale = np.broadcast_to(scale, self._low.shape).astype(float)
        # Python floats: on a few numbers they are several times quicker than NumPy.
        self._columns = np.stack([self._low, self._high, self._offset, self._scale], 1).tolist()
        probes = self._probes()
        reached = self._controls(probes)
        if control is not None and action is None:
            ones = np.ones((len(probes), 1))
            self._inverse = np.linalg.lstsq(np.hstack([reached, ones]), probes, rcond=None)[0]
        self._check(controls, reached)

    def accept(self, action: Any) -> tuple[np.ndarray, np.ndarray, list[float]]:
        try:
            proposed = np.array(action, self._dtype)
            if proposed.shape != self._shape:
                proposed = proposed.reshape(self._shape)
        except (TypeError, ValueError):
            raise UsageError(f"the action {action!r} does not fit {self.space}") from None
        if self._control is None:
            control = []
            numbers = proposed.tolist() if proposed.ndim == 1 else proposed.ravel().tolist()
            for index, (low, high, offset, scale) in enumerate(self._columns):
                if not low <= numbers[index] <= high:
                    break
                control.append(offset + scale * numbers[index])
            else:
                return proposed, proposed.copy(), control
        applied = np.asarray(np.minimum(np.maximum(proposed, self.space.low), self.space.high))
        return proposed, applied, self._controls(applied[None])[0].tolist()

    def accept_batch(self, actions: Any, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        proposed = _batch(actions, (count, *self._shape), self._dtype)
        applied = np.clip(proposed, self.space.low, self.space.high)
        return proposed, applied, self._controls(applied)

    def realise(self, control: np.ndarray) -> tuple[np.ndarray, list[float]]:
        """The action nearest to `control`, and the control that it really is."""
        if self._action is not None:
            action = self._action(control.copy())
        elif self._control is not None:
            action = control @ self._inverse[:-1] + self._inverse[-1]
        else:
            action = [
                (number - offset) / scale if scale else low
                for number, (low, _, offset, scale) in zip(
                    control.tolist(), self._columns, strict=True
                )
            ]
        return self.accept(action)[1:]

    def _controls(self, actions: np.ndarray) -> np.ndarray:
        if self._control is None:
            return self._offset + self._scale * actions.reshape(len(actions), -1)
        controls = np.full((len(actions), len(self._names)), np.nan)
        for row, action in enumerate(actions.reshape(-1, *self._shape).astype(self._dtype)):
            if not np.isnan(action).any():  # an adapter might turn NaN into a number
                source = "the result of control="
                controls[row] = as_vector(self._control(action), self._names, source, _ADVICE)
        return controls

    def _probes(self) -> np.ndarray:
        """Flat actions: the space's corners, the middles of its faces, and some from within."""
        size = len(self._low)
        corners = list(itertools.islice(itertools.product((0.0, 1.0), repeat=size), 1024))
        faces = 0.5 + 0.5 * np.vstack([np.eye(size), -np.eye(size)])
        within = np.random.default_rng(0).random((32, size))
        shares = np.vstack([corners, np.ones(size), faces, within])
        return (self._low + shares * (self._high - self._low)).astype(self._dtype).astype(float)

    def _check(self, controls: InputSet, reached: np.ndarray) -> None:
        """Refuse a space whose controls are not the table's, and adapters that do not invert."""
        size = np.maximum(np.abs(controls.low), np.abs(controls.high))
        slack = 1e-4 * (controls.high - controls.low) + 4 * np.finfo(self._dtype).eps * size
        low, high = reached.min(axis=0), reached.max(axis=0)
        matches = (np.abs(low - controls.low) <= slack) & (np.abs(high - controls.high) <= slack)
        if not matches.all():
            k = int(matches.argmin())
            raise UsageError(
                f"the actions in {self.space} give {self._names[k]} in [{low[k]:g}, {high[k]:g}], "
                f"but the table assumed [{controls.low[k]:g}, {controls.high[k]:g}]. "
                f"{_ADVICE}, or solve the problem with the environment's bounds"
            )
        extremes = np.array(list(itertools.product(*zip(low, high, strict=True)))[:1024])
        for wanted in controls.clip(np.vstack([reached, extremes])):
            found = self.realise(wanted)[1]
            if not (np.abs(found - wanted) <= slack).all():
                advice = (
                    "action= must be the inverse of control="
                    if self._action
                    else "Where control= is not affine, pass its inverse as action="
                )
                raise UsageError(
                    f"the table relies on the control {wanted.tolist()}, but the action found for "
                    f"it gives {found}. {advice}"
                )


def actions_of(
    space: spaces.Space,
    controls: InputSet,
    control: Adapter | None,
    action: Adapter | None,
    **scaling: Any,
) -> BoxActions | DiscreteActions:
    for name, adapter in (("control", control), ("action", action)):
        if adapter is not None and not callable(adapter):
            raise UsageError(f"{name}= must be a function, not {adapter!r}")
    if isinstance(space, spaces.Discrete):
        if action is not None:
            raise UsageError(f"action= has no use with Discrete actions. {_ADVICE}")
        return DiscreteActions(space, controls, control)
    if isinstance(space, spaces.Box) and np.issubdtype(space.dtype, np.floating):
        return BoxActions(space, controls, control, action, **scaling)
    raise UsageError(f"the action space must be a Box of floats or Discrete, not {space}")


def _batch(actions: Any, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    try:
        batch = np.array(actions, dtype)
    except (TypeError, ValueError):
        raise UsageError(f"the actions must be an array of shape {shape}") from None
    if batch.shape[:1] != shape[:1] or batch.size != np.prod(shape):
        raise UsageError(f"the actions have shape {batch.shape}, not {shape}")
    return batch.reshape(shape)


def _describe(controls: InputSet) -> str:
    return ", ".join(
        f"{item.name} in {set(item.values) or [item.low, item.high]}" for item in controls.inputs
    )
