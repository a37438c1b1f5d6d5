"""Algorithm 1, line 6: find the range of the missing states.

The range is the set of pieces on which every chained neighbour comes down to the node's level.
It is held for one time step.
"""

from math import inf
from typing import Any

from numpy import float32

from safefilter._native import LANES
from safefilter._native.lanes import load, maximum, minimum, spread, store, where
from safefilter._native.pointers import floats, inlined, ints, kernel, shifted
from safefilter.precompute._kernels.bands import fetch, lookup_at, lookup_band


@kernel
def project_neighbour(projection: Any, first: int, last: int) -> None:
    """A neighbour's least value on each piece, at each node of the states that are shared."""
    source, corners, others = (
        floats(projection.source),
        ints(projection.corners),
        ints(projection.others),
    )
    corner_count, other_count = projection.corner_count, projection.other_count
    for entry in range(first, last):
        least = float32(inf)
        for other in range(other_count):
            for corner in range(entry * corner_count, (entry + 1) * corner_count):
                value = source[corners[corner] + others[other]]
                least = value if value < least else least
        floats(projection.target)[ints(projection.targets)[entry]] = least


@inlined
def admit_pieces(
    plan: Any, group: Any, subsystem: Any, worker: Any, own: Any, r: int, lane: int
) -> Any:
    """Fill `worker.floors`, and return the level at or below which a piece's floor admits it."""
    floors, lowest, pieces = floats(worker.floors), spread(float32(-inf)), group.pieces
    if group.floor_count == 0:
        for piece in range(pieces):
            store(floors, piece * LANES, lowest)
    for neighbour in range(group.floor_count):
        lookup = lookup_at(group.floors, neighbour)
        band, row_stride = lookup_band(lookup, subsystem, worker)
        row, cases, varies = shifted(band, r * row_stride), ints(lookup.cases), lookup.varies
        lowest = spread(float32(inf))
        for piece in range(pieces):
            floor = fetch(row, cases[piece], varies, lane)
            if neighbour:
                floor = maximum(floor, load(floors, piece * LANES))
            store(floors, piece * LANES, floor)
            lowest = minimum(floor, lowest)
    level = load(own, r * subsystem.width + lane) if plan.own_level else spread(float32(0))
    # An empty range would freeze the node, so the neighbours' lowest level always counts.
    return maximum(level, lowest) + plan.level_slack


@kernel
def narrow_velocities(
    plan: Any, group: Any, term: Any, subsystem: Any, worker: Any, own: Any
) -> None:
    """For a term that shares no input: its worst velocities over each node's range."""
    table, narrowed = lookup_at(term.velocities, 0), lookup_at(term.narrowed, 0)
    row, row_stride = lookup_band(table, subsystem, worker)
    result, result_stride = lookup_band(narrowed, subsystem, worker)
    cases, varies, second = ints(table.cases), table.varies, table.second
    floors, pieces = floats(worker.floors), group.pieces
    for r in range(worker.rows):
        for lane in range(0, subsystem.width, LANES):
            level = admit_pieces(plan, group, subsystem, worker, own, r, lane)
            rising, falling = spread(float32(inf)), spread(float32(-inf))
            for piece in range(pieces):
                admitted = load(floors, piece * LANES) <= level
                slower = minimum(fetch(row, cases[piece], varies, lane), rising)
                faster = maximum(fetch(row, cases[piece] + second, varies, lane), falling)
                rising, falling = where(admitted, slower, rising), where(admitted, faster, falling)
            store(result, lane, rising)
            store(result, lane + narrowed.second, falling)
        row, result = shifted(row, row_stride), shifted(result, result_stride)
