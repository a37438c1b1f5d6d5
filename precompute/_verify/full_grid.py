"""Comparing a table with the same problem solved on one full grid."""

from dataclasses import dataclass

import numpy as np

from safefilter._errors import UsageError
from safefilter._problem.problem import Problem
from safefilter._table.boundary import random_states
from safefilter._table.table import Table

_SAMPLES = 200_000
_MOST_SECONDS = 60
_MOST_BYTES = 1 << 30
_LEAST_POINTS = 15


@dataclass(frozen=True)
class Comparison:
    """A table beside a full-grid one, over states drawn evenly from the grid."""

    points: tuple[int, ...]  # of the full grid
    tube_volume: float  # the full-grid tube's share of the grid
    missed: float  # the share of that tube which the table calls safe
    largest_missed_value: float  # the most that the table gives to a state in that tube


def solve_full_grid(table: Table, progress: bool) -> Table:
    """The table's problem on the finest full grid that is affordable, up to the table's own."""
    from safefilter.precompute._solve import solve
    from safefilter.precompute._solver.estimate import estimate

    grids = [part.problem.states for part in table.parts or [table]]
    problem = table.problem.replace(subsystems=grids, horizon=max(table.horizon, 1e-6))
    while True:
        cost = estimate(problem, slices=2)
        if cost.seconds <= _MOST_SECONDS and cost.memory_bytes <= _MOST_BYTES:
            return solve(problem, slices=2, progress=progress)
        problem = _coarser(problem)


def _coarser(problem: Problem) -> Problem:
    points = {
        axis.name: max(int(0.9 * axis.points), _LEAST_POINTS)
        for axis in problem.axes
        if axis.points > _LEAST_POINTS
    }
    if not points:
        raise UsageError(
            f"a full grid of {len(problem.states)} states is not affordable even at "
            f"{_LEAST_POINTS} points an axis (the limits are {_MOST_SECONDS} s and 1 GiB). "
            "Verify without it, or solve it yourself and pass that table"
        )
    return problem.replace(points=points)


def compare(table: Table, full: Table, rng: np.random.Generator) -> tuple[Comparison, np.ndarray]:
    """The comparison, and the states that `table` calls safe and `full` does not."""
    problem = table.problem
    for part in ("states", "dynamics", "unsafe", "controls", "disturbances"):
        if getattr(full.problem, part) != getattr(problem, part):
            raise UsageError(f"the full-grid table is of another problem: they differ in {part}")
    if not full.converged and full.horizon < table.horizon - 1e-9:
        raise UsageError(
            f"the full-grid table stops at {full.horizon:g} s, short of {table.horizon:g} s"
        )
    states = random_states(problem, rng, _SAMPLES)
    states = states[full.problem.on_grid(states)]
    if not len(states):
        raise UsageError("the full-grid table covers none of this table's grid")
    inside = states[full.value(states, min(table.horizon, full.horizon)) <= 0]
    values = table.value(inside)
    comparison = Comparison(
        points=tuple(axis.points for axis in full.problem.axes),
        tube_volume=len(inside) / len(states),
        missed=float(np.sum(values > 0)) / max(len(inside), 1),
        largest_missed_value=float(values.max(initial=0)),
    )
    return comparison, inside[values > 0]
