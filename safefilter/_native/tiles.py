"""Tiles for Numba kernels: `TILE_ROWS` rows of `FLOAT_LANES` floats, held as one long vector.

A loop over tiles pays for its counters and branches once for all the rows, and the processor can
overlap their arithmetic.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from safefilter._native.lanes import Lanes, vector_address
from safefilter._native.processor import FLOAT_LANES, TILE_ROWS
from safefilter._native.traced import pick, splat

_TILE = Lanes(types.float32, TILE_ROWS * FLOAT_LANES)
_FLOAT = ir.FloatType()


def _joined(builder: Any, rows: list) -> Any:
    while len(rows) > 1:
        pairs = zip(rows[::2], rows[1::2], strict=True)
        rows = [pick(builder, a, b, range(2 * a.type.count)) for a, b in pairs]
    return rows[0]


def _row_starts(builder: Any, pointer: Any, offset: Any, stride: Any) -> list:
    starts = [builder.gep(pointer, [offset])]
    while len(starts) < TILE_ROWS:
        starts.append(builder.gep(starts[-1], [stride]))
    return starts


def _vector(builder: Any, start: Any) -> Any:
    return vector_address(builder, start, ir.IntType(64)(0), _FLOAT)


@intrinsic
def load_tile(_: Any, pointer: Any, offset: Any, stride: Any) -> Any:
    """The lanes at `pointer[offset]`, and those at each `stride` further on."""

    def build(_: Any, builder: Any, __: Any, args: Any) -> Any:
        starts = _row_starts(builder, *args)
        return _joined(builder, [builder.load(_vector(builder, s), align=4) for s in starts])

    return _TILE(pointer, types.int64, types.int64), build


@intrinsic
def spread_tile(_: Any, pointer: Any, offset: Any, stride: Any) -> Any:
    """As `load_tile`, but one number fills each row."""

    def build(_: Any, builder: Any, __: Any, args: Any) -> Any:
        starts = _row_starts(builder, *args)
        return _joined(
            builder, [splat(builder, builder.load(start), FLOAT_LANES) for start in starts]
        )

    return _TILE(pointer, types.int64, types.int64), build


@intrinsic
def full_tile(_: Any, number: Any) -> Any:
    """A tile with `number` in every lane."""
    return _TILE(types.float32), lambda _, builder, __, args: splat(builder, args[0], _TILE.count)


@intrinsic
def store_tile(_: Any, pointer: Any, offset: Any, stride: Any, tile: Any) -> Any:
    """Write a tile's rows, `stride` apart. With a `stride` of 0, only the first row is kept."""

    def build(context: Any, builder: Any, __: Any, args: Any) -> Any:
        for k, start in reversed(list(enumerate(_row_starts(builder, *args[:3])))):
            row = pick(builder, args[3], args[3], range(k * FLOAT_LANES, (k + 1) * FLOAT_LANES))
            builder.store(row, _vector(builder, start), align=4)
        return context.get_dummy_value()

    return types.none(pointer, types.int64, types.int64, _TILE), build
