"""Watching each constraint of a joint filter for steps that its model does not explain.

Rows have no identity: they change order, and come and go. So each is paired with the row that lies
nearest to its prediction.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from safefilter._filter.filter import SafetyFilter
from safefilter._filter.simulator import Simulator
from safefilter._joint.filter import JointFilter
from safefilter._problem.edges import difference, on_table
from safefilter._wrappers.drift import DriftMonitor

_MOST_WATCHED = 16  # rows of a constraint in one step: those nearest to the unsafe set
_NEAR_CELLS, _NEAR_STEPS = 1.0, 2.0  # a row further than both together from a prediction is another
# A row may vanish now and then. If some do at step after step, it is the model that is wrong.
_MOST_UNPAIRED, _FORGIVEN = 5, 0.5
_LARGEST_BATCH = 32

Rows = Mapping[str, np.ndarray]


class _Watch:
    def __init__(self, name: str, guard: SafetyFilter, columns: list[int]) -> None:
        self.name, self.columns, self.problem = name, columns, guard.table.problem
        self.monitor = DriftMonitor(guard, 0, np.zeros(len(self.problem.states)), name)
        self._simulator, self._dt, self._unpaired = Simulator(self.problem), guard.dt, 0.0
        self._spacings = np.array([axis.spacing for axis in self.problem.axes])
        disturbances = self.problem.disturbances
        self._calm = disturbances.clip((disturbances.low + disturbances.high) / 2)

    def pairs(self, before: np.ndarray, control: np.ndarray, after: np.ndarray) -> tuple:
        """Some rows of `before`, and what became of each."""
        if not (len(before) and len(after) and np.isfinite(after).all()):
            return before[:0], after[:0]
        if len(before) > _MOST_WATCHED:
            before = before[np.argsort(self.problem.level(before))[:_MOST_WATCHED]]
        predicted = self._simulator.step(before, control, self._calm, self._dt)[0]
        gaps = np.nan_to_num(self._cells(predicted[:, None], after), nan=np.inf)
        nearest, rows = gaps.argmin(axis=1), np.arange(len(before))
        watched = on_table(self.problem, before)
        mutual = watched & (gaps.argmin(axis=0)[nearest] == rows)
        near = gaps[rows, nearest] <= _NEAR_CELLS + _NEAR_STEPS * self._cells(predicted, before)
        missed = (watched & ~(mutual & near)).any()
        self._unpaired = self._unpaired + 1 if missed else max(self._unpaired - _FORGIVEN, 0)
        paired = watched if self._unpaired >= _MOST_UNPAIRED else mutual & near
        return before[paired], after[nearest[paired]]

    def _cells(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.abs(difference(self.problem, a, b) / self._spacings).max(axis=-1)


class JointMonitor:
    """As `DriftMonitor`, for the constraints in `names`. A state is a mapping of their rows."""

    def __init__(self, guard: JointFilter, names: list[str]) -> None:
        self._problems = {name: table.problem for name, table in guard.tables.items()}
        self._watches = [
            _Watch(name, own, [*map(guard.controls.names.index, own.table.problem.controls.names)])
            for name, own in guard.filters.items()
            if name in names
        ]
        self._pending: list[tuple[Rows, Any, Rows]] = []
        self._batch = 1

    def is_unsafe(self, rows: Rows, control: Any = None) -> bool:
        return any((self._problems[name].level(own) <= 0).any() for name, own in rows.items())

    def record(self, rows: Rows, history: Any, reached: Rows) -> None:
        self._pending.append((rows, history, reached))
        if len(self._pending) >= self._batch:
            self._check_pending()
            self._batch = min(2 * self._batch, _LARGEST_BATCH)

    def flush(self) -> None:
        self._check_pending()
        for watch in self._watches:
            watch.monitor.flush()

    def check(self, states: Any, histories: Any, reached: Any) -> None:
        for watch in self._watches:
            if watch.monitor.has_warned or not len(states):
                continue
            # A joint filter takes no delay, so none is looked for.
            controls = np.array([history[-1] for history in histories])[:, watch.columns]
            steps = zip(states, controls, reached, strict=True)
            pairs = [watch.pairs(a[watch.name], u, b[watch.name]) for a, u, b in steps]
            before, after = map(np.concatenate, zip(*pairs, strict=True))
            applied = np.repeat(controls, [len(rows) for rows, _ in pairs], axis=0)
            watch.monitor.check(before, applied[:, None], after)

    def _check_pending(self) -> None:
        pending, self._pending = self._pending, []
        if pending:
            self.check(*zip(*pending, strict=True))
