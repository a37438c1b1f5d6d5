"""Backup plans, rolled out in plain NumPy. `reference.py` builds the rule on this.

States are `(N, n)`, with a row for each plan or disturbance. Every `time` is a time to go in
seconds, which is infinite if the caller counts none.
"""

from typing import Any, NamedTuple

import numpy as np

from safefilter._filter.rule import Demand, Plans, Rule
from safefilter._filter.terminal_set import value_to_arrive
from safefilter._problem.edges import in_domain, past_open_edge
from safefilter._problem.expressions.expression import evaluate
from safefilter._problem.motion import runge_kutta_step
from safefilter._table.table import Table

_SUBSTEPS = 6  # in each of a plan's steps


class Step(NamedTuple):
    states: np.ndarray
    values: np.ndarray  # (N, subsystems)
    arrived: np.ndarray  # in the terminal set
    failed: np.ndarray


class Arrivals(NamedTuple):
    steps: np.ndarray  # infinite where a plan does not arrive
    first: np.ndarray  # the control of the first step
    values: np.ndarray  # each subsystem's, on arrival


class Rollout:
    def __init__(self, rule: Rule) -> None:
        self.rule, self.table, self.problem = rule, rule.table, rule.table.problem
        arrays, subsystems = [slopes[None] for slopes in rule.slopes], rule.table.subsystems
        self._slopes = Table(self.problem, arrays, times=[0], subsystems=subsystems)

    def roll_out(
        self,
        demand: Demand,
        plans: Plans,
        attacks: Plans,
        x: np.ndarray,
        time: Any,
        lead: np.ndarray | None = None,
        nudge: Any = 0.0,
        stride: int = 1,
    ) -> Arrivals:
        """Follow `plans` against `attacks` from one state, after one step of the control `lead`.

        One of the two has a single row, which meets each of the other's. `nudge` is added to the
        state where the plans begin.
        """
        rule, count = self.rule, max(len(plans.holds), len(attacks.holds))
        x, going = np.tile(x, (count, 1)), np.ones(count, bool)
        steps, values = np.full(count, np.inf), np.zeros((count, len(rule.slopes)))
        parts = np.broadcast_to(np.nan_to_num(plans.holds, posinf=0) % 1, count)
        shares = np.where(parts > 0, parts, 1)
        for taken, k in enumerate(range(0 if lead is None else -1, demand.steps, stride)):
            x = x + nudge * (k == 0)
            gradient = self.gradient(x, time)
            u = np.where(k < plans.holds[:, None], plans.inputs, self.best_control(x, gradient))
            u = u if lead is None or k >= 0 else np.tile(lead, (count, 1))
            d = self.worst_disturbance(x, gradient, u)
            d = np.where(taken < attacks.holds[:, None], attacks.inputs, d)
            seconds = rule.dt if k < 0 else stride * rule.plan_dt * (1 if k else shares)
            step = self.step(demand, x, u, d, seconds, time, demand.may_leave or k < 0)
            if not taken:
                first = u
            arrived = going & step.arrived
            steps[arrived], values[arrived] = taken + 1, step.values[arrived]
            if not (going := going & ~step.arrived & ~step.failed).any():
                break
            x, time = np.where(going[:, None], step.states, x), time - seconds
        return Arrivals(steps, first, values)

    def step(
        self, demand: Demand, x: Any, u: Any, d: Any, seconds: Any, time: Any, may_leave: bool
    ) -> Step:
        ends, lowest = self.move(x, u, d, seconds)
        values, slopes = self.values(ends, time - seconds), self.slopes(ends)
        above_floor = (values > demand.floor - demand.sink * slopes).any(axis=-1)
        stayed = in_domain(self.problem, ends)
        # Past an open edge, only the unsafe set itself matters.
        outside = stayed & past_open_edge(self.problem, x) & past_open_edge(self.problem, ends)
        clear = (lowest > demand.clearance) & (above_floor | outside)
        needed = value_to_arrive(demand.depth, demand.margin, slopes)
        terminal = (values > needed).any(axis=-1) | (time <= seconds) | outside
        if self.rule.goal:
            columns = dict(zip(self.problem.states, ends.T, strict=True))
            terminal |= evaluate([self.rule.goal], columns)[0] > demand.clearance
        arrived = clear & terminal & (stayed | may_leave)
        failed = ~arrived & (~clear | (in_domain(self.problem, x) & ~stayed))
        return Step(ends, values, arrived, failed)

    def move(self, x: Any, u: Any, d: Any, seconds: Any) -> tuple[np.ndarray, np.ndarray]:
        """The states after `seconds`, and the least of the level, in gaps, on the way."""
        substeps = _SUBSTEPS * max(round(np.max(seconds) / self.rule.plan_dt), 1)
        lengths: Any = np.reshape(seconds, (-1, 1)) / substeps
        lowest = np.array(np.inf)
        for _ in range(substeps):
            x = runge_kutta_step(self.problem, x, u, d, lengths)
            columns = dict(zip(self.problem.states, x.T, strict=True))
            lowest = np.minimum(lowest, evaluate([self.rule.level], columns)[0])
        return np.nan_to_num(x), np.where(np.isfinite(x).all(axis=-1), lowest, -np.inf)

    def hopeless(self, x: np.ndarray, time: float) -> bool:
        """Whether one state is unsafe already, or too deep in a tube that is exact."""
        floors = self.rule.to_cover.floor - self.rule.to_cover.sink * self.slopes(x)
        above = (self.values(x, time) > floors.clip(max=0)).any() or past_open_edge(self.problem, x)
        return not (self.problem.level(x) > 0 and above)

    def gradient(self, x: np.ndarray, time: float) -> np.ndarray:
        """The highest subsystem's, by central differences, which smooth the kinks between cells."""
        cells = np.diag([axis.spacing for axis in self.problem.axes])
        rises = np.array([self.values(x + h, time) - self.values(x - h, time) for h in cells])
        highest = self.values(x, time).argmax(axis=1)
        return rises[:, np.arange(len(x)), highest].T / (2 * cells.diagonal())

    def downhill(self, x: np.ndarray, time: float) -> np.ndarray:
        """From one state, a move of one cell against the gradient."""
        spacings = np.array([axis.spacing for axis in self.problem.axes])
        rises = self.gradient(x[None], time)[0] * spacings
        return -spacings * rises / max(float(np.linalg.norm(rises)), 1e-300)

    def best_control(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """`argmax_u gradient . f`, against the worst disturbance for the resting control."""
        controls = self.rule.controls
        d = self.worst_disturbance(x, gradient, controls[0])
        rises = (self.problem.derivative(x, controls[:, None], d) * gradient).sum(axis=-1)
        return controls[np.nan_to_num(rises, nan=-np.inf).argmax(axis=0)]

    def worst_disturbance(self, x: np.ndarray, gradient: np.ndarray, u: np.ndarray) -> np.ndarray:
        disturbances = self.rule.disturbances
        rises = (self.problem.derivative(x, u, disturbances[:, None]) * gradient).sum(axis=-1)
        return disturbances[rises.argmin(axis=0)]

    def optimal_control(self, x: np.ndarray, u: np.ndarray, time: float) -> np.ndarray:
        """The best worst value after a step. Ties go by the subsystems' sum, then by nearness."""

        def score(control: np.ndarray) -> tuple:
            ends, levels = self.move(x, control, self.rule.disturbances, self.rule.dt)
            values = self.values(ends, time - self.rule.dt)
            highest = values.max(axis=1)
            worst = np.where((highest > 0) & (levels <= 0), levels, highest).min()
            return worst, values.sum(axis=1).min(), -self.distance(control, u)

        return max(self.rule.controls, key=score)

    def distance(self, control: np.ndarray, other: np.ndarray) -> Any:
        spans = self.problem.controls.high - self.problem.controls.low
        return np.square((control - other) / np.where(spans > 0, spans, np.inf)).sum(axis=-1)

    def values(self, x: Any, time: float) -> np.ndarray:
        return self.table.subsystem_values(x, self._stored(time), off_grid="ignore")

    def value(self, x: np.ndarray, time: float) -> float:
        return self.table.value(x, self._stored(time), off_grid="ignore")

    def slopes(self, x: np.ndarray) -> np.ndarray:
        return self._slopes.subsystem_values(x, off_grid="ignore").clip(min=0)

    def _stored(self, time: Any) -> Any:
        return np.clip(time, 0, self.table.horizon)
