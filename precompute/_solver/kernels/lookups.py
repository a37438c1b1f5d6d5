"""Reading and writing a tile of the band in hand: a few rows, and one vector's lanes of each."""

from typing import Any

from safefilter._native import LANES
from safefilter._native.pointers import floats, inlined, ints, record_reader, shifted
from safefilter._native.processor import TILE_ROWS
from safefilter._native.tiles import load_tile, spread_tile, store_tile
from safefilter.precompute._solver.kernels.layout import LOOKUP

lookup_at = record_reader(LOOKUP)


@inlined
def band_offset(lookup: Any, subsystem: Any, worker: Any) -> int:
    """Where `lookup` holds the band's first row."""
    offset, strides = 0, ints(lookup.strides)
    for axis in range(subsystem.outer_count):
        offset += ints(worker.index)[axis] * strides[axis]
    return offset


@inlined
def tile_in(lookup: Any, band: int, r: int, lane: int) -> Any:
    """What `fetch` needs to read the tile that starts `r` rows after the offset `band`."""
    start = shifted(floats(lookup.data), band + r * lookup.row_stride + lane * lookup.varies)
    return start, lookup.row_stride, lookup.varies


@inlined
def fetch(tile: Any, offset: int) -> Any:
    start, stride, varies = tile
    return load_tile(start, offset, stride) if varies else spread_tile(start, offset, stride)


@inlined
def recall(scratch: Any, number: int) -> Any:
    return load_tile(scratch, number * (TILE_ROWS * LANES), LANES)


@inlined
def keep(scratch: Any, number: int, values: Any) -> None:
    store_tile(scratch, number * (TILE_ROWS * LANES), LANES, values)
