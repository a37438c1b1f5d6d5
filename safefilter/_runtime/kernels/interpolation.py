"""Multilinear interpolation of each subsystem, and the max over them.

Past an edge of the grid a value goes on falling if it fell towards the edge, but never rises.
"""

from math import inf
from typing import Any

from numba.cpython.unsafe.numbers import trailing_zeros
from numpy import int64

from safefilter._native import LANES
from safefilter._native.lanes import (
    any_lane,
    floor,
    gather_neighbours,
    gather_octets,
    lane_bits,
    load,
    maximum,
    minimum,
    spread,
    store,
    where,
    whole,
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

# For each axis, `located` holds the node below, the way to the next, and the cells past the edge.
_BELOW, _FRACTION, _BEYOND, _LOCATED_SIZE = (k * LANES for k in range(4))


@inlined
def _located(job: Any, axis: int) -> Any:
    return shifted(doubles(job.located), axis * _LOCATED_SIZE)


@inlined
def locate_time(job: Any) -> None:
    """Call it whenever `when` has changed."""
    when, located = load(doubles(job.when), 0), _located(job, job.state_count)
    store(located, _BELOW, floor(when))
    store(located, _FRACTION, when - floor(when))
    job.between_slices = any_lane(when > floor(when))


@inlined
def _locate(job: Any) -> Any:
    """Return the cells by which `position` is off the grid. Even NaN gets nodes that exist."""
    outside = spread(0.0)
    for i in range(job.state_count):
        axis, located = axis_at(job.axes, i), _located(job, i)
        x = wrapped(axis, load(doubles(job.position), i * LANES))
        nearest = minimum(maximum(x, axis.low), axis.high)
        cells, beyond = (nearest - axis.low) * axis.density, (x - nearest) * axis.density
        below = minimum(floor(cells), axis.last_cell)
        store(located, _BELOW, below)
        store(located, _FRACTION, minimum(cells - below, 1.0))
        store(located, _BEYOND, beyond)
        outside = outside + abs(beyond)
    return minimum(outside, inf)


@inlined
def _place_corners(job: Any, part: Any, first: int) -> int:
    """Put in `corners` the offsets of a cell's corners along all axes from `first` but the last."""
    axes, strides, corners = ints(part.axes), ints(part.strides), doubles(job.corners)
    time, size = _located(job, job.state_count), LANES
    lowest = load(time, _BELOW) * strides[0]
    for d in range(1, part.dimensions):
        lowest = lowest + load(_located(job, axes[d]), _BELOW) * strides[d]
    store(corners, 0, lowest)
    for d in range(first, part.dimensions - 1):
        step = spread(float(strides[d]))
        if d == 0:
            step = where(load(time, _FRACTION) > 0, step, 0.0)
        elif axis_at(job.axes, axes[d]).periodic:
            below = load(_located(job, axes[d]), _BELOW)
            step = where(below < axis_at(job.axes, axes[d]).last_cell, step, -below * step)
        for corner in range(0, size, LANES):
            store(corners, corner + size, load(corners, corner) + step)
        size *= 2
    return size


@inlined
def _fetch_corners(job: Any, part: Any, first: int, count: int) -> None:
    """Fill `corners` with a subsystem's values around each lane.

    Along the last axis two corners lie side by side, unless their cell wraps around.
    """
    half, last = _place_corners(job, part, first), ints(part.axes)[part.dimensions - 1]
    corners, offsets, data = doubles(job.corners), ints(job.offsets), floats(part.data)
    points = axis_at(job.axes, last).points
    back = where(load(_located(job, last), _BELOW) < points - 1, spread(0.0), 1.0)
    wrapping = lane_bits(back > 0)
    singly = (1 << count) - 1 if count <= _FEW_LANES else wrapping
    for corner in range(0, half, LANES):
        store(offsets, corner, whole(load(corners, corner) - back))
        if count > _FEW_LANES:
            lower, upper = gather_neighbours(data, shifted(offsets, corner))
            store(corners, corner, lower)
            store(corners, corner + half, upper)
    while singly:
        lane = trailing_zeros(singly)
        wraps, singly = wrapping >> lane & 1, singly & (singly - 1)
        for corner in range(lane, half, LANES):
            corners[corner] = data[offsets[corner] + wraps]
            corners[corner + half] = data[offsets[corner] + 1 + wraps * (1 - points)]


@kernel
def _blend_corners(job: Any, part: Any, first: int, slope_axis: int, off_grid: bool) -> Any:
    """The value, or its rise over one cell of `slope_axis`."""
    axes, size = ints(part.axes), LANES << (part.dimensions - first)
    source = doubles(job.corners)
    target, blend = shifted(source, size), spread(0.0)
    for d in range(part.dimensions - 1, first - 1, -1):
        located = _located(job, axes[d])
        fraction, plain = load(located, _FRACTION), not off_grid and axes[d] != slope_axis
        size //= 2
        for corner in range(0, size, LANES):
            start = load(source, corner)
            rise = load(source, corner + size) - start
            blend = start + rise * fraction
            if not plain:
                fall = minimum(rise * load(located, _BEYOND), 0.0)
                blend = rise if axes[d] == slope_axis else blend + fall
            store(target, corner, blend)
        source = target
    return blend


@inlined
def _keep_gradient(job: Any, part: Any, first: int, off_grid: bool, wanted: Any) -> None:
    gradient = doubles(job.gradient)
    for i in range(job.state_count):
        store(gradient, i * LANES, where(wanted, 0.0, load(gradient, i * LANES)))
    for d in range(1, part.dimensions):
        i = ints(part.axes)[d]
        slope = _blend_corners(job, part, first, i, off_grid) * axis_at(job.axes, i).density
        store(gradient, i * LANES, where(wanted, slope, load(gradient, i * LANES)))


@inlined
def _clear_lanes(job: Any, part: Any) -> Any:
    """1 where the subsystem's cell is clear, which is known for the last slice only."""
    cell = spread(0.0)
    for d in range(1, part.dimensions):
        cell = cell + load(_located(job, ints(part.axes)[d]), _BELOW) * ints(part.strides)[d]
    store(ints(job.offsets), 0, whole(cell))
    flags = gather_octets(octets(part.clear), ints(job.offsets))
    return where(load(doubles(job.when), 0) < job.last_slice, 0.0, flags)


@kernel
def values_here(job: Any, level: Any, clearance: float, extra: int, count: int) -> Any:
    """At `position` and `when`: the value, the subsystem that attains it, the sum over subsystems,
    and the cells off the grid. `extra` may ask for `job.gradient` or `job.clear` as well.

    Interpolation rounds off the target's corners, so the value is capped by the exact `level`
    wherever that is at most `clearance`.
    """
    outside, highest, first = _locate(job), spread(-inf), 1 - job.between_slices
    off_grid = any_lane(outside > 0)
    active = total = clear = spread(0.0)
    for k in range(job.part_count):
        part = part_at(job.parts, k)
        _fetch_corners(job, part, first, count)
        value = _blend_corners(job, part, first, int64(-1), off_grid)
        store(doubles(job.part_values), k * LANES, value)
        if extra == WITH_GRADIENT:
            _keep_gradient(job, part, first, off_grid, value > highest)
        elif extra == WITH_CLEAR and part.clear:
            clear = maximum(_clear_lanes(job, part), clear)
        active = where(value > highest, k, active)
        highest, total = maximum(value, highest), total + value
    store(doubles(job.clear), 0, clear)
    exposed = where(highest > 0, level, inf) <= clearance
    return where(exposed, minimum(level, highest), highest), active, total, outside
