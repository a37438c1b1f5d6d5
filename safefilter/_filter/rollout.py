"""One backup plan, rolled out in plain NumPy. `reference.py` builds the rule on it."""

from typing import Any, NamedTuple

import numpy as np

from safefilter._filter.rule import Demand, Rule
from safefilter._problem.expressions.expression import evaluate
from safefilter._problem.motion import runge_kutta_step
from safefilter._table.table import Table

_SUBSTEPS = 16


class Step(NamedTuple):
    state: np.ndarray
    value: float
    subsystem: int  # the one that attains the value
    arrived: bool  # in the terminal set
    failed: bool


class Arrival(NamedTuple):
    steps: int
    first: np.ndarray  # the control of the first step
    value: float
    subsystem: int


class Rollout:
    """Every `time` is a time to go in seconds, which is infinite if the caller counts none."""

    def __init__(self, rule: Rule) -> None:
        self.rule, self.table, self.problem = rule, rule.table, rule.table.problem
        arrays, subsystems = [slopes[None] for slopes in rule.slopes], rule.table.subsystems
        self._slopes = Table(self.problem, arrays, times=[0], subsystems=subsystems)

    def roll_out(
        self, demand: Demand, plan: Any, attack: Any, x: np.ndarray, time: float, lead: Any = None
    ) -> Arrival | None:
        """Follow `plan` against `attack`, each an input and its hold, after the control `lead`.

        With no attack, the disturbance follows the table from the start.
        """
        rule, controls = self.rule, []
        for count, k in enumerate(range(0 if lead is None else -1, demand.steps)):
            gradient = self.gradient(x, time)
            u = lead if k < 0 else plan[0] if k < plan[1] else self.best_control(x, gradient)
            d = (
                attack[0]
                if attack and count < attack[1]
                else self.worst_disturbance(x, gradient, u)
            )
            seconds = rule.dt if k < 0 else rule.plan_dt
            step = self.step(demand, x, u, d, seconds, time, demand.may_leave or k < 0)
            x, time, controls = step.state, time - seconds, [*controls, u]
            if step.arrived:
                return Arrival(count + 1, controls[0], step.value, step.subsystem)
            if step.failed:
                break
        return None

    def step(
        self, demand: Demand, x: Any, u: Any, d: Any, seconds: float, time: float, may_leave: bool
    ) -> Step:
        end, lowest = self.move(x, u, d, seconds)
        if not lowest > demand.clearance:
            return Step(end, -np.inf, 0, False, True)
        values, slopes = self.values(end, time - seconds), self.slopes(end)
        clear = (values > demand.floor - demand.sink * slopes).any()
        needed = np.maximum(demand.depth * slopes, demand.margin + demand.depth / 2 * slopes)
        terminal, stayed = (values > needed).any() or time <= seconds, self.problem.on_grid(end)
        arrived = clear and terminal and (stayed or may_leave)
        failed = not arrived and (not clear or (self.problem.on_grid(x) and not stayed))
        return Step(end, values.max(), int(values.argmax()), arrived, failed)

    def move(self, x: Any, u: Any, d: Any, seconds: float) -> tuple[np.ndarray, float]:
        """The state after `seconds`, and the least of the level, in gaps, on the way."""
        path = [x]
        for _ in range(_SUBSTEPS):
            path.append(runge_kutta_step(self.problem, path[-1], u, d, seconds / _SUBSTEPS))
        columns = dict(zip(self.problem.states, np.transpose(path[1:]), strict=True))
        return path[-1], np.min(evaluate([self.rule.level], columns))

    def hopeless(self, x: np.ndarray, time: float) -> bool:
        """Whether `x` is unsafe already, or too deep in a tube that is exact."""
        floors = self.rule.to_cover.floor - self.rule.to_cover.sink * self.slopes(x)
        return not (self.problem.level(x) > 0 and (self.values(x, time) > floors).any())

    def gradient(self, x: np.ndarray, time: float) -> np.ndarray:
        """The highest subsystem's, by central differences, which smooth the kinks between cells."""
        spacing = np.array([axis.spacing for axis in self.problem.axes])
        rises = self.values(x + np.diag(spacing), time) - self.values(x - np.diag(spacing), time)
        return rises[:, self.values(x, time).argmax()] / (2 * spacing)

    def best_control(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """`argmax_u gradient . f`, against the disturbance that is worst for the resting control."""
        controls = self.rule.controls
        d = self.worst_disturbance(x, gradient, controls[0])
        rises = self.problem.derivative(x, controls, d) @ gradient
        return controls[np.nan_to_num(rises, nan=-np.inf).argmax()]

    def worst_disturbance(self, x: np.ndarray, gradient: np.ndarray, u: np.ndarray) -> np.ndarray:
        disturbances = self.rule.disturbances
        return disturbances[(self.problem.derivative(x, u, disturbances) @ gradient).argmin()]

    def optimal_control(self, x: np.ndarray, u: np.ndarray, time: float) -> np.ndarray:
        """The best worst value after a step. Ties go by the subsystems' sum, then nearness to `u`."""

        def score(control: np.ndarray) -> tuple:
            moves = [self.move(x, control, d, self.rule.dt) for d in self.rule.disturbances]
            values = self.values([end for end, _ in moves], time - self.rule.dt)
            levels, highest = np.array([level for _, level in moves]), values.max(axis=1)
            worst = np.where((highest > 0) & (levels <= 0), levels, highest).min()
            return worst, values.sum(axis=1).min(), -self.distance(control, u)

        return max(self.rule.controls, key=score)

    def distance(self, control: np.ndarray, other: np.ndarray) -> float:
        spans = self.problem.controls.high - self.problem.controls.low
        return float(np.square((control - other) / np.where(spans > 0, spans, np.inf)).sum())

    def values(self, x: Any, time: float) -> np.ndarray:
        return self.table.subsystem_values(x, self._stored(time), off_grid="ignore")

    def value(self, x: np.ndarray, time: float) -> float:
        return self.table.value(x, self._stored(time), off_grid="ignore")

    def slopes(self, x: np.ndarray) -> np.ndarray:
        return self._slopes.subsystem_values(x, off_grid="ignore").clip(min=0)

    def _stored(self, time: float) -> float:
        return min(max(time, 0), self.table.horizon)
