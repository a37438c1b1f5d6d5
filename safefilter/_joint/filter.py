"""The joint filter: one action that keeps several tables' constraints, for any number of rows."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safefilter._errors import UsageError, check_choice, positive
from safefilter._filter.filter import MODES, SafetyFilter
from safefilter._filter.result import Status
from safefilter._filter.rule import spread
from safefilter._joint.compiled import CompiledSearch
from safefilter._joint.constraints import (
    candidates_for,
    constraints_of,
    shared_controls,
)
from safefilter._joint.controls import Controls
from safefilter._joint.plans import Plan, Repertoire
from safefilter._joint.result import JointResult
from safefilter._joint.routines.layout import MOST_ROWS
from safefilter._joint.rule import JointRule
from safefilter._problem.edges import in_domain
from safefilter._problem.inputs import InputSet
from safefilter._problem.kinds import require_plain
from safefilter._runtime import layout
from safefilter._runtime.arguments import OFF_GRID_CHOICES, as_rows, report_states
from safefilter._table.table import Table, as_table

_STATUSES = tuple(Status)
_FLOAT, _ndarray = np.dtype(np.float64), np.ndarray

Tables = Mapping[str, Table | str | os.PathLike[str]]


class JointFilter:
    """Keeps several constraints at once, each for any number of rows, such as one an obstacle.

    An action passes if one backup plan after it keeps every row of every table clear. If the system
    can come to rest or go round a loop, plans end so, and the guarantee lasts for ever. Otherwise
    they only look ahead. The filter keeps its plan from call to call, so give each system its own.

    Args:
        tables: A name for each constraint, with its table or the path of one. Controls are matched
            by name, and an action lists them in order of first appearance.
        dt: Seconds for which each action is held.
        priority: The names, from the one to keep first if not all can be kept. Any left out follow,
            in the order of `tables`. One that is named also keeps its distance at their cost.
        look_ahead: If given, a plan need only stay clear for so many seconds, even if the system
            could rest or loop. By default, about twice what an evasion takes.
        margin: As for `SafetyFilter`: one for all the tables, or a mapping for some.
        mode, rate, off_grid, actions, finite_horizon: As for `SafetyFilter`.
    """

    def __init__(
        self,
        tables: Tables,
        dt: float,
        *,
        priority: Sequence[str] | None = None,
        look_ahead: float | None = None,
        margin: float | Mapping[str, float] | None = None,
        mode: str = "switch",
        rate: float | None = None,
        off_grid: str = "warn",
        actions: ArrayLike | None = None,
        finite_horizon: bool = False,
    ) -> None:
        self._tables = tables = as_tables(tables)
        self._controls = controls = shared_controls(tables)
        check_choice("mode", mode, MODES)
        check_choice("off_grid", off_grid, OFF_GRID_CHOICES)
        self._dt, self._mode, self._off_grid = positive("dt", dt), mode, off_grid
        self._look_ahead = None if look_ahead is None else positive("look_ahead", look_ahead)
        self._priority, self._ranked = _in_order(priority, tables), frozenset(priority or ())
        margins = margin if isinstance(margin, Mapping) else dict.fromkeys(tables, margin)
        for name in margins:
            check_choice("constraint in margin", name, tables)
        if actions is not None:
            flat = len(controls) == 1 and np.ndim(actions) == 1
            listed = np.reshape(actions, (-1, 1)) if flat else actions
            actions = as_rows("list of actions", listed, controls.names)[0].copy()
        self._actions, self._filters = actions, {}
        for name, table in tables.items():
            columns = list(map(controls.names.index, table.problem.controls.names))
            self._filters[name] = SafetyFilter(
                table,
                dt,
                margin=margins.get(name),
                mode=mode,
                rate=rate,
                off_grid="ignore",
                actions=None if actions is None else np.unique(actions[:, columns], axis=0),
                finite_horizon=finite_horizon,
            )
        self._plan: Plan | None = None
        self._build()

    def _build(self) -> None:
        controls, actions = self._controls, self._actions
        self._constraints = constraints = [
            each
            for name in self._priority
            for each in constraints_of(name, self._filters[name], controls)
        ]
        candidates = (
            candidates_for(constraints, controls)
            if actions is None
            else spread(actions, len(actions))
        )
        self._repertoire = Repertoire(constraints, candidates, self._dt, self._look_ahead)
        self._search = CompiledSearch(self._repertoire)
        self._applicable = Controls(controls, actions)
        ranked = sum(each.name in self._ranked for each in constraints)
        self._rule = JointRule(self._search, self._applicable, self._mode == "nearest", ranked)
        self._layout = [
            (each.name, (len(self._tables[each.name].problem.states),), each.states)
            for each in constraints
        ]
        self._floats = [float] * len(controls)
        self._box = (
            [(j, u.low, u.high) for j, u in enumerate(controls.inputs)]
            if self._applicable.is_box
            else None
        )
        self._repertoire.finish((True,) * len(constraints))  # now, and not in the first step

    @property
    def tables(self) -> dict[str, Table]:
        return dict(self._tables)

    @property
    def filters(self) -> dict[str, SafetyFilter]:
        """Each table's own filter, for one row alone."""
        return dict(self._filters)

    @property
    def controls(self) -> InputSet:
        """All the tables' controls, in the order of an action."""
        return self._controls

    @property
    def dt(self) -> float:
        return self._dt

    @property
    def mode(self) -> str:
        return self._mode

    @property
    def priority(self) -> tuple[str, ...]:
        return self._priority

    @property
    def lasting(self) -> bool:
        """Whether plans end at rest or in a loop, when every constraint has rows."""
        return bool(self._repertoire.finish((True,) * len(self._constraints)).ends)

    @property
    def look_ahead(self) -> float:
        """The seconds for which a plan must stay clear, if it has no lasting end."""
        return self._repertoire.steps * self._repertoire.ratio * self._dt

    def __call__(self, rows: Mapping[str, ArrayLike], action: ArrayLike) -> JointResult:
        """Filter one action `(m,)`, in physical units.

        `rows` has for each constraint one state `(n,)` or `K` of them `(K, n)`, in any order. `K`
        may change from call to call, and may be 0.
        """
        result, self._plan = self._decide(rows, action, self._plan)
        return result

    def reset(self) -> None:
        """Forget the kept plan, as at the start of an episode."""
        self._plan = None

    def covers(self, rows: Mapping[str, ArrayLike]) -> bool:
        """Whether the rows are on their grids and have a joint plan, which lasts if any can."""
        arrays, _, _, status = self._look(rows, "ignore")
        return status < layout.OFF_GRID and self._rule.covers(arrays, self._plan)

    def admits(self, rows: Mapping[str, ArrayLike], action: ArrayLike) -> bool:
        """Whether the action, brought into the control set, passes. The kept plan is unchanged."""
        return self._decide(rows, action, self._plan)[0].status in (Status.SAFE, Status.CLIPPED)

    def value(self, rows: Mapping[str, ArrayLike]) -> float:
        """The least value of any row, or infinity if there is none."""
        return self._look(rows, "ignore")[1]

    def _decide(self, rows: Any, action: Any, kept: Plan | None) -> tuple[JointResult, Plan | None]:
        nominal = self._as_action(action)
        arrays, value, lowest, placed = self._look(rows, self._off_grid)
        accepted, given = self._admissible(nominal)
        control, code, blame, plan, lasting = self._rule.decide(
            arrays, accepted, given != layout.INVALID_ACTION, kept
        )
        if code == layout.AT_RISK and value <= 0:
            code = layout.INSIDE_TUBE
        number, row = divmod(int(lowest if blame < 0 else blame), MOST_ROWS)
        binding = (self._constraints[number].name, row) if number >= 0 else (None, None)
        status, lasting = _STATUSES[max(code, given, placed)], lasting and not placed
        fields = np.array(control), control != nominal, value, status, *binding, lasting
        return tuple.__new__(JointResult, fields), plan

    def _look(self, rows: Any, off_grid: str) -> tuple[list[np.ndarray], float, float, int]:
        """Hand the rows to the search. Gives them, their least value, its row and their status."""
        if (type(rows) is not dict and not isinstance(rows, Mapping)) or len(rows) != len(
            self._tables
        ):
            self._refuse(rows)
        arrays = []
        for name, shape, columns in self._layout:
            given = rows.get(name)
            if not (type(given) is _ndarray and given.shape[1:] == shape and given.dtype is _FLOAT):
                given = self._as_rows(rows, name)
            arrays.append(given if columns is None else given[:, columns])
        self._search.put(arrays)
        value, row, status = self._search.look()
        if status:
            self._report(rows, off_grid)
        return arrays, value, row, int(status)

    def _as_rows(self, rows: Mapping[str, Any], name: str) -> np.ndarray:
        if name not in rows:
            self._refuse(rows)
        return rows_of(name, self._tables[name], rows[name])

    def _refuse(self, rows: Any) -> None:
        names = ", ".join(map(repr, self._tables))
        if not isinstance(rows, Mapping):
            raise UsageError(
                f"expected a mapping with rows for {names}, not a {type(rows).__name__}"
            )
        for name in rows:
            check_choice("constraint", name, self._tables)
        missing = ", ".join(repr(name) for name in self._tables if name not in rows)
        raise UsageError(f"there are no rows for {missing}. If there is nothing to avoid, give []")

    def _report(self, rows: Mapping[str, Any], off_grid: str) -> None:
        for name, table in self._tables.items():
            states = self._as_rows(rows, name)
            codes = np.where(in_domain(table.problem, states), 0, 2 * layout.OFF_GRID)
            codes[~np.isfinite(states).all(axis=1)] = 2 * layout.BAD_STATE
            if codes.any():
                report_states(table.problem, states, codes, off_grid, name)

    def _as_action(self, action: Any) -> list[float]:
        given = action.tolist() if type(action) is _ndarray else action
        if type(given) is list and [*map(type, given)] == self._floats:
            return given
        return as_rows("action", action, self._controls.names, batch=False)[0][0].tolist()

    def _admissible(self, nominal: list[float]) -> tuple[list[float], int]:
        """The nearest control that the system can apply, and SAFE, CLIPPED or INVALID_ACTION."""
        if self._box is not None:
            for j, low, high in self._box:
                if not low <= nominal[j] <= high:
                    break
            else:
                return nominal, layout.SAFE
        if any(map(math.isnan, nominal)):
            return self._repertoire.candidates[0].tolist(), layout.INVALID_ACTION
        control = self._applicable.nearest(nominal)
        return control, layout.SAFE if control == nominal else layout.CLIPPED

    def __getstate__(self) -> dict[str, Any]:
        compiled = "_constraints", "_repertoire", "_search", "_rule"
        return {name: value for name, value in vars(self).items() if name not in compiled}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._build()

    def __repr__(self) -> str:
        reach = "lasting" if self.lasting else f"looking {self.look_ahead:.3g} s ahead"
        return f"<JointFilter of {', '.join(self._priority)}: dt={self._dt:g}, {reach}>"


def as_tables(given: Any) -> dict[str, Table]:
    if not (isinstance(given, Mapping) and given and all(isinstance(k, str) and k for k in given)):
        raise UsageError(
            'expected a name for each table, as in {"discs": table}, not '
            + ("an empty mapping" if given == {} else f"a {type(given).__name__}")
        )
    tables = {name: as_table(table) for name, table in given.items()}
    for table in tables.values():
        require_plain(table.problem, "a joint filter", "its plans know of no goal and no time")
    return tables


def rows_of(name: str, table: Table, given: Any) -> np.ndarray:
    """`(K, n)`, from one state, several, or an empty sequence."""
    states = table.problem.states
    if hasattr(given, "__len__") and getattr(given, "shape", None) != () and not len(given):
        return np.empty((0, len(states)))
    return as_rows(f"rows of {name!r}", given, states)[0]


def _in_order(priority: Any, tables: Mapping[str, Table]) -> tuple[str, ...]:
    if isinstance(priority, str) or not isinstance(priority, Sequence | None):
        raise UsageError(f"priority must be a list of the tables' names, not {priority!r}")
    for name in priority or ():
        check_choice("constraint in priority", name, tables)
    return tuple(dict.fromkeys([*(priority or ()), *tables]))
