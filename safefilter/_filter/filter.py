"""The safety filter: pass the nominal action while it is safe, and replace it when it is not."""

import math
import os
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safefilter._errors import UsageError, check_choice, positive, warn
from safefilter._filter.apart import SplitRule, actions_by_part
from safefilter._filter.calibration import Calibration, beside_proof, calibrate, recalibrate
from safefilter._filter.clock import ClockedRule
from safefilter._filter.compiled import CompiledRule
from safefilter._filter.discrete import checked_actions
from safefilter._filter.fitting_proof import fitting_proof
from safefilter._filter.result import FilterResult, Status
from safefilter._filter.routines.layout import COVER, FILTER, JUDGE
from safefilter._filter.rule import make_rule
from safefilter._filter.terminal_set import TerminalSet
from safefilter._problem.kinds import describe
from safefilter._runtime import layout
from safefilter._runtime.arguments import OFF_GRID_CHOICES, as_rows, report_states
from safefilter._runtime.machine import NOT_ONE_ROW, packer
from safefilter._table.clock import has_clock, with_clock
from safefilter._table.table import Table, as_table

MODES = ("switch", "nearest")

_STATUSES = tuple(status for status in Status for _ in range(2))  # by the kernels' code
_STATUS_ARRAY = np.array(_STATUSES, dtype=object)
_UNUSUAL = 2 * layout.OFF_GRID  # codes from this one up need more than the quick path does
_new_tuple, _ndarray = tuple.__new__, np.ndarray


