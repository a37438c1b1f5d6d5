"""Edges that are walls, as a part of the unsafe set, and levels brought to a like scale."""

import math
from collections.abc import Sequence

import numpy as np

from safefilter._problem.expressions.expression import (
    TIME,
    Expr,
    apply,
    constant,
    evaluate,
    variable,
)
from safefilter._problem.grid import Axis

_PROBES = 256
_ALIKE = 3  # doublings
_GIVE = 1e-9  # of the range: to stand on a wall is not to pass it


def with_walls(level: Expr, axes: Sequence[Axis], like: Expr) -> Expr:
    """The least of `level` and the distance to each wall, which rises in a cell as `like` does."""
    walled = [axis for axis in axes if "wall" in axis.edge]
    rise = _rise_in_a_cell(like, axes) if walled else 0.0
    for axis in walled:
        # A power of two is the same number on every machine.
        scale = constant(2.0 ** round(math.log2(rise / axis.spacing)))
        for distance in distances(axis, *axis.ends("wall"), _GIVE * (axis.high - axis.low)):
            wall = apply("mul", scale, distance)
            level = apply("min", level, wall) if level.variables else wall
    return level


def on_like_scale(goal: Expr, unsafe: Expr, axes: Sequence[Axis]) -> Expr:
    """The goal's level, scaled to rise in a cell as the unsafe set's does if the two are far apart.

    A value is the least of both, so the flatter would otherwise hide the other's boundary.
    """
    doublings = round(math.log2(_rise_in_a_cell(unsafe, axes) / _rise_in_a_cell(goal, axes)))
    return apply("mul", constant(2.0**doublings), goal) if abs(doublings) > _ALIKE else goal


def distances(axis: Axis, low: float, high: float, give: float = 0.0) -> list[Expr]:
    """How far a state is inside each of two bounds that is finite, once moved out by `give`."""
    x, found = variable(axis.name), []
    if math.isfinite(low):
        found.append(apply("sub", x, constant(low - give)))
    if math.isfinite(high):
        found.append(apply("sub", constant(high + give), x))
    return found


def _rise_in_a_cell(level: Expr, axes: Sequence[Axis]) -> float:
    """The median over the grid, along the steepest axis."""
    strides = np.sqrt(np.arange(len(axes)) + math.e)
    unit = np.outer(np.arange(1, _PROBES + 1), strides) % 1
    moves = np.vstack([np.zeros(len(axes)), np.eye(len(axes))])
    columns = {
        axis.name: axis.low + (unit[:, k] * (axis.cells - 1) + moves[:, [k]]) * axis.spacing
        for k, axis in enumerate(axes)
    }
    found = np.broadcast_to(evaluate([level], columns | {TIME: 0.0})[0], (len(moves), _PROBES))
    with np.errstate(invalid="ignore"):
        rises = np.abs(found[1:] - found[0]).max(axis=0)
    rises = rises[np.isfinite(rises) & (rises > 0)]
    return float(np.median(rises)) if len(rises) else 1.0
