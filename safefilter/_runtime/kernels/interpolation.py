"""Multilinear interpolation of each subsystem, and the max over them.

Past an edge of the grid a value goes on falling if it fell towards the edge, but never rises.
"""

from math import inf
from typing import Any

from numpy import int64

from safefilter._native import LANES
from safefilter._native.lanes import (
    any_lane,
    floor,
    gather,
    load,
    maximum,
    minimum,
    spread,
    store,
    where,
)
from safefilter._native.pointers import (
    doubles,
    floats,
    inlined,
    ints,
    kernel,
    octets,
    record_reader,
    shifted,
)
from safefilter._runtime.kernels.layout import PART
from safefilter._runtime.kernels.motion import axis_at, wrapped

part_at = record_reader(PART)

# Not plain integers, for each of which Numba would compile `values_here` anew.
VALUES_ONLY, WITH_GRADIENT, WITH_CLEAR = map(int64, range(3))
_FEW_LANES = 4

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


@inlined
def _fetch_corners(job: Any, part: Any, first: int, count: int) -> None:
    """Fill `corners` with a subsystem's values around each lane, along its axes from `first`."""
    axes, strides, corners = ints(part.axes), ints(part.strides), doubles(job.corners)
    store(corners, 0, load(_located(job, job.state_count), _BELOW) * (strides[0] * first))
    size, data = LANES, floats(part.data)
    for d in range(first, part.dimensions):
        located = _located(job, axes[d])
        below, above = load(located, _BELOW) * strides[d], load(located, _ABOVE) * strides[d]
        for corner in range(0, size, LANES):
            offset = load(corners, corner)
            store(corners, corner, offset + below)
            store(corners, corner + size, offset + above)
        size *= 2
    store(doubles(job.lowest_corner), 0, load(corners, 0))
    for corner in range(0, size, LANES):
        if count > _FEW_LANES:
            store(corners, corner, gather(data, load(corners, corner)))
        else:
            for lane in range(corner, corner + count):
                corners[lane] = data[int(corners[lane])]


@kernel
def _blend_corners(job: Any, part: Any, first: int, slope_axis: int) -> Any:
    """The value, or its rise over one cell of `slope_axis`."""
    axes, size = ints(part.axes), LANES << (part.dimensions - first)
    source = doubles(job.corners)
    target = shifted(source, size)
    for d in range(part.dimensions - 1, first - 1, -1):
        located = _located(job, axes[d])
        fraction, beyond = load(located, _FRACTION), load(located, _BEYOND)
        size //= 2
        for corner in range(0, size, LANES):
            start = load(source, corner)
            rise = load(source, corner + size) - start
            between = start + rise * fraction + minimum(rise * beyond, 0.0)
            store(target, corner, rise if axes[d] == slope_axis else between)
        source = target
    return load(source, 0)


@inlined
def _keep_gradient(job: Any, part: Any, first: int, wanted: Any) -> None:
    gradient = doubles(job.gradient)
    for i in range(job.state_count):
        store(gradient, i * LANES, where(wanted, 0.0, load(gradient, i * LANES)))
    for d in range(1, part.dimensions):
        i = ints(part.axes)[d]
        slope = _blend_corners(job, part, first, i) * axis_at(job.axes, i).density
        store(gradient, i * LANES, where(wanted, slope, load(gradient, i * LANES)))


@inlined
def _mark_clear(job: Any, part: Any, count: int) -> None:
    corner, flags = doubles(job.lowest_corner), octets(part.clear)
    last_slice = int(job.last_slice) * ints(part.strides)[0]
    for lane in range(count):
        node = int(corner[lane]) - last_slice
        ints(job.clear)[lane] |= flags[node] if node >= 0 else 0


@kernel
def values_here(job: Any, level: Any, clearance: float, extra: int, count: int) -> Any:
    """At `position` and `when`: the value, the subsystem that attains it, the sum over subsystems,
    and the cells off the grid. `extra` may ask for `job.gradient` or `job.clear` as well.

    Interpolation rounds off the target's corners, so the value is capped by the exact `level`
    wherever that is at most `clearance`.
    """
    outside, highest = _locate(job), spread(-inf)
    first = 0 if any_lane(load(_located(job, job.state_count), _FRACTION) > 0) else 1
    active = total = spread(0.0)
    store(doubles(job.clear), 0, total)
    for k in range(job.part_count):
        part = part_at(job.parts, k)
        _fetch_corners(job, part, first, count)
        value = _blend_corners(job, part, first, int64(-1))
        store(doubles(job.part_values), k * LANES, value)
        if extra == WITH_GRADIENT:
            _keep_gradient(job, part, first, value > highest)
        elif extra == WITH_CLEAR and part.clear:
            _mark_clear(job, part, count)
        active = where(value > highest, k, active)
        highest, total = maximum(value, highest), total + value
    exposed = where(highest > 0, level, inf) <= clearance
    return where(exposed, minimum(level, highest), highest), active, total, outside
