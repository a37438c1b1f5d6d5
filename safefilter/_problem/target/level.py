"""The unsafe set's level function: `a < b` is `a - b`, `and` is max and `or` is min."""

import math
from collections.abc import Iterator, Sequence
from functools import partial, reduce

from safefilter._errors import ProblemError
from safefilter._problem import limits
from safefilter._problem.expressions.conditions import Comparison, Condition, check_order
from safefilter._problem.expressions.expression import Expr, apply, walk
from safefilter._problem.grid import Axis
from safefilter._problem.inputs import Input
from safefilter._problem.target import periodic_boundary
from safefilter._problem.target.arcs import Arcs, Ray
from safefilter._problem.target.bounds import around_the_circle, as_bound

# Bounds on periodic states stay sets for as long as they can be merged. A bool is a part that
# holds everywhere or nowhere.
_Part = Expr | Ray | Arcs | bool


def level_function(
    condition: Condition, axes: Sequence[Axis], time: Input
) -> tuple[Expr, set[Axis]]:
    """The level function of `condition`, and the periodic axes to warn of.

    Those are the axes on which a comparison jumps at the periodic boundary, which may cut the set
    in a way that was not meant.
    """
    builder = _Builder(axes, time)
    level = _finish(builder.part(condition))
    if isinstance(level, bool):
        raise ProblemError("it holds at every state" if level else "it is empty: it never holds")
    return level, set(builder.cut)


class _Builder:
    """Turns a condition into a level function, keeping bounds on periodic states as arcs.

    `cut` collects the periodic axes on which a comparison jumps.
    """

    def __init__(self, axes: Sequence[Axis], time: Input) -> None:
        self._time = time
        self.cut: list[Axis] = []
        self._axes = {axis.name: axis for axis in axes}
        self._operations = 0

    def part(self, condition: Condition) -> _Part:
        if isinstance(condition, Comparison):
            return self._comparison(condition)
        every, earlier = condition.every, len(self.cut)
        parts = _merge_bounds([self.part(inner) for inner in condition.parts], every)
        if every:
            _check_orders(condition.parts)
            clear = [p.axis for p in parts if isinstance(p, Arcs) and not p.touches_boundary]
            self.cut[earlier:] = [axis for axis in self.cut[earlier:] if axis not in clear]
        parts = [part for part in parts if part is not every]
        if len(parts) == 1:
            return parts[0]
        levels = list(map(_finish, parts))
        if any(level is (not every) for level in levels):
            return not every
        op = "max" if every else "min"
        terms = [term for level in levels if isinstance(level, Expr) for term in _terms(level, op)]
        return reduce(partial(apply, op), terms) if terms else every

    def _comparison(self, comparison: Comparison) -> _Part:
        level = comparison.level
        if inputs := sorted(level.variables - {*self._axes, self._time.name}):
            raise ProblemError(f"it may use states only, and {inputs[0]} is an input")
        if level.op == "const":
            return level.value < 0 if comparison.strict else level.value <= 0
        used = [axis for axis in self._axes.values() if axis.name in level.variables]
        periodic = {axis.name: axis for axis in used if axis.periodic}
        if not periodic:
            return level
        self._spend(level)
        if len(level.variables) == 1 and (bound := as_bound(level, used[0])):
            return bound
        level = around_the_circle(level, periodic)
        for axis in periodic.values():
            self._spend(level)
            (jump,) = periodic_boundary.jumps([level], axis, [*used, self._time])
            if jump > periodic_boundary.NOTICEABLE:
                self.cut.append(axis)
            if jump > periodic_boundary.ROUNDING:
                level = periodic_boundary.without_jump(level, axis)
        return level

    def _spend(self, level: Expr) -> None:
        """Count `level`'s operations against the size limit, since rewriting it makes a copy."""
        self._operations += len(walk([level]))
        if self._operations > limits.OPERATIONS:
            raise ProblemError(
                "its comparisons of periodic states expand to more than the limit of "
                f"{limits.OPERATIONS:,} operations"
            )


def _check_orders(conditions: Sequence[Condition]) -> None:
    """Refuse an empty range such as `x > 2 and x < 1`, which a union would silently drop."""
    comparisons = [part for part in conditions if isinstance(part, Comparison)]
    lows: dict[Expr, float] = {}
    for small, large, _ in comparisons:
        if small.op == "const" != large.op:
            lows[large] = max(small.value, lows.get(large, -math.inf))
    for small, large, _ in comparisons:
        if large.op == "const" and small in lows:
            check_order(lows[small], large.value)


def _merge_bounds(parts: list[_Part], every: bool) -> list[_Part]:
    """One set of arcs for each axis, so that no level is zero where two arcs only touch."""
    sets = [part for part in parts if isinstance(part, Arcs)]
    rays = [part for part in parts if isinstance(part, Ray)]
    for axis in dict.fromkeys(ray.axis for ray in rays):
        sets.append(Arcs.of_rays([ray for ray in rays if ray.axis == axis], every))
    merged: dict[str, Arcs] = {}
    for arcs in sets:
        combine, name = arcs.intersection if every else arcs.union, arcs.axis.name
        merged[name] = combine(merged[name]) if name in merged else arcs
    others = [part for part in parts if not isinstance(part, Arcs | Ray)]
    return [*others, *(merged[name] for name in sorted(merged))]


def _terms(level: Expr, op: str) -> Iterator[Expr]:
    """The operands of nested `op`, so that brackets and chains make no difference to a problem."""
    pending = [level]
    while pending:
        node = pending.pop()
        if node.op == op:
            pending.extend(reversed(node.args))
        else:
            yield node


def _finish(part: _Part) -> Expr | bool:
    if isinstance(part, Ray):
        part = Arcs.of_rays([part], every=True)
    return part.level() if isinstance(part, Arcs) else part
