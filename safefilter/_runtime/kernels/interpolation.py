"""Multilinear interpolation of each subsystem, and the max over them.

Past an edge of the grid a value goes on falling if it fell towards the edge, but never rises.
"""

from math import inf
from typing import Any

from safefilter._native import LANES
from safefilter._native.lanes import any_lane, floor, load, maximum, minimum, spread, store, where
from safefilter._native.pointers import (
    doubles,
    floats,
    inlined,
    ints,
    kernel,
    record_reader,
    shifted,
)
from safefilter._runtime.kernels.layout import PART
from safefilter._runtime.kernels.motion import axis_at, wrapped

part_at = record_reader(PART)

# For each axis, `located` holds two nodes, the way from one to the other, and the cells past that.
_BELOW, _ABOVE, _FRACTION, _BEYOND, _LOCATED_SIZE = (k * LANES for k in range(5))


@inlined
def _located(job: Any, axis: int) -> Any:
    return shifted(doubles(job.located), axis * _LOCATED_SIZE)


@inlined
def _locate(job: Any) -> Any:
    """Return the cells by which `position` is off the grid. Even NaN gets nodes that exist."""
    outside = spread(0.0)
    for i in range(job.state_count):
        axis, located = axis_at(job.axes, i), _located(job, i)
        x = wrapped(axis, load(doubles(job.position), i * LANES))
        cells = (x - axis.low) * axis.density
        below = minimum(maximum(floor(cells), 0.0), axis.points - 2 + axis.periodic)
        fraction = minimum(maximum(cells - below, 0.0), 1.0)
        store(located, _BELOW, below)
        store(located, _ABOVE, where(below < axis.points - 1, below + 1, 0.0))
        store(located, _FRACTION, fraction)
        store(located, _BEYOND, cells - below - fraction)
        outside = outside + maximum(0.0, maximum(axis.low - x, x - axis.high)) * axis.density
    when, located = load(doubles(job.when), 0), _located(job, job.state_count)
    store(located, _BELOW, floor(when))
    store(located, _ABOVE, -floor(-when))
    store(located, _FRACTION, when - floor(when))
    return minimum(outside, inf)


@kernel
def interpolate(job: Any, part: Any, slope_axis: int, count: int) -> Any:
    """A subsystem's value where `values_here` last looked, or its rise over a cell of one axis."""
    axes, strides, corners = ints(part.axes), ints(part.strides), doubles(job.corners)
    time = _located(job, job.state_count)
    first = 0 if any_lane(load(time, _FRACTION) > 0) else 1
    store(corners, 0, load(time, _BELOW) * (strides[0] * first))
    size = LANES
    for d in range(first, part.dimensions):
        located = _located(job, axes[d])
        below, above = load(located, _BELOW) * strides[d], load(located, _ABOVE) * strides[d]
        for corner in range(0, size, LANES):
            offset = load(corners, corner)
            store(corners, corner, offset + below)
            store(corners, corner + size, offset + above)
        size *= 2
    data = floats(part.data)
    for lane in range(count):
        for corner in range(lane, size, LANES):
            corners[corner] = data[int(corners[corner])]
    for d in range(part.dimensions - 1, first - 1, -1):
        located = _located(job, axes[d])
        fraction, beyond = load(located, _FRACTION), load(located, _BEYOND)
        size //= 2
        for corner in range(0, size, LANES):
            start = load(corners, corner)
            rise = load(corners, corner + size) - start
            between = start + rise * fraction + minimum(rise * beyond, 0.0)
            store(corners, corner, rise if axes[d] == slope_axis else between)
    return load(corners, 0)


@kernel
def values_here(job: Any, level: Any, clearance: float, count: int) -> Any:
    """At `position` and `when`: the value, the subsystem that attains it, the sum over subsystems,
    and the cells off the grid.

    Interpolation rounds off the target's corners, so the value is capped by the exact `level`
    wherever that is at most `clearance`.
    """
    outside, highest = _locate(job), spread(-inf)
    active = total = spread(0.0)
    for k in range(job.part_count):
        value = interpolate(job, part_at(job.parts, k), -1, count)
        store(doubles(job.part_values), k * LANES, value)
        active = where(value > highest, k, active)
        highest, total = maximum(value, highest), total + value
    exposed = where(highest > 0, level, inf) <= clearance
    return where(exposed, minimum(level, highest), highest), active, total, outside
