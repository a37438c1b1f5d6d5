"""Algorithm 1, line 6: find the range of the missing states.

The range is the set of pieces on which every chained neighbour comes down to the node's level.
It is held for one time step.
"""

from math import inf
from typing import Any

from numpy import float32

from safefilter._native import LANES
from safefilter._native.lanes import maximum, minimum, where
from safefilter._native.pointers import floats, inlined, ints, kernel
from safefilter._native.processor import TILE_ROWS
from safefilter._native.tiles import full_tile, load_tile, store_tile
from safefilter.precompute._solver.kernels.lookups import (
    band_offset,
    fetch,
    keep,
    lookup_at,
    recall,
    tile_in,
)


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
    floors, lowest, pieces = floats(worker.floors), full_tile(-inf), group.pieces
    if group.floor_count == 0:
        for piece in range(pieces):
            keep(floors, piece, lowest)
    for neighbour in range(group.floor_count):
        lookup = lookup_at(group.floors, neighbour)
        tile = tile_in(lookup, band_offset(lookup, subsystem, worker), r, lane)
        lowest, cases = full_tile(inf), ints(lookup.cases)
        for piece in range(pieces):
            floor = fetch(tile, cases[piece])
            if neighbour:
                floor = maximum(floor, recall(floors, piece))
            keep(floors, piece, floor)
            lowest = minimum(floor, lowest)
    width = subsystem.width
    level = load_tile(own, r * width + lane, width) if plan.own_level else full_tile(0)
    # An empty range would freeze the node, so the neighbours' lowest level always counts.
    return maximum(level, lowest) + plan.level_slack


@kernel
def narrow_velocities(
    plan: Any, group: Any, term: Any, subsystem: Any, worker: Any, own: Any
) -> None:
    """For a term that shares no input: its worst velocities over each node's range."""
    table, narrowed = lookup_at(term.velocities, 0), lookup_at(term.narrowed, 0)
    source, target = band_offset(table, subsystem, worker), band_offset(narrowed, subsystem, worker)
    cases, second, floors = ints(table.cases), table.second, floats(worker.floors)
    for r in range(0, worker.rows, TILE_ROWS):
        for lane in range(0, subsystem.width, LANES):
            level = admit_pieces(plan, group, subsystem, worker, own, r, lane)
            tile, rising, falling = tile_in(table, source, r, lane), full_tile(inf), full_tile(-inf)
            for piece in range(group.pieces):
                admitted = recall(floors, piece) <= level
                slower = minimum(fetch(tile, cases[piece]), rising)
                faster = maximum(fetch(tile, cases[piece] + second), falling)
                rising, falling = where(admitted, slower, rising), where(admitted, faster, falling)
            result, stride, _ = tile_in(narrowed, target, r, lane)
            store_tile(result, 0, stride, rising)
            store_tile(result, narrowed.second, stride, falling)
