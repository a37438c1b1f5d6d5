"""Reading around one row of a subsystem: its stencils and its look-up tables."""

from typing import Any

from safefilter._native import LANES
from safefilter._native.lanes import load, spread, store
from safefilter._native.pointers import floats, inlined, ints, record_reader, shifted
from safefilter.precompute._kernels.layout import GHOSTS, LOOKUP

lookup_at = record_reader(LOOKUP)


@inlined
def lookup_row(lookup: Any, subsystem: Any, worker: Any) -> Any:
    """Where `lookup` holds the worker's current row."""
    offset = 0
    for axis in range(subsystem.outer_count):
        offset += ints(worker.index)[axis] * ints(lookup.strides)[axis]
    return shifted(floats(lookup.data), offset)


@inlined
def fetch(row: Any, offset: int, varies: int, lane: int) -> Any:
    return load(row, offset + lane) if varies else spread(row[offset])


@inlined
def extend_inner_row(subsystem: Any, periodic: int, worker: Any, row: Any) -> None:
    """Copy the row, with ghost nodes that wrap around or continue the edge's slope."""
    copy, last = shifted(floats(worker.inner_row), LANES), subsystem.points - 1
    for lane in range(0, subsystem.width, LANES):
        store(copy, lane, load(row, lane))
    for k in range(1, GHOSTS + 1):
        if periodic:
            copy[-k], copy[last + k] = copy[last + 1 - k], copy[k - 1]
        else:
            copy[-k] = copy[1 - k] + (row[0] - row[1])
            copy[last + k] = copy[last + k - 1] + (row[last] - row[last - 1])


@inlined
def _neighbour(term: Any, width: int, worker: Any, row: Any, step: int) -> Any:
    """The row `step` nodes along an outer axis. Past an edge it is a ghost row."""
    here = ints(worker.index)[term.axis]
    there = here + step
    if 0 <= there < term.points:
        return shifted(row, step * term.stride)
    if term.periodic:
        return shifted(row, (there % term.points - here) * term.stride)
    edge, inwards = (0, term.stride) if there < 0 else (term.points - 1, -term.stride)
    edge_row = shifted(row, (edge - here) * term.stride)
    ghost = shifted(floats(worker.ghost_rows), (step + GHOSTS) * width)
    for lane in range(0, width, LANES):
        outermost = load(edge_row, lane)
        rise = outermost - load(edge_row, lane + inwards)
        store(ghost, lane, outermost + abs(there - edge) * rise)
    return ghost


@inlined
def stencil(term: Any, subsystem: Any, worker: Any, row: Any) -> Any:
    """The seven rows that lie -3 to 3 nodes along the term's axis."""
    if term.axis == subsystem.outer_count:
        centre, stride = shifted(floats(worker.inner_row), LANES), 1
    elif GHOSTS <= ints(worker.index)[term.axis] < term.points - GHOSTS:
        centre, stride = row, term.stride
    else:
        width = subsystem.width
        return (
            _neighbour(term, width, worker, row, -3),
            _neighbour(term, width, worker, row, -2),
            _neighbour(term, width, worker, row, -1),
            row,
            _neighbour(term, width, worker, row, 1),
            _neighbour(term, width, worker, row, 2),
            _neighbour(term, width, worker, row, 3),
        )
    return (
        shifted(centre, -3 * stride),
        shifted(centre, -2 * stride),
        shifted(centre, -stride),
        centre,
        shifted(centre, stride),
        shifted(centre, 2 * stride),
        shifted(centre, 3 * stride),
    )


@inlined
def differences(rows: Any, lane: int) -> Any:
    v0, v1, v2 = load(rows[0], lane), load(rows[1], lane), load(rows[2], lane)
    v3, v4, v5 = load(rows[3], lane), load(rows[4], lane), load(rows[5], lane)
    return v1 - v0, v2 - v1, v3 - v2, v4 - v3, v5 - v4, load(rows[6], lane) - v5


@inlined
def walled(term: Any, subsystem: Any, worker: Any, lane: int, backward: Any, forward: Any) -> Any:
    """Zero the slopes that look out of the grid, so that a missing state cannot push past it."""
    inner = term.axis == subsystem.outer_count
    here = 0 if inner else ints(worker.index)[term.axis]
    length = subsystem.width if inner else term.points
    walls = floats(term.walls)
    return (
        backward * fetch(walls, here, inner, lane),
        forward * fetch(walls, length + here, inner, lane),
    )
