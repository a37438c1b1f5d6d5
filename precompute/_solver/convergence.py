"""Decide when a tube has stopped growing."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from safefilter._problem.candidates import scattered
from safefilter._problem.grid import Axis
from safefilter._table.slopes import local_slopes

# The values that must settle, in cells from the boundary. Each level set evolves on its own, so
# those further out may go on falling: a state that sinks through them comes to rest in this band.
_BAND = (-1.0, 2.0)
_SLAB_NODES = 1 << 16
_ROUNDING = 1e-6
_MOST_LEFT_OUT = 0.01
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


def stillness(tolerance: float, steps: float) -> float:
    """The change in a step, as a share of a value's size, that is too small to compute.

    Over `steps` steps, what is left out comes to at most 1% of a value. So it vanishes at the tube's
    boundary, whatever the units. A node in the band of `has_settled` that falls fast enough to fail
    that test is five times too fast to sleep.
    """
    return min(tolerance / 10, _MOST_LEFT_OUT) / steps


def has_settled(
    before: np.ndarray,
    after: np.ndarray,
    target: np.ndarray,
    axes: Sequence[Axis],
    scale: float,
    allowed: float,
) -> bool:
    """Whether no value near the boundary fell by more than `allowed` cells.

    A cell is worth the local slope, so no verdict depends on units. That is the value's, or the
    target's if less, since a cliff would hide any fall. `after` alone is multiplied by `scale`.
    """
    # Slabs keep the temporaries small. They are taken in scattered order, to meet a failure soon.
    rows = max(_SLAB_NODES // before[0].size, 1)
    firsts = np.arange(0, len(before), rows)
    for first in firsts[np.argsort(scattered(len(firsts), 1)[:, 0])]:
        own, count = slice(first, first + rows), len(before[first : first + rows])
        around = np.arange(first - 1, first + count + 1)
        around = around % len(before) if axes[0].periodic else around.clip(0, len(before) - 1)
        new, flat = after[around] / np.float32(scale), [replace(axes[0], periodic=False), *axes[1:]]
        steep, level = (local_slopes(array, flat)[1:-1] for array in (new, target[around]))
        slopes = np.where(level > 0, np.clip(steep, _ROUNDING * level, level), steep)
        low, high = (cells * slopes for cells in _BAND)
        if (before[own].clip(low, high) - new[1:-1].clip(low, high) > allowed * slopes).any():
            return False
    return True
