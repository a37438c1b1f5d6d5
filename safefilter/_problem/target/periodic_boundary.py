"""Expressions that jump where a periodic state wraps round."""

from collections.abc import Sequence

import numpy as np

from safefilter._problem.expressions.expression import (
    Expr,
    apply,
    constant,
    evaluate,
    substitute,
    variable,
)
from safefilter._problem.grid import Axis
from safefilter._problem.inputs import Input

ROUNDING = 1e-6
NOTICEABLE = 0.01  # More than a sine's jump on a range typed as [-3.14, 3.14].
_PROBES = 256
# Both ends and some places between, unevenly spaced so that no harmonic hides among them.
_ALONG = np.array([0, 0.07, 0.23, 0.38, 0.51, 0.69, 0.83, 1])


def jumps(roots: Sequence[Expr], axis: Axis, variables: Sequence[Axis | Input]) -> list[float]:
    """Each root's jump at `axis`'s periodic boundary, as a share of its range round the circle."""
    rng = np.random.default_rng(0)
    values = {item.name: rng.uniform(item.low, item.high, (_PROBES, 1)) for item in variables}
    values[axis.name] = axis.low * (1 - _ALONG) + axis.high * _ALONG
    shares = []
    for result in evaluate(roots, values):
        rows = np.broadcast_to(result, (_PROBES, len(_ALONG)))
        rows = np.where(abs(rows) < 1e300, rows, np.nan)
        rows = rows[~np.isnan(rows[:, [0, -1]]).any(axis=1)]
        spread = np.nanmax(rows, axis=1) - np.nanmin(rows, axis=1) + ROUNDING * abs(rows[:, 0])
        shares.append(float(abs(rows[:, -1] - rows[:, 0]).sum() / (spread.sum() + ROUNDING)))
    return shares


def without_jump(level: Expr, axis: Axis) -> Expr:
    """A level function of the same set that is continuous across `axis`'s periodic boundary.

    The two ends meet at the value nearer zero, or at zero if they differ in sign. The level's size
    is capped at that value plus the distance to the nearer end, which changes no sign.
    """
    angle, low, high = variable(axis.name), constant(axis.low), constant(axis.high)
    ends = [substitute([level], angle, end)[0] for end in (low, high)]
    shared = apply("max", apply("min", *ends), apply("neg", apply("max", *ends)))
    distance = apply("min", apply("sub", angle, low), apply("sub", high, angle))
    cap = apply("add", apply("max", shared, constant(0)), distance)
    return apply("max", apply("min", level, cap), apply("neg", cap))
