"""Decide when a tube has stopped growing."""

from collections.abc import Mapping, Sequence

import numpy as np

from safefilter._problem.expressions.intervals import slabs
from safefilter._problem.grid import Axis

# The values that must settle, in cells from the boundary. Each level set evolves on its own, so
# those further out may go on falling: a state that sinks through them comes to rest in this band.
_BAND = (-1.0, 2.0)
_LEAST_CELLS_MOVED = 4
_LIKELY_CROSSINGS = 2
_MOST_CROSSINGS = 20
_MOST_STEPS = 200_000


def _slowest_crossing(axis_speeds: Mapping[Axis, float]) -> float:
    return max((axis.cells / speed for axis, speed in axis_speeds.items() if speed > 0), default=0)


def likely_horizon(axis_speeds: Mapping[Axis, float]) -> float:
    return _LIKELY_CROSSINGS * _slowest_crossing(axis_speeds)


def outlook(axis_speeds: Mapping[Axis, float]) -> float:
    """The least time over which to project growth, which may be far slower than the top speed."""
    return _MOST_CROSSINGS / 2 * _slowest_crossing(axis_speeds)


def longest_horizon(axis_speeds: Mapping[Axis, float], step: float) -> float:
    """When to give up: after the slowest axis could have been crossed many times."""
    crossing = _slowest_crossing(axis_speeds)
    return min(_MOST_CROSSINGS * crossing, _MOST_STEPS * step) if crossing else 1.0


def shortest_horizon(axis_speeds: Mapping[Axis, float]) -> float:
    """Before this, a slow axis has not yet had the time to show its effect."""
    return max(
        (_LEAST_CELLS_MOVED / speed for speed in axis_speeds.values() if speed > 0), default=0
    )


def largest_fall(
    before: Sequence[np.ndarray], after: Sequence[np.ndarray], scale: float, cell_rise: float
) -> float:
    """In cells, among the nodes that were or came near the boundary. `after` is scaled."""
    low, high = (cells * cell_rise for cells in _BAND)
    largest = 0.0
    for old, scaled in zip(before, after, strict=True):
        for slab in slabs(old.shape):
            new = scaled[slab] / np.float32(scale)
            fall = old[slab].clip(low, high) - new.clip(low, high)
            largest = max(largest, float(fall.max()))
    return largest / cell_rise
