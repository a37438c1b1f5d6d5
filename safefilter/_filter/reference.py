"""The filter's rule in plain NumPy: never let go without a way out.

An action passes only if a backup plan exists after it, and an override follows a plan. This is
the place to read the rule and to try a change. `routines/` is the same, compiled, and is tested
against it. Here a state is one `(n,)` array in the domain, and an action lies in the control set.
"""

from typing import Any, NamedTuple

import numpy as np

from safefilter._filter.result import Status
from safefilter._filter.rollout import Rollout
from safefilter._filter.rule import Demand, Plans, Rule
from safefilter._native import LANES
from safefilter._problem.edges import in_domain, past_open_edge
from safefilter._proof.reference import ReferencePart

BISECTIONS = 8


class Plan(NamedTuple):
    control: np.ndarray  # its first
    subsystem: int  # the one with the highest value at its end


class ReferenceFilter(Rollout):
    def __call__(self, x: np.ndarray, u: np.ndarray, time: float) -> tuple[np.ndarray, Status]:
        """The action to apply in place of `u`, and the status. `time` is the time to go."""
        rule, plan = self.rule, None
        if not self.hopeless(x, time):
            if self.passes(x, u, time):
                return u, Status.SAFE
            if plan := self.search(rule.to_pass, x, u, time):
                return self.soften(x, u, plan, time), Status.OVERRIDDEN
            if plan := self.search(rule.to_cover, x, u, time):
                return plan.control, Status.OVERRIDDEN
            plan = self.search(rule.to_rescue, x, u, time)
        status = Status.AT_RISK if self.value(x, time) > 0 else Status.INSIDE_TUBE
        return plan.control if plan else self.optimal_control(x, u, time), status

    def passes(self, x: np.ndarray, u: np.ndarray, time: float) -> bool:
        """Whether the step is clear under each disturbance, and has a plan after it."""
        rule, demand = self.rule, self.rule.to_pass
        step = self.step(demand, x, u, rule.disturbances, rule.dt, time, may_leave=True)
        values = step.values.max(axis=1)
        least = demand.margin + rule.decay * (self.value(x, time) - demand.margin)
        limited = rule.decay and not past_open_edge(self.problem, x)
        if step.failed.any() or (limited and values.min() < least):
            return False
        if step.arrived.all():
            return True
        worst = step.states[np.where(step.arrived, np.inf, values).argmin()]
        return bool(self.search(demand, worst, u, time - rule.dt, before=x))

    def search(
        self, demand: Demand, x: np.ndarray, u: np.ndarray, time: float, before: Any = None
    ) -> Plan | None:
        """The plan from `x` that reaches the terminal set soonest, so that overrides cannot dither.

        Ties go to the highest value, then to the control nearest to `u`. A plan is found against
        the table's worst disturbance, and must then withstand a nudge and every attack. If `u` is
        what led to `x` from the state `before`, the attacks begin there.
        """
        rule = self.rule
        worst = Plans(rule.disturbances[:1], holds=np.zeros(1))
        origin, since, lead = (x, time, None) if before is None else (before, time + rule.dt, u)
        nudge = demand.nudge * self.downhill(x, time)
        if len(rule.disturbances) == 1:
            # The same two states are tried, but plans that the nudge undoes now fail all at once.
            x, nudge = x + nudge, 0 * nudge
        for first in range(0, len(demand.plans.holds), LANES):
            plans = demand.plans.some(slice(first, first + LANES))
            stride = 1 if first else demand.first_stride
            steps, controls, values = self.roll_out(demand, plans, worst, x, time, stride=stride)
            order = np.lexsort((self.distance(controls, u), -values.max(axis=1), steps))
            for k in order[np.isfinite(steps[order]) & (plans.holds[order] >= 0)]:
                if demand.nudge or len(self.problem.disturbances):
                    one = plans.some([k])
                    attacked = self.roll_out(demand, one, rule.attacks, origin, since, lead, nudge)
                    if np.isinf(attacked.steps).any():
                        continue
                return Plan(controls[k], int(values[k].argmax()))
        return None

    def soften(self, x: np.ndarray, u: np.ndarray, plan: Plan, time: float) -> np.ndarray:
        """Move the plan's control back towards the agent's action `u`, as far as still passes."""
        rule, clip = self.rule, self.rule.table.problem.controls.clip

        def towards(safe: np.ndarray, which: np.ndarray, bisections: int) -> np.ndarray:
            """Try `u` in the controls `which`. If that fails, bisect the way to it."""
            failed = np.where(which, u, safe)
            for k in range(1 + bisections if (failed != safe).any() else 0):
                trial = clip((safe + failed) / 2 if k else failed)
                if (trial != u).any() and self.passes(x, trial, time):
                    safe = trial
                    if not k:
                        break
                else:
                    failed = trial
            return safe

        best, each = plan.control, np.eye(len(u), dtype=bool)
        if not rule.nearest:
            return towards(best, ~rule.acting_on(plan.subsystem), 0) if rule.mixable else best
        if not rule.mixable:
            for control in rule.controls:
                nearer = 0 < self.distance(control, u) < self.distance(best, u)
                best = control if nearer and self.passes(x, control, time) else best
            return best
        for which in each:
            best = towards(best, which, 0)
        if (best != u).sum() > 1:
            best = towards(best, np.ones(len(u), bool), BISECTIONS)
        for which in each:
            best = towards(best, which, BISECTIONS)
        return best


class ReferenceProvedFilter(ReferenceFilter):
    """The same rule, with plans that are enclosed and that end in a proof's cells."""

    def __init__(self, rule: Rule) -> None:
        super().__init__(rule)
        assert rule.proof
        self._parts = [ReferencePart(rule.proof, part) for part in rule.proof.parts]

    def __call__(self, x: np.ndarray, u: np.ndarray, time: float) -> tuple[np.ndarray, Status]:
        rule, unproved = self.rule, None
        if self.problem.level(x) > 0:
            usual = not (rule.limited or past_open_edge(self.problem, x))
            if (usual and any(part.lands(x, u) for part in self._parts)) or self.passes(x, u, time):
                return u, Status.SAFE
            plan = self.search(rule.to_pass, x, u, time) if rule.limited else None
            if plan and self.passes_proof(x, plan.control):
                return self.soften(x, u, plan, time), Status.OVERRIDDEN
            for part in self._parts:
                if (control := part.search(x, u)) is not None:
                    plan = Plan(control, int(self.values(x, time).argmax()))
                    return self.soften(x, u, plan, time), Status.OVERRIDDEN
            unproved = self.search(rule.to_rescue, x, u, time)
        status = Status.AT_RISK if self.value(x, time) > 0 else Status.INSIDE_TUBE
        return unproved.control if unproved else self.optimal_control(x, u, time), status

    def passes(self, x: np.ndarray, u: np.ndarray, time: float) -> bool:
        """A margin or a rate is about the table's values, so the table's own rule must agree."""
        return (not self.rule.limited or super().passes(x, u, time)) and self.passes_proof(x, u)

    def passes_proof(self, x: np.ndarray, u: np.ndarray) -> bool:
        rule, problem = self.rule, self.problem
        if past_open_edge(problem, x):  # where the proof says nothing
            ends, lowest = self.move(x, u, rule.disturbances, rule.dt)
            if not (lowest > rule.to_pass.clearance).all():
                return False
            if (past_open_edge(problem, ends) & in_domain(problem, ends)).all():
                return True
        return any(part.passes(x, u) for part in self._parts)
