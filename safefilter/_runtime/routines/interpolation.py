"""Multilinear interpolation of each subsystem, and the max over them.

Past an edge of the grid a value goes on falling if it fell towards the edge, but never rises.
"""

from collections.abc import Sequence
from math import inf
from typing import Any, NamedTuple

from safefilter._native.traced import Whole, any_lane, floor, maximum, minimum, where
from safefilter._native.traced_memory import Offsets, Record, load, load_real, load_whole, store
from safefilter._native.tracer import Tracer
from safefilter._runtime.kernels import layout
from safefilter._runtime.routines.axes import axis_of, wrapped_states

_FLOAT_BYTES = 4
_UNROLLED_AXES = 3  # further ones get loops, or the code would double with each


class _Place(NamedTuple):
    """Where the lanes lie along one axis. Even NaN gets nodes that exist."""

    axis: Record
    periodic: bool
    below: Any  # the node
    fraction: Any  # of the way to the next
    beyond: Any  # the cells past the edge


def _locate(axis: Record, periodic: bool, x: Any) -> _Place:
    nearest = minimum(maximum(x, axis.low), axis.high)
    cells = (nearest - axis.low) * axis.density
    below = minimum(floor(cells), axis.last_cell)
    return _Place(axis, periodic, below, minimum(cells - below, 1), (x - nearest) * axis.density)


def _step(place: _Place, stride: Any) -> Any:
    """The offset from the node below to the next."""
    if not place.periodic:
        return stride
    return stride * where(place.below < place.axis.last_cell, 1, -place.below)


def _corners(tracer: Tracer, part: Record, places: list[_Place], first: int, lowest: Any) -> list:
    """The values around each lane along the axes from `first`, with the last varying fastest.

    Along that axis two corners lie side by side, unless their cell wraps around.
    """
    *others, last = places[first:]
    if last.periodic:
        wraps = last.below >= last.axis.last_cell
        lowest = where(wraps, lowest - 1, lowest)
    starts, pairs = [lowest], [(0, part.data)]  # each is one of `starts`, from an address
    for d, place in enumerate(others, first + 1):
        if place.periodic:
            count, step = len(starts), _step(place, load_real(part.real_strides, d))
            starts += [start + step for start in starts]
            pairs = [(k + side * count, data) for k, data in pairs for side in (0, 1)]
        else:
            stride = load_whole(part.strides, d) * _FLOAT_BYTES
            pairs = [(k, side) for k, data in pairs for side in (data, data + stride)]
    offsets = [Offsets(start) for start in starts]
    corners = [value for k, data in pairs for value in offsets[k].neighbours(data)]
    if not last.periodic:
        return corners
    mended = [tracer.variable(value) for value in corners]
    with tracer.only_if(any_lane(wraps)):
        offsets = [Offsets(where(wraps, start + 1 - last.below, start)) for start in starts]
        for (k, data), lower, upper in zip(pairs, mended[::2], mended[1::2], strict=True):
            lower.now = where(wraps, upper.now, lower.now)
            upper.now = where(wraps, offsets[k].neighbours(data)[0], upper.now)
    return [corner.now for corner in mended]


def _halve(layers: list[list], place: _Place, with_slopes: bool) -> list[list]:
    """Blend along an axis. The first layer has values, and each other their rises along an axis."""
    rises = [[b - a for a, b in zip(c[::2], c[1::2], strict=True)] for c in layers]
    blends = [
        [_between(start, rise, place) for start, rise in zip(c[::2], r, strict=True)]
        for c, r in zip(layers, rises, strict=True)
    ]
    return [blends[0], rises[0], *blends[1:]] if with_slopes else blends


def _between(start: Any, rise: Any, place: _Place) -> Any:
    blend = start + rise * place.fraction
    return blend if place.periodic else blend + minimum(rise * place.beyond, 0)