class SafetyFilter:
    """Keeps a system out of the unsafe set, if each action is held for `dt` seconds.

    An action passes if a backup plan exists after it: controls that, on the full dynamics and
    against the disturbance, stay clear of the unsafe set and end well outside the table's tube.
    Otherwise the filter applies the first control of such a plan.

    If the problem has a goal, a plan must also keep it within reach by the deadline. That promise,
    and with it the promise of safety, ends when the goal is reached.

    If `certify` has proved the table for this `dt`, plans end in the proof's cells instead, and
    each step is judged by a rigorous enclosure. See `proved`.

    Args:
        table: A table, or the path of one.
        dt: Seconds for which each action is held.
        margin: If given, the table's value is also kept above it. In the value's units.
        mode: What replaces an action that fails. "switch" is the control of the quickest plan, and
            "nearest" a passing control that is as near to the action as a search finds.
        rate: If given, the value above the margin (or above 0) may fall no faster than
            `exp(-rate * t)`, as under a control barrier function. In 1/s. With "nearest", a low
            rate gives early and gentle corrections.
        off_grid: "warn", "error" or "ignore", for a state past the grid's edge.
        actions: `(K, m)` controls, if the system can apply only those.
        finite_horizon: Accept, with no warning, a table that protects only for its horizon.
        start: The filter of an earlier table. If only the unsafe set has changed since, this one
            is built sooner, as its trial leaves out the states whose values are as they were.
    """

    def __init__(
        self,
        table: Table | str | os.PathLike[str],
        dt: float,
        *,
        margin: float | None = None,
        mode: str = "switch",
        rate: float | None = None,
        off_grid: str = "warn",
        actions: ArrayLike | None = None,
        finite_horizon: bool = False,
        start: "SafetyFilter | None" = None,
    ) -> None:
        if not isinstance(start, SafetyFilter | None):
            raise UsageError(f"start must be a SafetyFilter, not a {type(start).__name__}")
        table = as_table(table)
        self._configure(table, dt, margin, mode, rate, off_grid, actions)
        actions = self._options["actions"]
        proof_alone = self._proof if margin is None and rate is None else None
        if proof_alone:
            self._build(beside_proof(table, proof_alone))
        elif start and start._was_tried_with(self._dt, actions):
            self._build(recalibrate(table, self._dt, actions, start.table, start._calibration))
        else:
            self._build(calibrate(table, self._dt, actions))
        faults = [self._misfit, "" if self.proved else self._calibration.fault]
        if not (table.converged or finite_horizon or self.proved or has_clock(table.problem)):
            faults.append(
                f"has not converged, so it protects for {table.horizon:g} s only. Solve it with "
                'horizon="converge", or pass finite_horizon=True to accept that'
            )
        if not proof_alone and self._calibration.holds and not self._has_room(margin or 0):
            remedy = "lower the margin" if margin else "refine the grid"
            faults.append(
                f"has no value well above the margin of {self.margin:.3g}, so every action will be "
                f"overridden. Check the problem, or {remedy}"
            )
        for fault in filter(None, faults):
            text = f"the table of {table.problem.name} {fault}"
            warn(text)

    def _configure(
        self,
        table: Table,
        dt: float,
        margin: float | None = None,
        mode: str = "switch",
        rate: float | None = None,
        off_grid: str = "warn",
        actions: ArrayLike | None = None,
    ) -> None:
        check_choice("mode", mode, MODES)
        check_choice("off_grid", off_grid, OFF_GRID_CHOICES)
        if not (margin is None or (isinstance(margin, Real) and 0 <= float(margin) < math.inf)):
            raise UsageError(f"margin must be a number, 0 or more, not {margin!r}")
        if table.problem.initial:
            raise UsageError(
                f"a filter cannot take {table.problem.name}, {describe(table.problem)}: it says "
                "where the system can get to, and nothing of what is safe"
            )
        if table.problem.goal and not (table.converged or has_clock(table.problem)):
            raise UsageError(
                f"the reach tube of {table.problem.name} did not converge, and has no deadline. "
                "Solve it with a horizon in seconds, or a higher max_horizon"
            )
        self._table, self._dt = table, positive("dt", dt)
        self._options: dict[str, Any] = {
            "margin": None if margin is None else float(margin),
            "mode": mode,
            "rate": None if rate is None else positive("rate", rate),
            "off_grid": off_grid,
            "actions": None if actions is None else checked_actions(table.problem, actions),
        }
        self._proof, self._misfit = fitting_proof(table, self._dt, self._options["actions"])

    def _build(self, calibration: Calibration) -> None:
        options, table, self._calibration = self._options, self._table, calibration
        self._rule: Any
        self._machine: Any = None
        if has_clock(table.problem):
            self._parts = [with_calibration(with_clock(table), self._dt, calibration, **options)]
            self._rule = ClockedRule(table, self._parts[0])
            return
        if table.parts:
            shares = actions_by_part(table, options["actions"])
            self._parts = [
                with_calibration(part, self._dt, own, **options | {"actions": actions})
                for part, own, actions in zip(table.parts, calibration.parts, shares, strict=True)
            ]
            self._rule = SplitRule(table, self._parts)
            return
        problem, terminal = table.problem, TerminalSet.of(table)
        # Where no depth holds, a user who names a margin has chosen to go on regardless.
        if calibration.holds or options["margin"] is None:
            terminal = replace(terminal, depth=calibration.depth)
        given = {name: options[name] for name in ("actions", "margin", "rate")}
        nearest = self.mode == "nearest"
        rule = make_rule(terminal, self._dt, nearest=nearest, proof=self._proof, **given)
        self._rule = CompiledRule(rule)
        self._terminal, self._machine = terminal, self._rule.machine
        self._size = len(problem.states)
        self._pack = packer(self._size + len(problem.controls))

    def _was_tried_with(self, dt: float, actions: Any) -> bool:
        return (
            not self.proved and self._dt == dt and np.array_equal(self._options["actions"], actions)
        )

    def _has_room(self, margin: float) -> bool:
        guards = self._parts if self._machine is None else [self]
        return all(guard._terminal.has_room(margin) for guard in guards)

    @property
    def table(self) -> Table:
        return self._table

    @property
    def dt(self) -> float:
        return self._dt

    @property
    def proved(self) -> bool:
        """Whether the guarantee rests on a proof, which must be for this `dt` and these actions.

        It then holds for ever from any state that `covers` accepts, whatever `time_to_go` is.
        """
        return self._proof is not None

    @property
    def margin(self) -> float:
        """The margin that was passed, or else a value above which nearly all states are covered."""
        given = self._options["margin"]
        return self._calibration.margin if given is None else given

    @property
    def mode(self) -> str:
        return self._options["mode"]

    @property
    def rate(self) -> float | None:
        return self._options["rate"]

    def __call__(
        self, state: ArrayLike, action: ArrayLike, time_to_go: ArrayLike | None = None
    ) -> FilterResult:
        """Filter one action `(m,)` in one state `(n,)`, or a batch, in physical units.

        A NaN state is an error, and a NaN action is replaced. `time_to_go` is the seconds for which
        safety is still wanted, by default the table's horizon. With a goal it is the seconds to the
        deadline. If the problem depends on `t` it is `horizon - t`, and must be given.
        """
        if answer := self._run_one(FILTER, state, action, time_to_go):
            return answer
        actions, values, codes, single = self._run(
            FILTER, state, action, time_to_go, self._options["off_grid"]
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
        """Whether the action, brought into the control set, passes: a bool, or `(N,)` of them."""
        if answer := self._run_one(JUDGE, state, action, time_to_go):
            return answer.status is Status.SAFE or answer.status is Status.CLIPPED
        *_, codes, single = self._run(JUDGE, state, action, time_to_go, "ignore")
        admitted = codes < 2 * layout.OVERRIDDEN
        return bool(admitted[0]) if single else admitted

    def covers(self, state: ArrayLike, time_to_go: ArrayLike | None = None) -> Any:
        """Whether the guarantee holds from a state `(n,)`, or from each of a batch `(N, n)`.

        It does if the state is on the grid and has a backup plan. If a margin was passed, the
        value must be above it, and the plan must keep it there. A proof ends at an open edge.
        """
        _, values, codes, single = self._run(COVER, state, None, time_to_go, "ignore")
        covered = codes < 2 * layout.OVERRIDDEN
        if self._options["margin"] is not None:
            covered &= values > self.margin
        return bool(covered[0]) if single else covered

    def _run_one(
        self, task: int, state: Any, action: Any, time_to_go: Any = None
    ) -> FilterResult | None:
        """The quick path. It gives None for a batch, for bad input and for an unusual outcome."""
        machine = self._machine
        if time_to_go is not None:
            clocked = type(self._rule) is ClockedRule
            return self._rule.run_one(task, state, action, time_to_go) if clocked else None
        if machine is None:
            return self._rule.run_one(task, state, action)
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
        problem, nominal = self._table.problem, None
        if time_to_go is not None and problem.goal and not has_clock(problem):
            raise UsageError(
                f"{problem.name} was solved to convergence, so its goal has no deadline. Leave "
                "time_to_go out, or solve it with a horizon in seconds"
            )
        states, single = as_rows("state", state, problem.states)
        if task != COVER:
            nominal, _ = as_rows("action", action, problem.controls.names, len(states))
        actions, values, codes = self._rule.run(task, states, nominal, time_to_go)
        if codes.max(initial=0) >= _UNUSUAL:
            report_states(problem, states, codes, off_grid)
        return actions, values, codes, single

    def __reduce__(self) -> tuple:
        return _unpickle, (self._table, self._dt, self._options, tuple(self._calibration))

    def __repr__(self) -> str:
        return (
            f"<SafetyFilter of {self._table.problem.name!r}: dt={self._dt:g}, "
            f"margin={self.margin:.3g}, mode={self.mode!r}{', proved' * self.proved}>"
        )


def with_calibration(
    table: Table, dt: float, calibration: Calibration, **options: Any
) -> SafetyFilter:
    """A filter that runs no trial and gives no warning."""
    guard = SafetyFilter.__new__(SafetyFilter)
    guard._configure(table, dt, **options)
    guard._build(calibration)
    return guard


def _unpickle(table: Table, dt: float, options: dict, calibration: tuple = ()) -> SafetyFilter:
    if not calibration:  # as the first release pickled it
        return SafetyFilter(table, dt, finite_horizon=True, **options)
    return with_calibration(table, dt, Calibration(*calibration), **options)
