"""Ghost nodes past the grid's edges, which wrap around or continue the edge's slope."""

from typing import Any

from safefilter._native.lanes import load, store
from safefilter._native.pointers import inlined, kernel, shifted
from safefilter._native.processor import FLOAT_LANES
from safefilter.precompute._solver.kernels.layout import GHOSTS


@kernel
def extend_rows(term: Any, row: Any, width: int, rows: int, copy: Any) -> None:
    """Copy `rows` rows of the inner axis end to end, with ghost nodes on both sides of each.

    `row` is `(rows, width)`, and `copy` is `(rows, points + 2 * GHOSTS)`, entered at its first real
    node. Off a periodic axis, `W[-k] = W[0] + k * (W[0] - W[1])`, and likewise at the far end.
    """
    last, periodic = term.points - 1, term.periodic
    for _ in range(rows):
        for lane in range(0, width, FLOAT_LANES):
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
        row, copy = shifted(row, width), shifted(copy, last + 1 + 2 * GHOSTS)


@inlined
def neighbour(term: Any, here: int, step: int, source: Any, size: int, ghost: Any) -> Any:
    """A pointer to the `size` values that lie `step` nodes from `source` along an outer axis.

    `source` is at node `here` of that axis. Past an edge the values are extrapolated into `ghost`.
    """
    there = here + step
    if 0 <= there < term.points:
        return shifted(source, step * term.stride)
    if term.periodic:
        return shifted(source, (there % term.points - here) * term.stride)
    edge, inwards = (0, term.stride) if there < 0 else (term.points - 1, -term.stride)
    outermost, reach = shifted(source, (edge - here) * term.stride), abs(there - edge)
    for at in range(0, size, FLOAT_LANES):
        value = load(outermost, at)
        store(ghost, at, value + reach * (value - load(outermost, at + inwards)))
    return ghost
