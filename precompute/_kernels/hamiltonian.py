"""The upwind Hamiltonian of one row: min over missing states, max over controls, min over
disturbances, of the slope times the velocity.

Inputs that act on one axis alone are already folded into two velocities: `rising`, the highest
that the controller can ensure, and `falling`, the lowest.
"""

from math import inf
from typing import Any

from numpy import float32

from safefilter._native import LANES
from safefilter._native.lanes import any_lane, load, maximum, minimum, spread, store, where
from safefilter._native.pointers import floats, inlined, ints, shifted
from safefilter.precompute._kernels.ranges import admit_pieces
from safefilter.precompute._kernels.rows import (
    differences,
    fetch,
    lookup_at,
    lookup_row,
    stencil,
    walled,
)
from safefilter.precompute._kernels.slopes import backward_slope, both_slopes


@inlined
def godunov(rising: Any, falling: Any, backward: Any, forward: Any) -> Any:
    """Godunov's flux for `rising * max(slope, 0) + falling * min(slope, 0)`."""
    uphill = rising * where(rising > 0, maximum(forward, 0), maximum(backward, 0))
    downhill = falling * where(falling > 0, minimum(forward, 0), minimum(backward, 0))
    return where(abs(uphill) > abs(downhill), uphill, downhill)


@inlined
def add_lone_term(order: int, term: Any, subsystem: Any, worker: Any, row: Any) -> None:
    """Add to `worker.rate` a term that shares no input with another."""
    table = lookup_at(term.narrowed or term.velocities, 0)
    velocities, varies, second = lookup_row(table, subsystem, worker), table.varies, table.second
    rows, rate, walls = stencil(term, subsystem, worker, row), floats(worker.rate), term.walls
    for lane in range(0, subsystem.width, LANES):
        rising = fetch(velocities, 0, varies, lane)
        falling = fetch(velocities, second, varies, lane)
        d0, d1, d2, d3, d4, d5 = differences(rows, lane)
        if walls or any_lane(rising * falling < 0):
            backward, forward = both_slopes(order, d0, d1, d2, d3, d4, d5)
            if walls:
                backward, forward = walled(term, subsystem, worker, lane, backward, forward)
            share = godunov(rising, falling, backward, forward)
        else:  # each lane's direction is known, so one side will do
            ahead = rising + falling > 0
            slope = backward_slope(
                order,
                where(ahead, d5, d0),
                where(ahead, d4, d1),
                where(ahead, d3, d2),
                where(ahead, d2, d3),
                where(ahead, d1, d4),
            )
            share = slope * where(slope > 0, rising, falling)
        store(rate, lane, load(rate, lane) + share)


@inlined
def add_shared_term(
    order: int, term: Any, case_count: int, subsystem: Any, worker: Any, row: Any
) -> None:
    """Add a term to `worker.sums`, which holds each vector's sum for each case of its group."""
    table = lookup_at(term.velocities, 0)
    velocities, varies, second = lookup_row(table, subsystem, worker), table.varies, table.second
    rows, cases = stencil(term, subsystem, worker, row), ints(table.cases)
    for lane in range(0, subsystem.width, LANES):
        d0, d1, d2, d3, d4, d5 = differences(rows, lane)
        backward, forward = both_slopes(order, d0, d1, d2, d3, d4, d5)
        if term.walls:
            backward, forward = walled(term, subsystem, worker, lane, backward, forward)
        sums = shifted(floats(worker.sums), lane * case_count)
        for case in range(case_count):
            rising = fetch(velocities, cases[case], varies, lane)
            if second:
                falling = fetch(velocities, cases[case] + second, varies, lane)
                share = godunov(rising, falling, backward, forward)
            else:
                share = rising * where(rising > 0, forward, backward)
            store(sums, case * LANES, load(sums, case * LANES) + share)


@inlined
def add_game_value(plan: Any, group: Any, subsystem: Any, worker: Any, own: Any) -> None:
    """Add the min-max-min of `worker.sums` to `worker.rate`, and clear the sums."""
    sums, rate, position = floats(worker.sums), floats(worker.rate), 0
    pieces, controls, disturbances = group.pieces, group.controls, group.disturbances
    zero, infinity = spread(float32(0)), spread(float32(inf))
    for lane in range(0, subsystem.width, LANES):
        level = admit_pieces(plan, group, subsystem, worker, own, lane) if pieces > 1 else zero
        over_pieces = infinity
        for piece in range(pieces):
            over_controls = -infinity
            for _ in range(controls):
                over_disturbances = infinity
                for _ in range(disturbances):
                    over_disturbances = minimum(load(sums, position), over_disturbances)
                    store(sums, position, zero)
                    position += LANES
                over_controls = maximum(over_disturbances, over_controls)
            if pieces > 1:
                admitted = load(floats(worker.floors), piece * LANES) <= level
                over_controls = where(admitted, over_controls, infinity)
            over_pieces = minimum(over_controls, over_pieces)
        store(rate, lane, load(rate, lane) + over_pieces)
