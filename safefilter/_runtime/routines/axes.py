"""The grid's axes, as a routine sees them."""

from collections.abc import Sequence
from typing import Any

from safefilter._native.traced import floor, maximum, where
from safefilter._native.traced_memory import Record
from safefilter._runtime.kernels.layout import AXIS


def axis_of(job: Record, state: int) -> Record:
    return Record(AXIS, job.axes, state)


def _wrapped(axis: Record, x: Any) -> Any:
    turned = x - axis.period * floor((x - axis.low) * axis.frequency)
    return where(turned >= axis.high, axis.low, maximum(axis.low, turned))


def wrapped_states(job: Record, periodic: Sequence[bool], states: Sequence[Any]) -> list[Any]:
    return [_wrapped(axis_of(job, i), x) if periodic[i] else x for i, x in enumerate(states)]
