"""The joint filter's rule: pass an action only if one plan after it suits every row.

`reference.py` says what a plan is. Controls here are lists, which are quicker than short arrays.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from safefilter._filter.result import Status
from safefilter._filter.routines.layout import FILTER, TO_COVER, TO_PASS, TO_RESCUE
from safefilter._joint.compiled import CompiledSearch
from safefilter._joint.plans import Finish, Miss, Plan, Repertoire
from safefilter._joint.routines.layout import MOST_ROWS
from safefilter._problem.inputs import InputSet
from safefilter._runtime.layout import AT_RISK, OVERRIDDEN, SAFE

_BISECTIONS = 5
_WEAKER = (0.5, 0.0)  # shares of the worst disturbance
_new = tuple.__new__  # several times quicker than a named tuple's own constructor

Control = list[float]


class Verdict(NamedTuple):
    control: Control
    code: int  # SAFE, OVERRIDDEN or AT_RISK
    blame: int  # the row that was binding, as the search numbers it, or -1
    plan: Plan | None  # from the state that the control leads to
    lasting: bool


class JointRule:
    """`search` holds a `(K, n)` array of rows for each constraint, in order of priority.

    `actions` are the only controls that the system can apply, or None if it can apply any.
    """

    def __init__(
        self, search: CompiledSearch, controls: InputSet, actions: np.ndarray | None, nearest: bool
    ) -> None:
        self.search, self._controls, self._actions, self._nearest = (
            search,
            controls,
            actions,
            nearest,
        )
        self._repertoire: Repertoire = search.repertoire
        self._constraints = self._repertoire.constraints
        self._acting = [each.acting() for each in self._constraints]
        self._spans = [item.high - item.low or math.inf for item in controls.inputs]
        listed = actions is not None or any(item.values for item in controls.inputs)
        self.is_box = not (listed or controls.balls)
        self._disturbed = any(len(each.rule.disturbances) > 1 for each in self._constraints)
        # A margin or a rate is about the values. And where rates jump, a long prediction errs more.
        self._cautious = any(each.rule.limited or each.is_rough() for each in self._constraints)

    def decide(
        self, rows: Sequence[np.ndarray], action: Control, usable: bool, kept: Plan | None
    ) -> Verdict:
        """`rows` must be in the search already. An action that is not `usable` never passes."""
        verdict = self._keep_all(rows, action, usable, kept)
        return (
            verdict if type(verdict) is Verdict else self._keep_some(rows, action, usable, verdict)
        )

    def covers(self, rows: Sequence[np.ndarray], kept: Plan | None) -> bool:
        if self.search.total < 2:
            pairs = zip(self._constraints, rows, strict=True)
            return all(each.guard.covers(own[0]) for each, own in pairs if len(own))
        finish = self._repertoire.finish(self.search.present)
        return bool(
            self._from_here(TO_COVER, finish, self._repertoire.candidates[0].tolist(), kept)
        )

    def _keep_all(
        self, rows: Sequence[np.ndarray], action: Control, usable: bool, kept: Plan | None
    ) -> Verdict | Miss:
        search = self.search
        if search.total < 2 and (alone := self._alone(rows, action, usable)) is not None:
            return alone
        finish = self._repertoire.finish(search.present)
        verdict = self._follow_plans(finish, action, usable, kept)
        if verdict or not finish.ends:
            return verdict
        # The guarantee is gone, but a look ahead still leaves the agent room until it is regained.
        lesser = self._follow_plans(self._repertoire.ahead, action, usable, kept)
        return lesser and lesser._replace(code=AT_RISK, blame=verdict.blame)  # type: ignore

    def _alone(
        self, rows: Sequence[np.ndarray], action: Control, usable: bool
    ) -> Verdict | Miss | None:
        """A single row needs no joint plan: its own filter's guarantee holds."""
        if not self.search.total:
            return Verdict(action, SAFE if usable else OVERRIDDEN, -1, None, True)
        k = self.search.present.index(True)
        each = self._constraints[k]
        own = [action[j] if usable else math.nan for j in each.controls]
        if (answer := each.guard._run_one(FILTER, rows[k][0], own)) is None:
            return None  # It is off the grid.
        if answer.status in (Status.SAFE, Status.CLIPPED):
            return Verdict(action, SAFE, -1, None, each.guard.table.converged)
        control = self._completed(action, each.controls, answer.action.tolist())
        if answer.status in (Status.AT_RISK, Status.INSIDE_TUBE):
            return Miss(control, 0, k * MOST_ROWS)
        return Verdict(control, OVERRIDDEN, k * MOST_ROWS, None, each.guard.table.converged)

    def _follow_plans(
        self, finish: Finish, action: Control, usable: bool, kept: Plan | None
    ) -> Verdict | Miss:
        """A plan that only looks ahead may miss what a disturbance or an unstable system can do
        later, so then each row's own filter is heard too.
        """
        blame, lasting = -1, bool(finish.ends)
        if usable:
            plan = self._after(finish, action, kept)
            if type(plan) is Plan:
                return _new(Verdict, (action, SAFE, -1, plan, lasting))
            blame = plan.blame  # type: ignore[union-attr]
        for demand in (TO_PASS, TO_COVER, TO_RESCUE):
            plan = self._from_here(demand, finish, action, None if demand == TO_PASS else kept)
            if type(plan) is Plan:
                break
            blame = plan.blame if blame < 0 else blame  # type: ignore[union-attr]
        else:
            return plan if lasting else self._best_effort(action, plan)  # type: ignore
        code, rest = (
            AT_RISK if demand == TO_RESCUE else OVERRIDDEN,
            plan.later(self._repertoire.ratio),
        )
        verdict = Verdict(plan.control, code, blame, rest, lasting and code < AT_RISK)
        if usable and demand != TO_PASS and plan.end and plan.end.rests:
            # A car that has stopped a little too close must still be able to drive away.
            most = 2 * self._repertoire.steps
            away = self.search.find(
                TO_PASS, finish.few, finish.ends, action, True, 0, most, lenient=True
            )
            if type(away) is Plan and not (self._cautious and [*self.search.refusals(action)]):
                return Verdict(
                    action, AT_RISK if code == AT_RISK else SAFE, blame, away, verdict.lasting
                )
        if not lasting and (own := self._own_choice(plan.control)) not in (None, plan.control):
            other = self._find(
                max(demand, TO_COVER), self._repertoire.many, finish, own, True, 0, None
            )
            if type(other) is Plan:
                return Verdict(own, code, blame, other, False)
        return self._soften(finish, action, verdict) if usable and demand == TO_PASS else verdict

    def _best_effort(self, action: Control, miss: Miss) -> Miss:
        """With no plan against the worst disturbances, one against weaker ones is the best hope.

        To put off the worst case for longest is often to run into the likely one.
        """
        repertoire, plan = self._repertoire, miss

        def find(first: Control, lead: bool, strength: float) -> Any:
            limits = repertoire.steps - repertoire.steps // 4, repertoire.steps
            return self.search.find(
                TO_RESCUE, repertoire.many, [], first, lead, *limits, 0, strength
            )

        for strength in _WEAKER if self._disturbed else ():
            if plan := find(action, False, strength):
                break
        own = self._own_choice(plan.control)
        if own is None or (plan and own != plan.control and not find(own, True, 0.0)):
            own = plan.control
        return miss._replace(control=own)

    def _own_choice(self, control: Control) -> Any:
        """`control`, as the rows' own filters would have it, or None if they disagree."""
        for _ in range(2):
            for blame in self.search.refusals(control):
                number, row = divmod(blame, MOST_ROWS)
                each = self._constraints[number]
                own = [control[j] for j in each.controls]
                answer = each.guard._run_one(FILTER, self.search.row(number, row), own)
                if answer and answer.intervened:
                    control = self._completed(control, each.controls, answer.action.tolist())
                    break
            else:
                return control
        return None

    def _after(self, finish: Finish, action: Control, kept: Plan | None) -> Plan | Miss:
        """A plan that lets the action pass."""
        if self._cautious or not finish.ends:
            for blame in self.search.refusals(action):
                return Miss(action, 0, blame)
        rest = kept.later(self._repertoire.ratio) if kept and kept.script else kept
        return self._find(TO_PASS, finish.few, finish, action, True, 0, rest)

    def _from_here(
        self, demand: int, finish: Finish, action: Control, kept: Plan | None
    ) -> Plan | Miss:
        """With room to spare, the tables' control is tried before any end, to make progress."""
        plans = finish.few if demand == TO_PASS else self._repertoire.many
        return self._find(demand, plans, finish, action, False, int(demand == TO_PASS), kept)

    def _find(
        self,
        demand: int,
        plans: Any,
        finish: Finish,
        action: Control,
        lead: bool,
        least: int,
        kept: Plan | None,
    ) -> Plan | Miss:
        """The kept plan, continued by the tables' control, and failing that any of `plans`."""
        steps, find, ends, first_end = self._repertoire.steps, self.search.find, finish.ends, 0
        most = 2 * steps if ends else steps + steps // 4
        if not ends:
            least = steps if demand == TO_PASS else steps - steps // 4
        if kept is not None:
            if ends and kept.end in ends:
                first_end = ends.index(kept.end)  # type: ignore[arg-type]
            if length := len(kept.script):
                soonest = min(length, most) if ends else least
                plan = find(demand, kept, ends, action, lead, soonest, most, first_end)
                if type(plan) is Plan:
                    return plan
        return find(demand, plans, ends, action, lead, least, most, first_end)

    def _soften(self, finish: Finish, action: Control, verdict: Verdict) -> Verdict:
        """Move an override back towards the action, as far as still passes."""

        def passing(control: Control) -> Verdict | None:
            if control in (action, verdict.control):
                return None
            plan = self._after(finish, control, None)
            return verdict._replace(control=control, plan=plan) if type(plan) is Plan else None

        if self._actions is not None:
            limit = self._distance(verdict.control, action) * self._nearest
            for control in sorted(self._actions.tolist(), key=lambda u: self._distance(u, action)):
                if self._distance(control, action) < limit and (found := passing(control)):
                    return found
            return verdict
        for j in self._to_restore(action, verdict):
            control = [*verdict.control[:j], action[j], *verdict.control[j + 1 :]]
            verdict = passing(self._into_set(control)) or verdict
        failed = action
        for _ in range(_BISECTIONS * self._nearest):
            pairs = zip(verdict.control, failed, strict=True)
            middle = self._into_set([(a + b) / 2 for a, b in pairs])
            verdict, failed = (found, failed) if (found := passing(middle)) else (verdict, middle)
        return verdict

    def _to_restore(self, action: Control, verdict: Verdict) -> list[int]:
        """The controls to try giving back to the agent, from the one that changed most.

        To "switch" gives back that one, and any that the binding table does not depend on. A car
        that got its steering back too would often park against the obstacle.
        """
        changes = [
            abs(a - b) / span
            for a, b, span in zip(action, verdict.control, self._spans, strict=True)
        ]
        order = sorted(range(len(action)), key=changes.__getitem__, reverse=True)
        acting = () if self._nearest else self._acting[verdict.blame // MOST_ROWS]
        return [j for j in order if j == order[0] or j not in acting]

    def _into_set(self, control: Control) -> Control:
        """For a mixture of controls that are in it, which a box holds already."""
        return control if self.is_box else self.nearest_control(control)

    def _keep_some(
        self, rows: Sequence[np.ndarray], action: Control, usable: bool, miss: Any
    ) -> Verdict:
        """Keep as many constraints as can be, from the first, and do the best for the next."""
        present = [k for k, own in enumerate(rows) if len(own)]
        for count in range(len(present) - 1, -1, -1):
            first = [own if k in present[:count] else own[:0] for k, own in enumerate(rows)]
            self.search.put(first)
            columns = self._constraints[present[count]].controls
            wanted = self._completed(action, columns, [miss.control[j] for j in columns])
            verdict = self._keep_all(first, wanted, True, None)
            if type(verdict) is Verdict and (verdict.code < AT_RISK or not count):
                break
            miss = verdict
        broken, control = present[count], verdict.control
        # Constraints on other controls lose nothing to those.
        taken = {j for k in present[: count + 1] for j in self._constraints[k].controls}
        others = [
            k for k in present[count + 1 :] if taken.isdisjoint(self._constraints[k].controls)
        ]
        if others and self._actions is None:
            rest = [own if k in others else own[:0] for k, own in enumerate(rows)]
            self.search.put(rest)
            free = self.decide(rest, action, usable, None).control
            control = self.nearest_control(
                [u if j in taken else free[j] for j, u in enumerate(control)]
            )
        self.search.put([own if k == broken else own[:0] for k, own in enumerate(rows)])
        return Verdict(control, AT_RISK, int(self.search.look()[1]), None, False)

    def _completed(self, action: Control, columns: list[int], own: Control) -> Control:
        """The control nearest to the action that has `own` in some of its columns."""
        control = list(action)
        for j, u in zip(columns, own, strict=True):
            control[j] = u
        if self._actions is None:
            return control
        fitting = self._actions[(self._actions[:, columns] == own).all(axis=1)].tolist()
        return min(fitting, key=lambda u: self._distance(u, control))

    def nearest_control(self, control: Control) -> Control:
        """Of those that the system can apply."""
        control = self._controls.clip(np.array(control)).tolist()
        if self._actions is None:
            return control
        return min(self._actions.tolist(), key=lambda u: self._distance(u, control))

    def _distance(self, control: Control, other: Control) -> float:
        return sum(
            ((a - b) / span) ** 2 for a, b, span in zip(control, other, self._spans, strict=True)
        )
