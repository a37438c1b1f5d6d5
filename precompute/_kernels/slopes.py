"""One-sided slopes from the differences between neighbouring nodes, of order 1, 3 or 5.

`d0` to `d5` are the six differences around a node, which lies between `d2` and `d3`. The solver
scales values so that a typical difference is near one, which keeps the weights within float32.
"""

from typing import Any

from safefilter._native.pointers import inlined

EPSILON = 1e-6


@inlined
def _weno5_correction(s0: Any, s1: Any, s2: Any, s3: Any, t0: Any, t1: Any, t2: Any) -> Any:
    """What WENO5 adds to its middle stencil, up to a sign, in Jiang and Peng's form.

    `s` are second differences, counted from the upwind end, and `t` the differences of those.
    """
    far, middle, near = s0 - 3 * s1, s1 + s2, 3 * s2 - s3
    rough0 = far * far + (13 / 3 * t0 * t0 + EPSILON)
    rough1 = middle * middle + (13 / 3 * t1 * t1 + EPSILON)
    rough2 = near * near + (13 / 3 * t2 * t2 + EPSILON)
    # The weights are (1, 6, 3) / rough**2, over a common denominator to leave one division.
    root0, root1, root2 = rough1 * rough2, rough0 * rough2, rough0 * rough1
    weight0, weight2 = root0 * root0, root2 * root2
    total = 6 * (root1 * root1) + (3 * weight2 + weight0)
    return (weight0 * (t1 - t0) + weight2 * (1.5 * (t2 - t1))) / total


@inlined
def weno3(d1: Any, d2: Any, d3: Any) -> Any:
    far, near = d2 - d1, d3 - d2
    rough_far, rough_near = far * far + EPSILON, near * near + EPSILON
    weight_far, weight_near = rough_near * rough_near, 2 * rough_far * rough_far
    return d2 + 0.5 * (weight_far * far + weight_near * near) / (weight_far + weight_near)


@inlined
def backward_slope(order: int, d0: Any, d1: Any, d2: Any, d3: Any, d4: Any) -> Any:
    """Given `d5` down to `d1` instead, this is the forward slope."""
    if order == 5:
        s0, s1, s2, s3 = d1 - d0, d2 - d1, d3 - d2, d4 - d3
        correction = _weno5_correction(s0, s1, s2, s3, s1 - s0, s2 - s1, s3 - s2)
        return d2 + 1 / 3 * (0.5 * s1 + s2 - correction)
    if order == 3:
        return weno3(d1, d2, d3)
    return d2


@inlined
def both_slopes(order: int, d0: Any, d1: Any, d2: Any, d3: Any, d4: Any, d5: Any) -> Any:
    """The backward and forward slopes, written so that the compiler shares their common terms."""
    if order == 5:
        s0, s1, s2, s3, s4 = d1 - d0, d2 - d1, d3 - d2, d4 - d3, d5 - d4
        t0, t1, t2, t3 = s1 - s0, s2 - s1, s3 - s2, s4 - s3
        behind = _weno5_correction(s0, s1, s2, s3, t0, t1, t2)
        ahead = _weno5_correction(s4, s3, s2, s1, t3, t2, t1)
        return d2 + 1 / 3 * (0.5 * s1 + s2 - behind), d3 - 1 / 3 * (0.5 * s3 + s2 + ahead)
    if order == 3:
        return weno3(d1, d2, d3), weno3(d4, d3, d2)
    return d2, d3
