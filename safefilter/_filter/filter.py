"""The safety filter: pass the nominal action while it is safe, and replace it when it is not."""

import math
import os
import warnings
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safefilter._errors import SafeFilterWarning, UsageError, check_choice, positive
from safefilter._filter.cushions import cushions
from safefilter._filter.discrete import checked_actions
from safefilter._filter.margin import clearance, default_margin
from safefilter._filter.result import FilterResult, Status
from safefilter._runtime.arguments import OFF_GRID_CHOICES, as_rows, report_states
from safefilter._runtime.kernels import layout
from safefilter._runtime.kernels.layout import FILTER, JUDGE
from safefilter._runtime.scales import foresight
from safefilter._runtime.workspace import NOT_ONE_ROW, packer
from safefilter._table.table import Table, as_table

MODES = ("switch", "nearest")

_UNCONVERGED = (
    "has not converged, so it protects for {table.horizon:g} s only. Solve it with "
    'horizon="converge", or pass finite_horizon=True to accept that'
)
_OVERSTATED = (
    "is optimistic: with dt = {dt:g} s, its own control fails from values as high as "
    "{found.highest_failure:.3g}. The margin is raised to {margin:.3g}, which may not be enough. "
    "Shorten dt or refine the grid, or check a margin with `safefilter verify` and pass it"
)
_NO_ROOM = (
    "has no value above the margin of {margin:.3g}, so every action will be overridden. "
    "Check the problem, or pass a smaller margin"
)

_STATUSES = tuple(status for status in Status for _ in range(2))  # by the kernels' code
_STATUS_ARRAY = np.array(_STATUSES, dtype=object)
_UNUSUAL = 2 * layout.OFF_GRID  # codes from this one up need more than the quick path does
_new_tuple, _ndarray = tuple.__new__, np.ndarray


