"""Where episodes start."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from safefilter._errors import UsageError, check_choice
from safefilter._filter.filter import SafetyFilter
from safefilter._problem.problem import Problem
from safefilter._table.table import Table
from safefilter.envs._checks import check_function, finite_vector

Starts = Mapping[str, float | tuple[float, float]] | Callable[[np.random.Generator], Any]

MAX_DRAWS = 10_000


class StartSampler:
    """Draws states on the grid and outside the unsafe set; with a table, above its margin too."""

    def __init__(
        self, problem: Problem, starts: Starts | None, table: Table | None, dt: float
    ) -> None:
        self._problem, self._table = problem, table
        self._propose = starts if callable(starts) else None
        check_function("starts", self._propose, "rng")
        self._box = _box(problem, {} if starts is None or callable(starts) else starts)
        self._margin = 0.0
        if table is not None:
            self._margin = SafetyFilter(table, dt, finite_horizon=True).margin

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        for _ in range(MAX_DRAWS):
            if self._propose is None:
                state = rng.uniform(*self._box)
            else:
                state = finite_vector("a start", self._propose(rng), self._problem.states)
            if self._accepts(state):
                return state
        needed = "outside the unsafe set"
        if self._table is not None:
            needed = f"above the filter's margin of {self._margin:.3g}"
        raise UsageError(f"none of {MAX_DRAWS} starts was on the grid and {needed}: change starts=")

    def _accepts(self, state: np.ndarray) -> bool:
        if not (self._problem.on_grid(state) and self._problem.level(state) > 0):
            return False
        return self._table is None or bool(self._table.value(state) > self._margin)


def _box(problem: Problem, ranges: Any) -> np.ndarray:
    """The low and high corners, `(2, n)`, with the grid's for states that `ranges` leaves out."""
    if not isinstance(ranges, Mapping):
        raise UsageError("starts must map states to (low, high), or be a function of a generator")
    corners = {axis.name: np.array([axis.low, axis.high]) for axis in problem.axes}
    for name, given in ranges.items():
        check_choice("state", name, problem.states)
        ends = (given, given) if np.isscalar(given) else given
        corners[name] = finite_vector(f"starts[{name!r}]", ends, ["low", "high"])
        if corners[name][0] > corners[name][1]:
            raise UsageError(f"starts[{name!r}] is reversed: {given!r}")
    return np.column_stack(list(corners.values()))
