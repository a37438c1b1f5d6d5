"""Twice the slopes, of order 1, 3 or 5, that look across the face between two neighbouring nodes.

Those are the forward slope of the node before it and the backward slope of the node after. They
read the same nodes, so they share most of their work. `d0` to `d4` are the differences around the
face, which is that of `d2`; `s` are their differences, and `t` the differences of those.

The solver scales values so that a typical difference is near one, which keeps the weights within
float32.
"""

from typing import Any

from safefilter._native.pointers import inlined

_EPSILON = 1e-6


@inlined
def roughness(before: Any, after: Any) -> Any:
    """Of the stencil with two second differences, as the first, middle and last of WENO5's three.

    These are Jiang and Shu's measures, multiplied out and scaled.
    """
    t = after - before
    common = t * t + 3 / 16 * _EPSILON
    return (
        0.75 * after * (after + t) + common,
        0.75 * before * after + common,
        0.75 * before * (before - t) + common,
    )


@inlined
def _weno3(d1: Any, d2: Any, d3: Any) -> Any:
    s1, s2 = d2 - d1, d3 - d2
    rough1, rough2 = s1 * s1 + _EPSILON, s2 * s2 + _EPSILON
    weight1, weight2 = rough2 * rough2, rough1 * rough1
    bend1, bend2, both = weight1 * s1, weight2 * s2, weight1 + weight2
    return (
        d2 + d2 - (2 * bend1 + bend2) / (both + weight1),
        d2 + d2 + (2 * bend2 + bend1) / (both + weight2),
    )


@inlined
def _weno5(d1: Any, d2: Any, d3: Any, t1: Any, changes: Any, rough: Any) -> Any:
    """In Jiang and Peng's form: the middle stencil, and a correction from the other two."""
    # From upwind, the weights are (1, 6, 3) / rough**2, here over a common denominator.
    root0, root1, root2 = rough[1] * rough[2], rough[0] * rough[2], rough[0] * rough[1]
    weight0, weight2 = root0 * root0, root2 * root2
    common = 6 * (root1 * root1) + (weight0 + weight2)
    bend0, bend2, middle = weight0 * changes[0], weight2 * changes[1], d2 - 1 / 3 * t1
    return (
        middle + d1 + (2 / 3 * bend2 + bend0) / (common + 2 * weight0),
        middle + d3 - (2 / 3 * bend0 + bend2) / (common + 2 * weight2),
    )


@inlined
def doubled_slopes(order: int, face: Any) -> Any:
    """`face` is `d1`, `d2`, `d3`, `t1`, the two differences of `t` and the three roughnesses."""
    d1, d2, d3, t1, changes, rough = face
    if order == 5:
        return _weno5(d1, d2, d3, t1, changes, rough)
    if order == 3:
        return _weno3(d1, d2, d3)
    return d2 + d2, d2 + d2
