"""The grid's axes, as a routine sees them."""

import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any

from safefilter._native.traced import Mask, floor, maximum, where
from safefilter._native.traced_memory import Record
from safefilter._runtime.layout import AXIS


def axis_of(owner: Record, number: int) -> Record:
    """An axis of a job, or of one of its subsystems."""
    return Record(AXIS, owner.axes, number)


def _wrapped(axis: Record, x: Any) -> Any:
    turned = x - axis.period * floor((x - axis.low) * axis.frequency)
    return where(turned >= axis.high, axis.low, maximum(axis.low, turned))


def wrapped_states(owner: Record, periodic: Sequence[bool], states: Sequence[Any]) -> list[Any]:
    return [_wrapped(axis_of(owner, i), x) if periodic[i] else x for i, x in enumerate(states)]


def on_grid(job: Record, states: Sequence[Any]) -> Mask:
    """Whether wrapped states are within the grid, edges included. NaN is not."""
    axes = [axis_of(job, i) for i in range(len(states))]
    within = [(x >= axis.low) & (x <= axis.high) for x, axis in zip(states, axes, strict=True)]
    return reduce(operator.and_, within)
