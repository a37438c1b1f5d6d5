"""The unsafe set's level function: `a < b` is `a - b`, `and` is max and `or` is min."""

from collections.abc import Mapping, Sequence
from functools import partial, reduce

from safefilter._errors import ProblemError
from safefilter._problem.arcs import Arcs, Ray, around_the_circle, as_bound
from safefilter._problem.conditions import Comparison, Condition
from safefilter._problem.expression import Expr, apply
from safefilter._problem.grid import Axis

# Bounds on periodic states stay sets for as long as they can be merged. A bool is a part that
# holds everywhere or nowhere.
_Part = Expr | Ray | Arcs | bool


def level_function(condition: Condition, axes: Sequence[Axis]) -> Expr:
    level = _finish(_part(condition, {axis.name: axis for axis in axes}))
    if isinstance(level, bool):
        raise ProblemError("it holds at every state" if level else "it is empty: it never holds")
    return level


def _part(condition: Condition, axes: Mapping[str, Axis]) -> _Part:
    if isinstance(condition, Comparison):
        return _comparison(condition, axes)
    every = condition.every
    parts: list[_Part] = []
    rays: dict[Axis, Ray] = {}
    for part in (_part(inner, axes) for inner in condition.parts):
        if isinstance(part, Ray) and part.axis in rays:
            part = rays.pop(part.axis).meet(part, every)
        if isinstance(part, Ray):
            rays[part.axis] = part
        else:
            parts.append(part)
    parts = _merge_arcs([*parts, *(ray.alone() for ray in rays.values())], every)
    parts = [part for part in parts if part is not every]
    if len(parts) == 1:
        return parts[0]
    levels = list(map(_finish, parts))
    if any(level is (not every) for level in levels):
        return not every
    varying = [level for level in levels if isinstance(level, Expr)]
    return reduce(partial(apply, "max" if every else "min"), varying) if varying else every


def _comparison(comparison: Comparison, axes: Mapping[str, Axis]) -> _Part:
    level = comparison.level
    if inputs := sorted(level.variables - axes.keys()):
        raise ProblemError(f"it may use states only, and {inputs[0]} is an input")
    if level.op == "const":
        return level.value < 0 if comparison.strict else level.value <= 0
    periodic = {name: axes[name] for name in level.variables if axes[name].periodic}
    if len(level.variables) == len(periodic) == 1 and (
        bound := as_bound(level, *periodic.values())
    ):
        return bound
    return around_the_circle(level, periodic)


def _merge_arcs(parts: list[_Part], every: bool) -> list[_Part]:
    """One set of arcs for each axis, so that no level is zero where two arcs only touch."""
    merged: dict[Axis, Arcs] = {}
    for part in parts:
        if isinstance(part, Arcs):
            combine = part.intersection if every else part.union
            merged[part.axis] = combine(merged[part.axis]) if part.axis in merged else part
    return [*(part for part in parts if not isinstance(part, Arcs)), *merged.values()]


def _finish(part: _Part) -> Expr | bool:
    if isinstance(part, Ray):
        part = part.alone()
    return part.level() if isinstance(part, Arcs) else part
