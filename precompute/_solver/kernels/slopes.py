"""Twice a band's backward and forward slopes along one axis, found face by face.

Face `k` lies between the nodes `k` and `k + 1`. Each is crossed once, whatever the axis.
"""

from typing import Any

from numpy import float32, int64

from safefilter._native import LANES
from safefilter._native.lanes import load, spread, store
from safefilter._native.pointers import address, floats, inlined, ints, kernel, prefetch, shifted
from safefilter.precompute._solver.kernels.ghosts import extend_rows, neighbour
from safefilter.precompute._solver.kernels.layout import GHOSTS
from safefilter.precompute._solver.kernels.weno import doubled_slopes, roughness


@inlined
def _face(nodes: Any, at: int) -> Any:
    v0, v1, v2 = load(nodes[0], at), load(nodes[1], at), load(nodes[2], at)
    v3, v4, v5 = load(nodes[3], at), load(nodes[4], at), load(nodes[5], at)
    d0, d1, d2, d3, d4 = v1 - v0, v2 - v1, v3 - v2, v4 - v3, v5 - v4
    s0, s1, s2, s3 = d1 - d0, d2 - d1, d3 - d2, d4 - d3
    t0, t1, t2 = s1 - s0, s2 - s1, s3 - s2
    rough = roughness(s0, s1)[0], roughness(s1, s2)[1], roughness(s2, s3)[2]
    return d1, d2, d3, t1, (t1 - t0, t2 - t1), rough


@kernel
def _cross_faces(
    order: int, stencil: Any, size: int, forward: Any, backward: Any, displaced: Any
) -> None:
    """`stencil` holds the addresses of the six nodes around the first of `size` faces.

    What `backward` held goes to `displaced`, unless they are one.
    """
    nodes = (
        floats(stencil[0]),
        floats(stencil[1]),
        floats(stencil[2]),
        floats(stencil[3]),
        floats(stencil[4]),
        floats(stencil[5]),
    )
    moving, face = address(backward) != address(displaced), _face(nodes, int64(0))
    for at in range(0, size, LANES):
        # Starting on the next vector gives the processor work while this one's divisions finish.
        slopes = doubled_slopes(order, face)
        face = _face(nodes, at + LANES if at + LANES < size else at)
        if moving:
            store(displaced, at, load(backward, at))
        store(forward, at, slopes[0])
        store(backward, at, slopes[1])


@inlined
def _clear(slopes: Any, size: int) -> None:
    for at in range(0, size, LANES):
        store(slopes, at, spread(float32(0)))


@inlined
def _along_rows(order: int, term: Any, subsystem: Any, worker: Any, band: Any, slopes: Any) -> int:
    """The rows are copied end to end, with their ghosts, and crossed as one."""
    backward, forward = slopes
    pitch, copy = term.points + 2 * GHOSTS, floats(worker.ghosts)
    extend_rows(term, band, subsystem.width, worker.rows, shifted(copy, GHOSTS))
    stencil = ints(worker.stencil)
    for k in range(2 * GHOSTS):
        stencil[k] = address(shifted(copy, k))
    size = worker.rows * pitch - 2 * GHOSTS + 1
    _cross_faces(order, stencil, size, shifted(forward, -1), backward, backward)
    for r in range(worker.rows if term.walled else 0):
        backward[r * pitch] = forward[r * pitch + term.points - 1] = 0
    return pitch


@kernel
def _across_rows(order: int, term: Any, worker: Any, band: Any, slopes: Any) -> None:
    """Each face takes over most of its terms from the one before, so it reads one new row."""
    backward, forward = slopes
    here, width, rows = ints(worker.index)[term.axis], term.stride, worker.rows
    result = floats(worker.result)
    for lane in range(0, width, LANES):
        column, ghost = shifted(band, lane), floats(worker.ghosts)
        # `first` and `middle` are roughnesses, found two faces and one face before they are used.
        v4 = d1 = d2 = d3 = s2 = t1 = change = first = next_first = middle = spread(float32(0))
        for row in range(-GHOSTS, rows + GHOSTS):
            v5 = load(neighbour(term, here, row, column, LANES, ghost), 0)
            d4 = v5 - v4
            s3 = d4 - d3
            t2, rough = s3 - s2, roughness(s2, s3)
            if row >= GHOSTS - 1:
                # Another thread may hold the line, and here there is work to hide the wait.
                prefetch(result, (row - GHOSTS) * width + lane)
                face = d1, d2, d3, t1, (change, t2 - t1), (first, middle, rough[2])
                ahead, behind = doubled_slopes(order, face)
                store(forward, (row - GHOSTS) * width + lane, ahead)
                store(backward, (row - GHOSTS + 1) * width + lane, behind)
            v4, d1, d2, d3, s2, t1, change = v5, d2, d3, d4, s3, t2, t2 - t1
            first, next_first, middle = next_first, rough[0], rough[1]
    if term.walled and here == 0:
        _clear(backward, width)
    if term.walled and here + rows == term.points:
        _clear(shifted(forward, (rows - 1) * width), width)


@inlined
def _between_bands(
    order: int, term: Any, subsystem: Any, worker: Any, band: Any, slopes: Any
) -> None:
    """The backward slopes were left by the band before along the axis, if this worker took it."""
    backward, forward = slopes
    here, size = ints(worker.index)[term.axis], worker.rows * subsystem.width
    start, stencil = worker.row * subsystem.width, ints(worker.stencil)
    carried = shifted(floats(worker.carried), term.carried + start % term.stride)
    at_hand = here > 0 and start - term.stride >= worker.first_row * subsystem.width
    for face in range(0 if at_hand else -1, 1):
        for k in range(2 * GHOSTS):
            ghost = shifted(floats(worker.ghosts), k * size)
            stencil[k] = address(neighbour(term, here, face + k + 1 - GHOSTS, band, size, ghost))
        _cross_faces(order, stencil, size, forward, carried, backward)
    if term.walled and here == 0:
        _clear(backward, size)
    if term.walled and here == term.points - 1:
        _clear(forward, size)


@kernel
def find_slopes(order: int, term: Any, subsystem: Any, worker: Any, band: Any, slopes: Any) -> int:
    """Fill the backward and forward `slopes`. Return the way from each row to the next.

    On a walled axis, those that look out of the grid are 0, so that nothing can push past it.
    """
    if term.axis == subsystem.outer_count:
        return _along_rows(order, term, subsystem, worker, band, slopes)
    if term.axis == subsystem.outer_count - 1:
        _across_rows(order, term, worker, band, slopes)
    else:
        _between_bands(order, term, subsystem, worker, band, slopes)
    return subsystem.width
