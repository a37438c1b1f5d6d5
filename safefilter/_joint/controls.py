"""The controls that a system can apply. Each is a list, which is quicker than a short array."""

import math
from collections.abc import Iterable

import numpy as np

from safefilter._problem.inputs import InputSet

Control = list[float]


class Controls:
    """Any in `inputs`, or only `actions` if those are given."""

    def __init__(self, inputs: InputSet, actions: np.ndarray | None) -> None:
        self._inputs = inputs
        self.actions: list[Control] = [] if actions is None else actions.tolist()
        self.is_box = not (self.actions or inputs.balls or any(u.values for u in inputs.inputs))
        self._spans = [item.high - item.low or math.inf for item in inputs.inputs]

    def nearest(self, control: Control) -> Control:
        clipped = self._inputs.clip(np.array(control)).tolist()
        return self._closest(self.actions, clipped) if self.actions else clipped

    def mixed(self, control: Control) -> Control:
        """As `nearest`, for a mixture of valid controls, which a box holds already."""
        return control if self.is_box else self.nearest(control)

    def completed(self, action: Control, columns: list[int], own: Control) -> Control:
        """The control nearest to the action that has `own` in some of its columns."""
        control = list(action)
        for j, u in zip(columns, own, strict=True):
            control[j] = u
        if not self.actions:
            return control
        return self._closest((u for u in self.actions if [u[j] for j in columns] == own), control)

    def changes(self, control: Control, other: Control) -> list[float]:
        """In each control, as a share of its range."""
        return [abs(a - b) / span for a, b, span in zip(control, other, self._spans, strict=True)]

    def distance(self, control: Control, other: Control) -> float:
        return sum(change**2 for change in self.changes(control, other))

    def _closest(self, choices: Iterable[Control], control: Control) -> Control:
        return min(choices, key=lambda choice: self.distance(choice, control))
