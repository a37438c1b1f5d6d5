"""The end of a stage whose values may rise: for a goal, for time, or for a set at the horizon."""

from typing import Any

from numpy import float32

from safefilter._native.lanes import load, maximum, minimum, store
from safefilter._native.pointers import floats, inlined, ints, kernel, shifted
from safefilter._native.processor import FLOAT_LANES
from safefilter.precompute._solver.kernels.layout import GHOSTS


@inlined
def _raise_to(highest: Any, so_far: Any, before: Any, after: Any, width: int) -> None:
    for lane in range(0, width, FLOAT_LANES):
        sides = maximum(load(before, lane), load(after, lane))
        store(highest, lane, maximum(load(so_far, lane), sides))


@inlined
def _next_node(term: Any, here: int, step: int) -> int:
    """The offset of the next node along an outer axis. Past an edge, the node itself stands in."""
    if 0 <= here + step < term.points:
        return step * term.stride
    return -step * (term.points - 1) * term.stride if term.periodic else 0


@kernel
def note_neighbours(term: Any, subsystem: Any, worker: Any, band: Any, first: bool) -> None:
    """Raise `worker.highest`, `(rows, width)`, to each node's two neighbours along an axis.

    If `first`, it starts from the nodes themselves. Call it just after `find_slopes`, which leaves
    the inner axis's rows in `worker.ghosts`.
    """
    width, last = subsystem.width, term.points - 1
    for r in range(worker.rows):
        row, highest = shifted(band, r * width), shifted(floats(worker.highest), r * width)
        so_far = row if first else highest
        if term.axis == subsystem.outer_count:
            copy = shifted(floats(worker.ghosts), GHOSTS + r * (term.points + 2 * GHOSTS))
            if not term.periodic:
                copy[-1], copy[last + 1] = row[0], row[last]
            _raise_to(highest, so_far, shifted(copy, -1), shifted(copy, 1), width)
        else:
            here = ints(worker.index)[term.axis] + r * (term.axis == subsystem.outer_count - 1)
            before, after = _next_node(term, here, -1), _next_node(term, here, 1)
            _raise_to(highest, so_far, shifted(row, before), shifted(row, after), width)


@kernel
def step_under_ceiling(subsystem: Any, worker: Any, arrays: Any, dt: Any, weight: Any) -> None:
    """`result = min(W + weight * (source + dt * max(H, least_rate) - W), ceiling)`, on the span.

    `arrays` are `W`, the source and the result. If the subsystem is `limited`, the Euler step stops
    at `worker.highest`. Otherwise a high-order slope would overshoot, and a goal would seem to be
    reached through a thin wall.
    """
    own, band, result = arrays
    rate, highest = floats(worker.rate), floats(worker.highest)
    ceiling = shifted(floats(subsystem.ceiling), worker.row * subsystem.width)
    lowest, least_rate = float32(subsystem.lowest), float32(subsystem.least_rate)
    for at in range(0, worker.rows * subsystem.width, FLOAT_LANES):
        start = load(own, at)
        change = load(band, at) - start + dt * maximum(load(rate, at), least_rate)
        if subsystem.limited:
            change = minimum(change, load(highest, at) - start)
        store(result, at, minimum(maximum(lowest, start + weight * change), load(ceiling, at)))
