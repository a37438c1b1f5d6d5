"""The rule for a table with a deadline or with time, which runs on the table `with_clock`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from safefilter._errors import UsageError
from safefilter._filter.routines.layout import COVER
from safefilter._problem.kinds import describe
from safefilter._table.clock import clocked_rows
from safefilter._table.table import Table

if TYPE_CHECKING:
    from safefilter._filter.filter import SafetyFilter


class ClockedRule:
    """As `CompiledRule`. `inner` is the filter whose last state is the time to go."""

    def __init__(self, table: Table, inner: SafetyFilter) -> None:
        self._table, self.inner = table, inner
        # A fixed goal that can be reached in the whole horizon stays so if no time is counted.
        self._needs_time = table.problem.timed or table.problem.kind == "set"

    def run(
        self, task: int, states: np.ndarray, nominal: np.ndarray | None, time_to_go: Any = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if time_to_go is None and self._needs_time and task != COVER:
            problem = self._table.problem
            raise UsageError(
                f"{problem.name} is {describe(problem)}, so the filter must be told the time: "
                f"pass time_to_go = {self._table.horizon:g} - t"
            )
        return self.inner._rule.run(task, clocked_rows(self._table, states, time_to_go), nominal)

    def run_one(self, task: int, state: Any, action: Any, time_to_go: Any = None) -> Any:
        """As `SafetyFilter._run_one`."""
        state = state.tolist() if type(state) is np.ndarray else state
        if type(state) not in (list, tuple) or not isinstance(time_to_go, float):
            return None
        if not 0 <= time_to_go <= self._table.horizon:
            return None
        return self.inner._run_one(task, [*state, time_to_go], action)
