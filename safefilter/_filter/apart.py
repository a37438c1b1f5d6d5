"""A filter for each independent part of a union, each on its own states and controls."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from safefilter._errors import UsageError
from safefilter._filter.result import FilterResult, Status
from safefilter._problem.independent import independent_parts
from safefilter._runtime.arguments import require_finite
from safefilter._runtime.machine import NOT_ONE_ROW
from safefilter._table.table import Table

if TYPE_CHECKING:
    from safefilter._filter.filter import SafetyFilter

_GRAVITY = {status: rank for rank, status in enumerate(Status)}


def actions_by_part(table: Table, actions: np.ndarray | None) -> list[np.ndarray | None]:
    """Each part's share of a finite set of controls, in which the parts must combine freely."""
    parts = independent_parts(table.problem)
    if actions is None:
        return [None] * len(parts)
    shares: list = [np.unique(actions[:, part.control_columns], axis=0) for part in parts]
    if math.prod(map(len, shares)) > len(np.unique(actions, axis=0)):
        groups = " and ".join(f"({', '.join(part.controls.names)})" for part in parts)
        raise UsageError(
            f"the table was solved apart for the controls {groups}, but the actions do not hold "
            "every combination of them. Add the others, or solve it whole, with "
            f"subsystems=[{list(table.problem.states)}]"
        )
    return shares


class SplitRule:
    """As `CompiledRule`. The gravest status and the least value are the whole's."""

    def __init__(self, table: Table, filters: Sequence[SafetyFilter]) -> None:
        self._table, self._sizes = table, (len(table.problem.states), len(table.problem.controls))
        self._parts = [
            (guard, part.state_columns, part.control_columns)
            for guard, part in zip(filters, independent_parts(table.problem), strict=True)
        ]

    def run(
        self, task: int, states: np.ndarray, nominal: np.ndarray | None, time_to_go: Any = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        require_finite(self._table.problem, states)
        self._table._timing(time_to_go, len(states))
        actions, values, codes = np.empty((len(states), self._sizes[1])), [], []
        for guard, held, controls in self._parts:
            own = None if nominal is None else nominal.take(controls, axis=1)
            actions[:, controls], *found = guard._rule.run(
                task, states.take(held, axis=1), own, time_to_go
            )
            values.append(found[0])
            codes.append(found[1])
        changed = np.bitwise_or.reduce(codes) & 1
        return actions, np.min(values, axis=0), np.max(codes, axis=0) | changed

    def run_one(self, task: int, state: Any, action: Any) -> FilterResult | None:
        """As `SafetyFilter._run_one`."""
        rows = [row.tolist() if type(row) is np.ndarray else row for row in (state, action)]
        state, action = rows
        try:
            if not {type(state), type(action)} <= {list, tuple}:
                return None
            if (len(state), len(action)) != self._sizes or not math.isfinite(sum(state)):
                return None
        except NOT_ONE_ROW:
            return None
        chosen, intervened, value, status = np.empty(len(action)), False, math.inf, Status.SAFE
        for guard, held, controls in self._parts:
            own = guard._run_one(task, [state[i] for i in held], [action[j] for j in controls])
            if own is None:
                return None
            chosen[controls], intervened = own.action, intervened or own.intervened
            value, status = min(value, own.value), max(status, own.status, key=_GRAVITY.__getitem__)
        return FilterResult(chosen, intervened, value, status)
