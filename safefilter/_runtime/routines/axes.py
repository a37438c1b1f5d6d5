"""The grid's axes, as a routine sees them."""

import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any

from safefilter._native.traced import Mask, floor, maximum, minimum, where
from safefilter._native.traced_memory import Record
from safefilter._runtime.layout import AXIS
from safefilter._runtime.programs import Shape


def axis_of(owner: Record, number: int) -> Record:
    """An axis of a job, or of one of its subsystems."""
    return Record(AXIS, owner.axes, number)


def _wrapped(axis: Record, x: Any) -> Any:
    turned = x - axis.period * floor((x - axis.low) * axis.frequency)
    return where(turned >= axis.high, axis.low, maximum(axis.low, turned))


def wrapped_states(owner: Record, periodic: Sequence[bool], states: Sequence[Any]) -> list[Any]:
    return [_wrapped(axis_of(owner, i), x) if periodic[i] else x for i, x in enumerate(states)]


def clamped_states(job: Record, shape: Shape, states: Sequence[Any]) -> list[Any]:
    """Brought back to any clamp that they have passed. NaN stays."""
    found = list(states)
    for i, end in shape.clamps:
        axis = axis_of(job, i)
        found[i] = minimum(axis.high, found[i]) if end else maximum(axis.low, found[i])
    return found


def in_domain(job: Record, states: Sequence[Any]) -> Mask:
    """As `edges.in_domain`, for wrapped states. NaN is not."""
    pairs = ((x, axis_of(job, i)) for i, x in enumerate(states))
    return reduce(operator.and_, [(x >= a.domain_low) & (x <= a.domain_high) for x, a in pairs])


def past_open_edge(job: Record, shape: Shape, states: Sequence[Any]) -> Mask:
    """For a shape that has one."""
    past = (
        states[i] > axis_of(job, i).high if end else states[i] < axis_of(job, i).low
        for i, end in shape.open_edges
    )
    return reduce(operator.or_, past)
