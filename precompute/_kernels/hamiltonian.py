"""The upwind Hamiltonian of a band: min over missing states, max over controls, min over
disturbances, of the slope times the velocity.

Inputs that act on one axis alone are already folded into two velocities: `rising`, the highest
that the controller can ensure, and `falling`, the lowest.
"""

from math import inf
from typing import Any

from numpy import float32

from safefilter._native import LANES
from safefilter._native.lanes import any_lane, load, maximum, minimum, spread, store, where
from safefilter._native.pointers import floats, inlined, ints, kernel, shifted
from safefilter.precompute._kernels.bands import (
    differences,
    fetch,
    lookup_at,
    lookup_band,
    place_stencil,
    stencil,
    walled,
)
from safefilter.precompute._kernels.ranges import admit_pieces
from safefilter.precompute._kernels.slopes import backward_slope, both_slopes

_FLAT = 1e-5  # a slope that is only rounding


@inlined
def godunov(rising: Any, falling: Any, backward: Any, forward: Any) -> Any:
    """Godunov's flux for `rising * max(slope, 0) + falling * min(slope, 0)`."""
    uphill = rising * where(rising > 0, maximum(forward, 0), maximum(backward, 0))
    downhill = falling * where(falling > 0, minimum(forward, 0), minimum(backward, 0))
    return where(abs(uphill) > abs(downhill), uphill, downhill)


@kernel
def add_lone_term(order: int, term: Any, subsystem: Any, worker: Any, band: Any) -> None:
    """Add to `worker.rate` a term that shares no input with another."""
    table = lookup_at(term.narrowed or term.velocities, 0)
    velocities, row_stride = lookup_band(table, subsystem, worker)
    varies, second, walls, width = table.varies, table.second, term.walls, subsystem.width
    pitch = place_stencil(term, subsystem, worker, band)
    bands, rate = stencil(worker, band), floats(worker.rate)
    for r in range(worker.rows):
        for lane in range(0, width, LANES):
            rising = fetch(velocities, 0, varies, lane)
            falling = fetch(velocities, second, varies, lane)
            d0, d1, d2, d3, d4, d5 = differences(bands, r * pitch + lane)
            if walls or any_lane(rising * falling < 0):
                slopes = both_slopes(order, d0, d1, d2, d3, d4, d5)
                if walls:
                    slopes = walled(term, subsystem, worker, r, lane, slopes)
                share = godunov(rising, falling, slopes[0], slopes[1])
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
        velocities, rate = shifted(velocities, row_stride), shifted(rate, width)


@inlined
def _accumulate(sums: Any, case: int, first: bool, share: Any) -> None:
    store(sums, case * LANES, share if first else load(sums, case * LANES) + share)


@kernel
def add_shared_term(
    order: int, term: Any, case_count: int, first: bool, subsystem: Any, worker: Any, band: Any
) -> None:
    """Add a term to `worker.sums`, which holds each vector's sum for each case of its group."""
    table = lookup_at(term.velocities, 0)
    velocities, row_stride = lookup_band(table, subsystem, worker)
    varies, second, walls, width = table.varies, table.second, term.walls, subsystem.width
    pitch = place_stencil(term, subsystem, worker, band)
    bands, cases, sums = stencil(worker, band), ints(table.cases), floats(worker.sums)
    for r in range(worker.rows):
        for lane in range(0, width, LANES):
            d0, d1, d2, d3, d4, d5 = differences(bands, r * pitch + lane)
            slopes = both_slopes(order, d0, d1, d2, d3, d4, d5)
            if walls:
                slopes = walled(term, subsystem, worker, r, lane, slopes)
            backward, forward = slopes
            if second and any_lane(
                minimum(maximum(backward, forward), -minimum(backward, forward)) > _FLAT
            ):
                for case in range(case_count):
                    rising = fetch(velocities, cases[case], varies, lane)
                    falling = fetch(velocities, cases[case] + second, varies, lane)
                    _accumulate(sums, case, first, godunov(rising, falling, backward, forward))
            else:  # with no ridge or valley, the slope's sign picks one velocity
                mean, half_jump = 0.5 * (forward + backward), 0.5 * (forward - backward)
                for case in range(case_count):
                    velocity = fetch(velocities, cases[case], varies, lane)
                    if second:
                        falling = fetch(velocities, cases[case] + second, varies, lane)
                        velocity = where(mean > 0, velocity, falling)
                    _accumulate(sums, case, first, velocity * mean + abs(velocity) * half_jump)
            sums = shifted(sums, case_count * LANES)
        velocities = shifted(velocities, row_stride)


@inlined
def _max_min(sums: Any, controls: int, disturbances: int) -> Any:
    if controls * disturbances == 1:
        return load(sums, 0)
    over_controls = spread(float32(-inf))
    for control in range(controls):
        over_disturbances = load(sums, control * disturbances * LANES)
        for case in range(control * disturbances + 1, (control + 1) * disturbances):
            over_disturbances = minimum(load(sums, case * LANES), over_disturbances)
        over_controls = maximum(over_disturbances, over_controls)
    return over_controls


@kernel
def add_game_value(plan: Any, group: Any, subsystem: Any, worker: Any, own: Any) -> None:
    """Add the min-max-min of `worker.sums` to `worker.rate`."""
    sums, rate, floors = floats(worker.sums), floats(worker.rate), floats(worker.floors)
    pieces, controls, disturbances = group.pieces, group.controls, group.disturbances
    level = infinity = spread(float32(inf))
    width = subsystem.width
    for r in range(worker.rows):
        for lane in range(0, width, LANES):
            if pieces > 1:
                level = admit_pieces(plan, group, subsystem, worker, own, r, lane)
            over_pieces = infinity
            for piece in range(pieces):
                over_controls = _max_min(sums, controls, disturbances)
                sums = shifted(sums, controls * disturbances * LANES)
                if pieces > 1:
                    admitted = load(floors, piece * LANES) <= level
                    over_controls = where(admitted, over_controls, infinity)
                over_pieces = minimum(over_controls, over_pieces)
            store(rate, lane, load(rate, lane) + over_pieces)
        rate = shifted(rate, width)