def _blend(
    tracer: Tracer, part: Record, places: list[_Place], first: int, lowest: Any, with_slopes: bool
) -> list[Any]:
    """Along the axes from `first`: the value, and perhaps its rise over one cell of each."""
    if len(places) - first <= _UNROLLED_AXES:
        layers = [_corners(tracer, part, places, first, lowest)]
        for place in reversed(places[first:]):
            layers = _halve(layers, place, with_slopes)
    else:
        count = 1 + (len(places) - first - 1) * with_slopes
        sides = [(tracer.variable(0), tracer.variable(0)) for _ in range(count)]
        with tracer.counting(2) as side:
            step = side.spread() * _step(places[first], load_real(part.real_strides, first + 1))
            found = _blend(tracer, part, places, first + 1, lowest + step, with_slopes)
            for (lower, upper), value in zip(sides, found, strict=True):
                lower.now, upper.now = upper.now, value
        layers = _halve([[a.now, b.now] for a, b in sides], places[first], with_slopes)
    return [layer[0] for layer in layers]


def _interpolate(
    tracer: Tracer, job: Record, part: Record, places: list[_Place], cell: Any, with_slopes: bool
) -> list[Any]:
    """As `_blend`, in the slice at or before `job.when`, and then towards the next if need be."""
    when = load(job.when)
    results = [tracer.variable(0) for _ in range(1 + len(places) * with_slopes)]
    time, weight = tracer.variable(floor(when)), tracer.variable(1)
    with tracer.loop() as go_on_if:
        lowest = cell + time.now * load_real(part.real_strides, 0)
        blends = _blend(tracer, part, places, 0, lowest, with_slopes)
        for result, found in zip(results, blends, strict=True):
            result.now += (found - result.now) * weight.now
        go_on_if(any_lane(time.now < when))
        time.now, weight.now = -floor(-when), when - time.now
    return [result.now for result in results]


def values(
    tracer: Tracer,
    address: Whole,
    with_clear: Whole,
    states: Whole,
    periodic: Sequence[bool],
    parts: Sequence[Sequence[int]],
    with_gradient: bool,
) -> None:
    """Routine: write `job.findings` and `job.part_values`, and perhaps `job.gradient` and
    `job.clear`, which is 1 where some subsystem has its cushion.

    `parts` lists the states of each subsystem.
    """
    job, numbers = Record(layout.JOB, address), range(len(periodic))
    here = wrapped_states(job, periodic, [load(states, i) for i in numbers])
    located = [_locate(axis_of(job, i), periodic[i], here[i]) for i in numbers]
    outside = sum((abs(place.beyond) for place in located[1:]), abs(located[0].beyond))
    store(job.findings, layout.WITHIN_GRID, -minimum(outside, inf))
    highest: Any = -inf
    active, total, gradient, clear = 0, 0, [0] * len(periodic), tracer.variable(0)
    for k, held in enumerate(parts):
        part, places = Record(layout.PART, job.parts, k), [located[i] for i in held]
        cell = places[-1].below
        for d, place in enumerate(places[:-1], 1):
            cell = cell + place.below * load_real(part.real_strides, d)
        value, *rises = _interpolate(tracer, job, part, places, cell, with_gradient)
        store(job.part_values, k, value)
        slopes = {i: rise * located[i].axis.density for i, rise in zip(held, rises, strict=False)}
        for i in numbers if with_gradient else ():
            gradient[i] = where(value > highest, slopes.get(i, 0), gradient[i])
        active = where(value > highest, k, active)
        highest, total = maximum(value, highest), total + value
        with tracer.only_if(with_clear * part.cushions):
            units = Offsets(cell).octets(part.cushions)
            enough = where(units < layout.NO_CUSHION, job.margin + units * part.cushion_unit, inf)
            clear.now = where(value > enough, 1, clear.now)
    for i in numbers if with_gradient else ():
        store(job.gradient, i, gradient[i])
    store(job.findings, layout.VALUE, highest)
    store(job.findings, layout.ACTIVE, active)
    store(job.findings, layout.SUM_OF_VALUES, total)
    store(job.clear, 0, clear.now)
