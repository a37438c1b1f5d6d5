"""The search for a joint plan in plain NumPy. `routines/` is the same, and is tested against it.

Rows are a `(K, n)` array for each constraint. Every row meets the disturbance that is worst for it.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from safefilter._filter.rollout import Rollout
from safefilter._filter.rule import Plans
from safefilter._filter.terminal_set import value_to_arrive
from safefilter._joint.ends import End
from safefilter._joint.plans import Plan, Repertoire
from safefilter._joint.routines.layout import CLOSURE, SOFTNESS
from safefilter._problem.edges import difference, past_open_edge

Rows = Sequence[np.ndarray]


class ReferenceSearch:
    """`demand` is the name of what each constraint's own rule asks: "to_pass", for example.

    `strength` is the share of the worst disturbance that acts, counted from the one nearest zero.
    """

    def __init__(self, repertoire: Repertoire, demand: str, strength: float = 1.0) -> None:
        self._repertoire, self._strength = repertoire, strength
        self._parts = [
            (Rollout(each.rule), getattr(each.rule, demand), each.controls)
            for each in repertoire.constraints
        ]

    def find(
        self,
        rows: Rows,
        plans: Plans,
        ends: list[End],
        action: Any,
        lead: bool,
        least: int,
        most: int,
    ) -> Plan | None:
        """The first of `plans` that works, after a step of `action` if that is to `lead`.

        Each holds its control for a while, and then follows the tables. Between `least` and `most`
        steps it must reach one of `ends` or, if there are none, every row's terminal set.
        """
        start = self.move(rows, np.array(action), self._repertoire.dt) if lead else rows
        if start is None:
            return None
        for held, hold in zip(*plans, strict=True):
            control = np.where(np.isnan(held), action, held)
            if plan := self._follow(start, control, hold, ends, least, most):
                return plan
        return None

    def _follow(
        self, rows: Any, held: np.ndarray, hold: float, ends: list[End], due: int, most: int
    ) -> Plan | None:
        ratio, script = self._repertoire.ratio, list[list[float]]()
        for k in range(most + 1):
            if k >= due:
                if end := next((end for end in ends if self.lasts(rows, end)), None):
                    return Plan(script, ratio, end)
                if not ends and self.have_arrived(rows):
                    return Plan(script, ratio, None)
                due = k + 1 + k // 2 * bool(ends)  # Ends are costly, so they are tried ever less.
            script.append((held if k < hold else self.feedback(rows)).tolist())
            if (rows := self.move(rows, np.array(script[-1]), ratio * self._repertoire.dt)) is None:
                break
        return None

    def feedback(self, rows: Rows) -> np.ndarray:
        """The candidate that raises a soft minimum of the rows' depths, in cells, fastest."""
        candidates = self._repertoire.candidates
        scores = np.zeros(len(candidates))
        for (own, _, columns), x in zip(self._parts, rows, strict=True):
            x, controls = x[~past_open_edge(own.problem, x)], candidates[:, None, columns]
            gradient = own.table.gradient(x, off_grid="ignore")
            slope = np.linalg.norm(gradient * [a.spacing for a in own.problem.axes], axis=1)
            rates = own.problem.derivative(
                x, controls, own.worst_disturbance(x, gradient, controls[0])
            )
            with np.errstate(all="ignore"):
                depth = own.values(x, math.inf).max(axis=1) / slope
                weight = np.exp(np.minimum(-depth / SOFTNESS, 30)) / slope
                gains = weight * ((rates - rates[0]) * gradient).sum(axis=-1)
            scores += np.where(np.isfinite(gains), gains, 0).sum(axis=1)
        return candidates[scores.argmax()]

    def move(self, rows: Rows, control: np.ndarray, seconds: float) -> Rows | None:
        """The rows after `seconds`, or None if any fails to keep clear."""
        moved = []
        for (own, demand, columns), x in zip(self._parts, rows, strict=True):
            worst = own.worst_disturbance(
                x, own.table.gradient(x, off_grid="ignore"), control[columns]
            )
            calm = own.problem.disturbances.clip(np.zeros(len(own.problem.disturbances)))
            x, lowest = own.move(
                x, control[columns], calm + self._strength * (worst - calm), seconds
            )
            clear = lowest > demand.clearance
            if (len(calm) and self._strength == 1) or demand.margin:
                floors = demand.floor - demand.sink * own.slopes(x)
                clear &= (own.values(x, math.inf) > floors).any(axis=1) | past_open_edge(
                    own.problem, x
                )
            if not clear.all():
                return None
            moved.append(x)
        return moved

    def have_arrived(self, rows: Rows) -> bool:
        for (own, demand, _), x in zip(self._parts, rows, strict=True):
            needed = value_to_arrive(demand.depth, demand.margin, own.slopes(x))
            if not (
                (own.values(x, math.inf) > needed).any(axis=1) | past_open_edge(own.problem, x)
            ).all():
                return False
        return True

    def lasts(self, rows: Rows, end: End) -> bool:
        """Whether every row stays clear while the end settles and repeats once, and is back."""
        settled, dt = self.move(rows, np.array(end.control), end.settle), self._repertoire.dt
        if not settled:
            return False
        if end.rests:  # This integrator's steps are fixed, so a glance stands for the long wait.
            back, stretch = self.move(settled, np.array(end.control), dt), end.period / dt
        else:
            back, stretch = self.move(settled, np.array(end.control), end.period), 1.0
        if not back:
            return False
        for (own, _, _), before, after in zip(self._parts, settled, back, strict=True):
            cells = difference(own.problem, after, before) / [a.spacing for a in own.problem.axes]
            if (stretch * np.abs(cells) > CLOSURE).any():
                return False
        return True
