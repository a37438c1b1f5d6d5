"""How a routine finds a map among a program's constants, and interpolates it.

The map's size and ranges are constants too, so another map compiles nothing.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from safefilter._problem.expressions.samples import Samples

VALUES, LEAST, MOST, _AXES = range(4)  # where each is among a map's constants


class Address(float):
    """That of an array, which it keeps alive. A float64 holds any address exactly."""

    array: np.ndarray


class MapAxis(NamedTuple):
    low: Any
    density: Any  # one over the spacing
    cells: Any
    stride: Any  # in values


def constants_of(samples: Samples) -> list[float]:
    address = Address(samples.values.ctypes.data)
    address.array, constants = samples.values, [address, *samples.extremes]
    for k, size in enumerate(samples.values.shape):
        stride = samples.values.strides[k] / samples.values.itemsize
        constants += MapAxis(samples.ranges[k][0], samples.densities[k], size - 1.0, stride)
    return constants


def map_axes(constant: Callable[[int], Any], count: int) -> list[MapAxis]:
    """`constant(k)` reads one of the map's constants."""
    width = len(MapAxis._fields)
    return [MapAxis(*(constant(_AXES + d * width + k) for k in range(width))) for d in range(count)]


def blend(
    pair: Callable[[Any], Sequence[Any]],
    axes: Sequence[MapAxis],
    cells: Sequence[Any],
    fractions: Sequence[Any],
    with_slopes: bool = False,
) -> list[Any]:
    """The value at a place in a cell, and perhaps its rise over one cell along each axis.

    `pair(offset)` reads the value at an offset and the one after it.
    """
    offsets = [sum((c * a.stride for c, a in zip(cells[:-1], axes, strict=False)), cells[-1])]
    for axis in axes[:-1]:
        offsets = [side for offset in offsets for side in (offset, offset + axis.stride)]
    layers = [[value for offset in offsets for value in pair(offset)]]
    for fraction in reversed(fractions):
        rises = [[b - a for a, b in zip(c[::2], c[1::2], strict=True)] for c in layers]
        layers = [
            [start + rise * fraction for start, rise in zip(c[::2], r, strict=True)]
            for c, r in zip(layers, rises, strict=True)
        ]
        if with_slopes:
            layers.insert(1, rises[0])
    return [layer[0] for layer in layers]
