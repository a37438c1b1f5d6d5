"""Bounds on a periodic state, as sets of arcs whose level function is continuous all round."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

from safefilter._errors import ProblemError
from safefilter._problem.expressions.expression import Expr, apply, constant, variable
from safefilter._problem.grid import Axis

_ROUNDING = 1e-12  # of the period: ends this close are one point, as 2*pi - 1 and -1 should be


class Arcs(NamedTuple):
    """Part of a periodic axis, as sorted and disjoint spans within its range."""

    axis: Axis
    spans: tuple[tuple[float, float], ...]

    @classmethod
    def between(cls, axis: Axis, start: float, end: float) -> Arcs:
        """The arc from `start` up to `end`, which may wrap round or lie outside the range."""
        period = axis.high - axis.low
        if end - start >= period:
            return cls(axis, ((axis.low, axis.high),))
        if end < start:
            return cls(axis, ())
        if start < axis.low - period or end > axis.high + period:
            raise ProblemError(
                f"the arc from {start:g} to {end:g} is more than a turn outside {_range(axis)}: "
                "give it in the same units"
            )
        shift = period * math.floor((start - axis.low) / period)
        start, end = start - shift, end - shift
        if end <= axis.high:
            return cls(axis, ((start, end),))
        return cls(axis, ((axis.low, end - period),)).union(cls(axis, ((start, axis.high),)))

    @classmethod
    def outside(cls, axis: Axis, start: float, end: float) -> Arcs:
        """All but the arc from `start` up to `end`."""
        rest = cls.between(axis, start, end).complement()
        if not rest.spans:
            raise ProblemError(
                f"{axis.name} is never outside the arc from {start:g} to {end:g}, "
                f"which covers {_range(axis)}"
            )
        return rest

    @classmethod
    def of_rays(cls, rays: Sequence[Ray], every: bool) -> Arcs:
        """Where all of the bounds hold if `every`, or else any of them."""
        axis = rays[0].axis
        tolerance = _ROUNDING * (axis.high - axis.low)
        beyond = any(not axis.low - tolerance <= ray.bound <= axis.high + tolerance for ray in rays)
        if beyond and len(rays) > 2:
            raise ProblemError(
                f"{axis.name} has bounds outside {_range(axis)}, and it is unclear which two make "
                f"an arc: write each arc as abs({axis.name} - centre) < half_width"
            )
        below = (min if every else max)((ray.bound for ray in rays if ray.below), default=None)
        above = (max if every else min)((ray.bound for ray in rays if not ray.below), default=None)
        if below is None or above is None:  # With no other side, it runs to the end of the range.
            start = axis.low if above is None else above
            end = axis.high if below is None else below
            if not tolerance < end - start <= axis.high - axis.low + tolerance:
                side = f"below {below:g}" if above is None else f"above {above:g}"
                raise ProblemError(
                    f"{axis.name} is {'never' if end - start <= tolerance else 'always'} {side}, "
                    f"since it wraps into {_range(axis)}: "
                    f"give both ends of the arc, as in a < {axis.name} < b"
                )
            return cls.between(axis, start, end)
        if not every:
            return cls.outside(axis, below, above)
        if above > below:
            raise ProblemError(
                f"the bounds on {axis.name} are reversed: for an arc that wraps round, write "
                f"{above:g} < {axis.name} < {below + axis.high - axis.low:g}"
            )
        return cls.between(axis, above, below)

    @property
    def touches_boundary(self) -> bool:
        low, high = self.axis.low + self._tolerance, self.axis.high - self._tolerance
        return any(start <= low or end >= high for start, end in self.spans)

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
            apply("sub", distance(self.axis, (start + end) / 2), constant((end - start) / 2))
            for start, end in spans
        ]
        return reduce(partial(apply, "min"), levels)


class Ray(NamedTuple):
    """A one-sided bound on a periodic state, which another may pair with to make an arc."""

    axis: Axis
    below: bool
    bound: float


def _range(axis: Axis) -> str:
    return f"the range of {axis.name}, [{axis.low:g}, {axis.high:g})"


def distance(axis: Axis, angle: float) -> Expr:
    """From the state to `angle`, the shorter way round."""
    period = axis.high - axis.low
    if not axis.low <= angle < axis.high:
        angle = axis.low + (angle - axis.low) % period
    direct = apply("abs", apply("sub", variable(axis.name), constant(angle)))
    return apply("min", direct, apply("sub", constant(period), direct))
