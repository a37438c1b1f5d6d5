"""One-sided derivatives in space, and Runge-Kutta steps in time."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from safefilter._problem.grid import Axis

Array = np.ndarray

_EPSILON = 1e-6  # keeps a WENO weight finite, for values whose differences are near 1


def value_scale(spread: float) -> float:
    """The power of two that brings values to a range near 128, so that units do not matter."""
    return 2.0 ** math.floor(math.log2(128 / spread)) if spread else 1.0


def _blend(estimates: Sequence[Array], indicators: Sequence[Array], ideal: Sequence[int]) -> Array:
    """Average some stencils' estimates, giving little weight to one that spans a kink."""
    weights = [w / (beta + _EPSILON) ** 2 for w, beta in zip(ideal, indicators, strict=True)]
    return np.average(estimates, axis=0, weights=weights)


def weno5(a: Array, b: Array, c: Array, d: Array, e: Array) -> Array:
    """The slope at the node between the differences `c` and `d`, leaning towards `a`."""
    estimates = (2 * a - 7 * b + 11 * c) / 6, (-b + 5 * c + 2 * d) / 6, (2 * c + 5 * d - e) / 6
    indicators = (
        13 / 12 * (a - 2 * b + c) ** 2 + (a - 4 * b + 3 * c) ** 2 / 4,
        13 / 12 * (b - 2 * c + d) ** 2 + (b - d) ** 2 / 4,
        13 / 12 * (c - 2 * d + e) ** 2 + (3 * c - 4 * d + e) ** 2 / 4,
    )
    return _blend(estimates, indicators, (1, 6, 3))


def weno3(a: Array, b: Array, c: Array, d: Array, e: Array) -> Array:
    return _blend(((3 * c - b) / 2, (c + d) / 2), ((c - b) ** 2, (d - c) ** 2), (1, 2))


def upwind1(a: Array, b: Array, c: Array, d: Array, e: Array) -> Array:
    return c


# Each scheme's slope, and the weight of each stage of its TVD Runge-Kutta method.
SCHEMES = {
    "weno5": (weno5, (1, 1, 1 / 3, 1)),
    "weno3": (weno3, (1, 1 / 2)),
    "upwind1": (upwind1, (1,)),
}


def one_sided_slopes(values: Array, dimension: int, axis: Axis, scheme: str) -> tuple[Array, Array]:
    """The backward and the forward derivative along one dimension, each shaped like `values`."""
    rows = np.moveaxis(values, dimension, 0)
    if axis.periodic:
        differences = np.diff(rows.take(range(-3, axis.points + 3), axis=0, mode="wrap"), axis=0)
    else:  # past an edge, the values go on with the edge's slope
        differences = np.diff(rows, axis=0).take(range(-3, axis.points + 2), axis=0, mode="clip")
    around, slope = [differences[k : k + axis.points] for k in range(6)], SCHEMES[scheme][0]
    backward, forward = slope(*around[:5]) / axis.spacing, slope(*around[:0:-1]) / axis.spacing
    return np.moveaxis(backward, 0, dimension), np.moveaxis(forward, 0, dimension)


def runge_kutta_step(
    start: Array,
    euler_step: Callable[[Array], Array],
    scheme: str,
    lowest: float,
    ceiling: Array | float = np.inf,
) -> Array:
    """One time step, of weighted Euler steps. Each is kept between `lowest` and `ceiling`."""
    values = start
    for weight in SCHEMES[scheme][1]:
        values = np.maximum(start + weight * (euler_step(values) - start), lowest)
        values = np.minimum(values, ceiling)
    return values
