"""Decide whether to solve a union's independent parts apart."""

import math
from collections.abc import Sequence

from safefilter._problem.independent import independent_parts
from safefilter._problem.problem import Problem
from safefilter._table.apart import owners
from safefilter.precompute._solver.target import project_target

# With no decomposition asked for, a full grid is what a caller expects, if it is this small.
_MOST_FULL_NODES = 10**7


def parts_to_solve(problem: Problem) -> Sequence[Problem]:
    """The problem's independent parts, or none if it is to be solved whole."""
    if problem.subsystems is not None:
        wanted = owners(problem, problem.subsystems) is not None
    else:
        nodes = math.prod(axis.points for axis in problem.axes)
        wanted = problem.max_dim is not None or nodes > _MOST_FULL_NODES
    parts = independent_parts(problem) if wanted else ()
    return parts if any(map(_meets_grid, parts)) else ()


def _meets_grid(part: Problem) -> bool:
    """Some part must, or the whole is refused as empty."""
    axes = [axis for axis in part.axes if axis.name in part.unsafe.variables]
    while math.prod(axis.points for axis in axes) > _MOST_FULL_NODES:
        axes.pop()
    return bool(project_target(part, axes).min() <= 0)
