"""Bounds on a periodic state, as sets of arcs with a level function that has no seam."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial, reduce
from typing import NamedTuple

from safefilter._errors import ProblemError
from safefilter._problem.expression import Expr, apply, constant, fold, variable
from safefilter._problem.grid import Axis

_ROUNDING = 1e-12  # of the period: ends this close are one point, as 2*pi - 1 and -1 should be


class Arcs(NamedTuple):
    """Part of a periodic axis, as sorted and disjoint spans within its range."""

    axis: Axis
    spans: tuple[tuple[float, float], ...]

    @classmethod
    def between(cls, axis: Axis, start: float, end: float) -> Arcs:
        """The arc from `start` up to `end`, which may cross the seam or lie outside the range."""
        period = axis.high - axis.low
        if end - start >= period:
            return cls(axis, ((axis.low, axis.high),))
        if end < start:
            return cls(axis, ())
        shift = period * math.floor((start - axis.low) / period)
        start, end = start - shift, end - shift
        if end <= axis.high:
            return cls(axis, ((start, end),))
        return cls(axis, ((axis.low, end - period),)).union(cls(axis, ((start, axis.high),)))

    @property
    def _tolerance(self) -> float:
        return _ROUNDING * (self.axis.high - self.axis.low)

    def union(self, other: Arcs) -> Arcs:
        spans: list[tuple[float, float]] = []
        for start, end in sorted(self.spans + other.spans):
            if spans and start <= spans[-1][1] + self._tolerance:
                spans[-1] = spans[-1][0], max(spans[-1][1], end)
            else:
                spans.append((start, end))
        return Arcs(self.axis, tuple(spans))

    def intersection(self, other: Arcs) -> Arcs:
        overlaps = [(max(a, c), min(b, d)) for a, b in self.spans for c, d in other.spans]
        return Arcs(self.axis, tuple(span for span in overlaps if span[0] <= span[1]))

    def complement(self) -> Arcs:
        ends = [self.axis.low, *(end for span in self.spans for end in span), self.axis.high]
        gaps = zip(ends[::2], ends[1::2], strict=True)
        found = Arcs(self.axis, tuple(gap for gap in gaps if gap[1] - gap[0] > self._tolerance))
        return found.union(Arcs(self.axis, ()))

    def level(self) -> Expr | bool:
        """The signed distance to the arcs around the circle, or whether they are all of it."""
        if not self.spans or not self.complement().spans:
            return bool(self.spans)
        low, high = self.axis.low, self.axis.high
        period = high - low
        spans = list(self.spans)
        if spans[0][0] <= low + self._tolerance and spans[-1][1] >= high - self._tolerance:
            spans[-1] = spans[-1][0], spans[0][1] + period
            del spans[0]
        levels = [
            apply("sub", _distance(self.axis, (start + end) / 2), constant((end - start) / 2))
            for start, end in spans
        ]
        return reduce(partial(apply, "min"), levels)


class Ray(NamedTuple):
    """A one-sided bound on a periodic state, which may yet meet its other side."""

    axis: Axis
    below: bool
    bound: float

    def alone(self) -> Arcs:
        """With no other side, the arc runs to the end of the range."""
        name, low, high = self.axis.name, self.axis.low, self.axis.high
        start, end = (low, min(self.bound, high)) if self.below else (max(self.bound, low), high)
        if end - start <= _ROUNDING * (high - low):
            raise ProblemError(
                f"{name} is never {'below' if self.below else 'above'} {self.bound:g}, since it "
                f"wraps into [{low:g}, {high:g}): give both ends of the arc, as in a < {name} < b"
            )
        return Arcs.between(self.axis, start, end)

    def meet(self, other: Ray, every: bool) -> Ray | Arcs:
        """Both bounds if `every`, or else either of them."""
        if self.below == other.below:
            tighter = min if self.below == every else max
            return self._replace(bound=tighter(self.bound, other.bound))
        below, above = (self.bound, other.bound) if self.below else (other.bound, self.bound)
        if not every:
            return Arcs.between(self.axis, below, above).complement()
        if above > below:
            raise ProblemError(
                f"the bounds on {self.axis.name} are reversed: for an arc across the seam, write "
                f"{above:g} < {self.axis.name} < {below + self.axis.high - self.axis.low:g}"
            )
        return Arcs.between(self.axis, above, below)


def as_bound(level: Expr, axis: Axis) -> Ray | Arcs | None:
    """`level < 0` as a bound on the axis, if it limits a line in it, or that line's size."""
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
    inside = Arcs.between(axis, size.centre - half_width, size.centre + half_width)
    return inside if slope > 0 else inside.complement()


def around_the_circle(level: Expr, periodic: Mapping[str, Axis]) -> Expr:
    """`level`, with each `abs(psi - a)` and `(psi - a)**2` measured the shorter way round."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        size = _size(node)
        if size is not None and size.name in periodic:
            distance = _distance(periodic[size.name], size.centre)
            args[0] = apply("mul", constant(size.scale), distance)
        return apply(node.op, *args) if args else node

    return level if level.variables.isdisjoint(periodic) else fold([level], visit)[0]


def _distance(axis: Axis, angle: float) -> Expr:
    period = axis.high - axis.low
    if not axis.low <= angle < axis.high:
        angle = axis.low + (angle - axis.low) % period
    direct = apply("abs", apply("sub", variable(axis.name), constant(angle)))
    return apply("min", direct, apply("sub", constant(period), direct))


class _Size(NamedTuple):
    """`scale * abs(name - centre)`, or the square of that."""

    name: str
    scale: float
    centre: float


def _size(node: Expr) -> _Size | None:
    if node.op != "abs" and not (node.op == "pow" and node.args[1] is constant(2)):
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