class SafetyFilter:
    """Keeps a system out of a table's tube, if each action is held for `dt` seconds.

    An action passes if, under every extreme disturbance, it leads to a state whose value is above
    the margin, and stays clear of the unsafe set on the way.

    Args:
        table: A table, or the path of one.
        dt: Seconds for which each action is held.
        margin: In the value's units. The default covers the grid's and the step's errors.
        mode: What replaces an action that fails. "switch" is the optimal safe control, and
            "nearest" the passing control that is nearest to it.
        off_grid: "warn", "error" or "ignore", for a state past the grid's edge.
        actions: `(K, m)` controls, if the system can apply only those.
        finite_horizon: Accept, with no warning, a table that protects only for its horizon.
    """

    def __init__(
        self,
        table: Table | str | os.PathLike[str],
        dt: float,
        *,
        margin: float | None = None,
        mode: str = "switch",
        off_grid: str = "warn",
        actions: ArrayLike | None = None,
        finite_horizon: bool = False,
    ) -> None:
        check_choice("mode", mode, MODES)
        check_choice("off_grid", off_grid, OFF_GRID_CHOICES)
        if not (margin is None or (isinstance(margin, Real) and 0 <= float(margin) < math.inf)):
            raise UsageError(f"margin must be a number, 0 or more, not {margin!r}")
        self._table = table = as_table(table)
        self._dt, self._mode, self._off_grid = positive("dt", dt), mode, off_grid
        problem = table.problem
        self._actions = None if actions is None else checked_actions(problem, actions)
        faults = [] if table.converged or finite_horizon else [_UNCONVERGED]
        found = None if margin is not None else default_margin(table, self._dt, self._actions)
        self._margin = found.value if found else float(margin or 0)
        if found and found.overstated:
            faults.append(_OVERSTATED)
        if all(values[-1].max() <= self._margin for values in table.values):
            faults.append(_NO_ROOM)
        for fault in faults:
            text = fault.format(table=table, margin=self._margin, found=found, dt=self._dt)
            warnings.warn(f"the table of {problem.name} {text}", SafeFilterWarning, stacklevel=2)
        least_level = min(clearance(table), self._margin)
        self._machine = table._machine(
            self._actions,
            cushions(table, self._dt, self._margin, least_level),
            nearest=mode == "nearest",
            dt=self._dt,
            foresight=foresight(problem),
            margin=self._margin,
            clearance=least_level,
        )
        self._size = len(problem.states)
        self._pack = packer(self._size + len(problem.controls))

    @property
    def table(self) -> Table:
        return self._table

    @property
    def dt(self) -> float:
        return self._dt

    @property
    def margin(self) -> float:
        return self._margin

    @property
    def mode(self) -> str:
        return self._mode

    def __call__(
        self, state: ArrayLike, action: ArrayLike, time_to_go: ArrayLike | None = None
    ) -> FilterResult:
        """Filter one action or a batch. A NaN state is an error, and a NaN action is replaced."""
        if time_to_go is None and (answer := self._run_one(FILTER, state, action)):
            return answer
        actions, values, codes, single = self._run(
            FILTER, state, action, time_to_go, self._off_grid
        )
        if single:
            return FilterResult(
                actions[0], bool(codes[0] & 1), float(values[0]), _STATUSES[codes[0]]
            )
        intervened = (codes.astype(np.uint8) & 1).view(bool)
        return FilterResult(actions, intervened, values, _STATUS_ARRAY.take(codes))

    def admits(
        self, state: ArrayLike, action: ArrayLike, time_to_go: ArrayLike | None = None
    ) -> Any:
        """Whether the action, brought into the control set, is safe with the whole margin."""
        if time_to_go is None and (answer := self._run_one(JUDGE, state, action)):
            return answer.status is Status.SAFE or answer.status is Status.CLIPPED
        *_, codes, single = self._run(JUDGE, state, action, time_to_go, "ignore")
        admitted = codes < 2 * layout.OVERRIDDEN
        return bool(admitted[0]) if single else admitted

    def _run_one(self, task: int, state: Any, action: Any) -> FilterResult | None:
        """The quick path. It gives None for a batch, for bad input and for an unusual outcome."""
        machine = self._machine
        workspace = machine.borrow()
        try:
            if len(state) != self._size:
                return None
            if type(state) is _ndarray:
                state = state.tolist()
            elif type(state) not in (list, tuple):
                return None
            if type(action) is _ndarray:
                action = action.tolist()
            elif type(action) not in (list, tuple):
                return None
            self._pack(workspace.inputs, 0, *state, *action)
            code = machine.run(workspace.address, task, 1)
            if code >= _UNUSUAL:
                return None
            fields = workspace.action.copy(), code & 1 == 1, workspace.value[0], _STATUSES[code]
            return _new_tuple(FilterResult, fields)
        except NOT_ONE_ROW:
            return None
        finally:
            machine.idle.append(workspace)

    def _run(self, task: int, state: Any, action: Any, time_to_go: Any, off_grid: str) -> tuple:
        table, problem = self._table, self._table.problem
        states, single = as_rows("state", state, problem.states)
        count = len(states)
        nominal, _ = as_rows("action", action, problem.controls.names, count)
        actions, values, codes = np.empty_like(nominal), np.empty(count), np.empty(count, np.int64)
        fields: dict[str, Any] = {"results": actions, "values": values, "codes": codes}
        if time_to_go is not None:
            now, later = (table._slice_positions(time_to_go, count, t) for t in (0.0, self._dt))
            fields |= {"now": now, "next": later, "time_stride": len(now) > 1}
        code = self._machine.run_batch(task, count, states=states, controls=nominal, **fields)
        if code >= _UNUSUAL:
            report_states(problem, states, codes, off_grid)
        return actions, values, codes, single

    def __reduce__(self) -> tuple:
        options = {"margin": self._margin, "mode": self._mode, "off_grid": self._off_grid}
        return _unpickle, (self._table, self._dt, options | {"actions": self._actions})

    def __repr__(self) -> str:
        return (
            f"<SafetyFilter of {self._table.problem.name!r}: dt={self._dt:g}, "
            f"margin={self._margin:.3g}, mode={self._mode!r}>"
        )


def _unpickle(table: Table, dt: float, options: dict) -> SafetyFilter:
    return SafetyFilter(table, dt, finite_horizon=True, **options)
