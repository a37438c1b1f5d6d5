"""Reading around a band of rows: its stencils and its look-up tables."""

from typing import Any

from safefilter._native import LANES
from safefilter._native.lanes import load, spread, store
from safefilter._native.pointers import (
    distance,
    floats,
    inlined,
    ints,
    kernel,
    record_reader,
    shifted,
)
from safefilter.precompute._kernels.layout import GHOSTS, LOOKUP

lookup_at = record_reader(LOOKUP)


@inlined
def lookup_band(lookup: Any, subsystem: Any, worker: Any) -> Any:
    """Where `lookup` holds the band's first row, and the way from each row to the next."""
    offset, strides = 0, ints(lookup.strides)
    for axis in range(subsystem.outer_count):
        offset += ints(worker.index)[axis] * strides[axis]
    return shifted(floats(lookup.data), offset), strides[subsystem.outer_count - 1]


@inlined
def fetch(row: Any, offset: int, varies: int, lane: int) -> Any:
    return load(row, offset + lane) if varies else spread(row[offset])


@kernel
def extend_rows(subsystem: Any, worker: Any, band: Any) -> None:
    """Copy the rows apart, with ghost nodes that wrap around or continue the edge's slope."""
    width, last, periodic = subsystem.width, subsystem.points - 1, subsystem.periodic
    for r in range(worker.rows):
        row = shifted(band, r * width)
        copy = shifted(floats(worker.extended), LANES + r * (width + LANES))
        for lane in range(0, width, LANES):
            store(copy, lane, load(row, lane))
        if periodic:
            for k in range(1, GHOSTS + 1):
                copy[-k], copy[last + k] = copy[last + 1 - k], copy[k - 1]
        else:
            start, end = row[0], row[last]
            before, after = start - row[1], end - row[last - 1]
            copy[-1], copy[-2], copy[-3] = (
                start + before,
                start + (before + before),
                start + (before + before + before),
            )
            copy[last + 1], copy[last + 2], copy[last + 3] = (
                end + after,
                end + (after + after),
                end + (after + after + after),
            )


@kernel
def _neighbour(term: Any, here: int, step: int, source: Any, size: int, ghost: Any) -> Any:
    """The `size` values `step` nodes along an outer axis. Past an edge they are put in `ghost`."""
    there = here + step
    if 0 <= there < term.points:
        return shifted(source, step * term.stride)
    if term.periodic:
        return shifted(source, (there % term.points - here) * term.stride)
    edge, inwards = (0, term.stride) if there < 0 else (term.points - 1, -term.stride)
    outermost, reach = shifted(source, (edge - here) * term.stride), abs(there - edge)
    for at in range(0, size, LANES):
        value = load(outermost, at)
        store(ghost, at, value + reach * (value - load(outermost, at + inwards)))
    return ghost


@kernel
def place_stencil(term: Any, subsystem: Any, worker: Any, band: Any) -> int:
    """Put in `worker.stencil` the bands -3 to 3 nodes along the term's axis, as offsets from
    `band`. Return the way from each of their rows to the next.
    """
    offsets, ghosts, width = ints(worker.stencil), floats(worker.ghosts), subsystem.width
    centre, stride, pitch, rows = band, term.stride, width, worker.rows
    if term.axis == subsystem.outer_count:
        centre, pitch = shifted(floats(worker.extended), LANES), width + LANES
    else:
        here, across_rows = ints(worker.index)[term.axis], term.axis == subsystem.outer_count - 1
        if here < GHOSTS or here + (rows if across_rows else 1) + GHOSTS > term.points:
            if not across_rows:
                for k in range(2 * GHOSTS + 1):
                    ghost = shifted(ghosts, k * rows * width)
                    found = _neighbour(term, here, k - GHOSTS, band, rows * width, ghost)
                    offsets[k] = distance(band, found)
                return pitch
            centre = shifted(ghosts, GHOSTS * width)
            for r in range(-GHOSTS, rows + GHOSTS):
                ghost = shifted(centre, r * width)
                found = _neighbour(term, here, r, band, width, ghost)
                for lane in range(0, width, LANES):
                    store(ghost, lane, load(found, lane))
    for k in range(2 * GHOSTS + 1):
        offsets[k] = distance(band, centre) + (k - GHOSTS) * stride
    return pitch


@inlined
def stencil(worker: Any, band: Any) -> Any:
    at = ints(worker.stencil)
    return (
        shifted(band, at[0]),
        shifted(band, at[1]),
        shifted(band, at[2]),
        shifted(band, at[3]),
        shifted(band, at[4]),
        shifted(band, at[5]),
        shifted(band, at[6]),
    )


@inlined
def differences(bands: Any, at: int) -> Any:
    v0, v1, v2 = load(bands[0], at), load(bands[1], at), load(bands[2], at)
    v3, v4, v5 = load(bands[3], at), load(bands[4], at), load(bands[5], at)
    return v1 - v0, v2 - v1, v3 - v2, v4 - v3, v5 - v4, load(bands[6], at) - v5


@inlined
def walled(term: Any, subsystem: Any, worker: Any, r: int, lane: int, slopes: Any) -> Any:
    """Zero the slopes that look out of the grid, so that a missing state cannot push past it."""
    inner, walls = term.axis == subsystem.outer_count, floats(term.walls)
    here = 0 if inner else ints(worker.index)[term.axis]
    here += r if term.axis == subsystem.outer_count - 1 else 0
    length = subsystem.width if inner else term.points
    return (
        slopes[0] * fetch(walls, here, inner, lane),
        slopes[1] * fetch(walls, length + here, inner, lane),
    )
