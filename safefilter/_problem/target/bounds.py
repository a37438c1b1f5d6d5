"""Recognise a comparison as a bound on a periodic state, however its terms are arranged."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from safefilter._problem.expressions.expression import Expr, apply, constant, fold
from safefilter._problem.grid import Axis
from safefilter._problem.target.arcs import Arcs, Ray, distance


def as_bound(level: Expr, axis: Axis) -> Ray | Arcs | None:
    """The part of a periodic axis where `level < 0`, or None if `level` has no known form.

    With `y = a * psi + b`, a bound on `y` gives a ray, and one on `abs(y)` or `y**2` gives arcs.
    """
    core, slope, offset = _peel(level)
    if slope == 0 or not math.isfinite(bound := -offset / slope):
        return None
    if core.op == "var":
        return Ray(axis, slope > 0, bound)
    size = _size(core)
    if size is None:
        return None
    radius = bound if core.op == "abs" else math.copysign(math.sqrt(abs(bound)), bound)
    half_width = radius / size.scale
    arcs = Arcs.between if slope > 0 else Arcs.outside
    return arcs(axis, size.centre - half_width, size.centre + half_width)


def around_the_circle(level: Expr, periodic: Mapping[str, Axis]) -> Expr:
    """`level`, with each `abs(psi - a)` and `(psi - a)**2` measured the shorter way round."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        size = _size(node)
        if size is not None and size.name in periodic:
            apart = distance(periodic[size.name], size.centre)
            scaled = apply("mul", constant(size.scale), apart)
            return scaled if node.op == "abs" else apply("pow", scaled, constant(2))
        return apply(node.op, *args) if args else node

    return level if level.variables.isdisjoint(periodic) else fold([level], visit)[0]


class _Size(NamedTuple):
    """`scale * abs(name - centre)`, or the square of that."""

    name: str
    scale: float
    centre: float


def _size(node: Expr) -> _Size | None:
    if not (
        node.op == "abs"
        or (node.op == "pow" and node.args[1] is constant(2))
        or (node.op == "mul" and node.args[0] is node.args[1])
    ):
        return None
    core, slope, offset = _peel(node.args[0])
    if core.op != "var" or slope == 0 or not math.isfinite(offset / slope + slope):
        return None
    return _Size(core.name, abs(slope), -offset / slope)


def _peel(node: Expr) -> tuple[Expr, float, float]:
    """`node` as `slope * core + offset`, with as much as possible taken out of the core."""
    slope, offset = 1.0, 0.0
    while True:
        if node.op == "neg":
            node, slope = node.args[0], -slope
            continue
        if node.op not in ("add", "sub", "mul", "div"):
            return node, slope, offset
        a, b = node.args
        if "const" not in (a.op, b.op) or (node.op == "div" and a.op == "const"):
            return node, slope, offset
        core, number = (a, b.value) if b.op == "const" else (b, a.value)
        if node.op == "mul":
            slope *= number
        elif node.op == "div":
            slope /= number
        elif node.op == "sub" and core is a:
            offset -= slope * number
        else:
            offset += slope * number
            slope = -slope if node.op == "sub" else slope
        node = core
