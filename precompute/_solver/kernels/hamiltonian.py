"""The upwind Hamiltonian of a band: min over missing states, max over controls, min over
disturbances, of the slope times the velocity.

Inputs that act on one axis alone are already folded into two velocities: `rising`, the highest
that the controller can ensure, and `falling`, the lowest. The slopes come doubled, and the sums
here are `RATE_SCALE` times too large, which saves multiplications.
"""

from math import inf
from typing import Any

from numpy import int64

from safefilter._native import LANES
from safefilter._native.lanes import any_lane, maximum, minimum, where
from safefilter._native.pointers import floats, inlined, ints, kernel, record_reader, shifted
from safefilter._native.processor import TILE_ROWS
from safefilter._native.tiles import full_tile, load_tile, store_tile
from safefilter.precompute._solver.kernels.layout import TRACK
from safefilter.precompute._solver.kernels.lookups import fetch, keep, lookup_at, recall, tile_in
from safefilter.precompute._solver.kernels.ranges import admit_pieces

RATE_SCALE = 4

track_at = record_reader(TRACK)


@inlined
def _add_godunov(total: Any, rising: Any, falling: Any, backward: Any, forward: Any) -> Any:
    """Godunov's flux for `rising * max(slope, 0) + falling * min(slope, 0)`."""
    uphill = rising * where(rising > 0, maximum(forward, 0), maximum(backward, 0))
    downhill = falling * where(falling > 0, minimum(forward, 0), minimum(backward, 0))
    return total + 2 * where(abs(uphill) > abs(downhill), uphill, downhill)


@inlined
def _is_even(table: Any) -> bool:
    """Whether all nodes of a tile have the same velocities."""
    return not (table.varies or table.row_stride)


@inlined
def _add_even_godunov(total: Any, velocities: Any, second: int, backward: Any, forward: Any) -> Any:
    """Godunov's flux for an even table, where the signs of its two velocities choose a formula."""
    rising, falling = velocities[0] + velocities[0], velocities[second] + velocities[second]
    if rising > 0:
        if falling > 0:
            return total + rising * maximum(forward, 0) + falling * minimum(forward, 0)
        return total + maximum(rising * maximum(forward, 0), falling * minimum(backward, 0))
    if falling > 0:
        return total + minimum(rising * maximum(backward, 0), falling * minimum(forward, 0))
    return total + rising * maximum(backward, 0) + falling * minimum(backward, 0)


@inlined
def _add_upwind(total: Any, velocity: Any, backward: Any, forward: Any) -> Any:
    """The slope ahead of the velocity is chosen by arithmetic, which is quicker than a mask."""
    return total + velocity * (forward + backward) + abs(velocity) * (forward - backward)


@inlined
def _slopes(track: Any, r: int, lane: int) -> Any:
    at, pitch = r * track.pitch + lane, track.pitch
    return load_tile(floats(track.backward), at, pitch), load_tile(floats(track.forward), at, pitch)


@kernel
def add_lone_term(subsystem: Any, worker: Any, first: bool) -> None:
    """Add to `worker.rate` the first track's term, which shares no input with another."""
    track, rate, width = track_at(worker.tracks, 0), floats(worker.rate), subsystem.width
    table = lookup_at(track.velocities, 0)
    for r in range(0, worker.rows, TILE_ROWS):
        for lane in range(0, width, LANES):
            backward, forward = _slopes(track, r, lane)
            tile = tile_in(table, track.band, r, lane)
            total = full_tile(0) if first else load_tile(rate, r * width + lane, width)
            if table.second and _is_even(table):
                total = _add_even_godunov(total, tile[0], table.second, backward, forward)
            elif table.second:
                rising, falling = fetch(tile, 0), fetch(tile, table.second)
                total = _add_godunov(total, rising, falling, backward, forward)
            else:
                total = _add_upwind(total, fetch(tile, 0), backward, forward)
            store_tile(rate, r * width + lane, width, total)


@inlined
def _so_far(sums: Any, case: int, first: bool) -> Any:
    return full_tile(0) if first else recall(sums, case)


@inlined
def _add_shared_term(
    track: Any, case_count: int, first: bool, subsystem: Any, worker: Any, r: int, lane: int
) -> None:
    """Add a term to `worker.sums`, which holds a tile's sum for each case of its group."""
    table, sums, width = lookup_at(track.velocities, 0), floats(worker.sums), subsystem.width
    tile, cases, second = tile_in(table, track.band, r, lane), ints(table.cases), table.second
    backward, forward = _slopes(track, r, lane)
    if not second:
        for case in range(case_count):
            velocity = fetch(tile, cases[case])
            keep(sums, case, _add_upwind(_so_far(sums, case, first), velocity, backward, forward))
        return
    if _is_even(table):
        for case in range(case_count):
            total, velocities = _so_far(sums, case, first), shifted(tile[0], cases[case])
            keep(sums, case, _add_even_godunov(total, velocities, second, backward, forward))
        return
    spare_rows = max(r + TILE_ROWS - worker.rows, 0)
    flat = load_tile(floats(subsystem.flat), spare_rows * width + lane, width)
    if any_lane(minimum(maximum(backward, forward), -minimum(backward, forward)) > flat):
        for case in range(case_count):
            rising, falling = fetch(tile, cases[case]), fetch(tile, cases[case] + second)
            total = _so_far(sums, case, first)
            keep(sums, case, _add_godunov(total, rising, falling, backward, forward))
    else:  # with no ridge or valley, the slope's sign picks one velocity
        for case in range(case_count):
            rising, falling = fetch(tile, cases[case]), fetch(tile, cases[case] + second)
            velocity = where(forward + backward > 0, rising, falling)
            keep(sums, case, _add_upwind(_so_far(sums, case, first), velocity, backward, forward))


@inlined
def _max_min(sums: Any, first: int, controls: int, disturbances: int) -> Any:
    over_controls = full_tile(-inf)
    for _ in range(controls):
        over_disturbances = recall(sums, first)
        for case in range(first + 1, first + disturbances):
            over_disturbances = minimum(recall(sums, case), over_disturbances)
        over_controls, first = maximum(over_disturbances, over_controls), first + disturbances
    return over_controls


@kernel
def add_game_value(
    plan: Any, group: Any, subsystem: Any, worker: Any, own: Any, first: bool
) -> None:
    """Add to `worker.rate` the min-max-min of the sum of the tracks' terms."""
    sums, rate, floors = floats(worker.sums), floats(worker.rate), floats(worker.floors)
    pieces, controls, disturbances = group.pieces, group.controls, group.disturbances
    width, choices = subsystem.width, controls * disturbances
    for r in range(0, worker.rows, TILE_ROWS):
        for lane in range(0, width, LANES):
            for t in range(group.term_count):
                track = track_at(worker.tracks, t)
                _add_shared_term(track, pieces * choices, t == 0, subsystem, worker, r, lane)
            if pieces == 1:
                value = _max_min(sums, int64(0), controls, disturbances)
            else:
                level = admit_pieces(plan, group, subsystem, worker, own, r, lane)
                value = full_tile(inf)
                for piece in range(pieces):
                    lower = minimum(_max_min(sums, piece * choices, controls, disturbances), value)
                    value = where(recall(floors, piece) <= level, lower, value)
            if not first:
                value = load_tile(rate, r * width + lane, width) + value
            store_tile(rate, r * width + lane, width, value)
