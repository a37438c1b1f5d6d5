"""The joint filter's rule: pass an action only if one plan after it suits every row.

`reference.py` says what a plan is.
"""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from safefilter._filter.result import NO_PLAN, Status
from safefilter._filter.routines.layout import FILTER, TO_COVER, TO_PASS, TO_RESCUE
from safefilter._joint.compiled import CompiledSearch
from safefilter._joint.controls import Control, Controls
from safefilter._joint.planner import Planner
from safefilter._joint.plans import Finish, Miss, Plan
from safefilter._joint.routines.layout import MOST_ROWS
from safefilter._joint.soften import soften
from safefilter._runtime.layout import AT_RISK, OVERRIDDEN, SAFE

_new = tuple.__new__  # several times quicker than a named tuple's own constructor

Rows = Sequence[np.ndarray]  # `(K, n)` for each constraint, in order of priority


class Verdict(NamedTuple):
    control: Control
    code: int  # SAFE, OVERRIDDEN or AT_RISK
    blame: int  # the row that was binding, as the search numbers it, or -1
    plan: Plan | None  # from the state that the control leads to
    lasting: bool


class JointRule:
    """The rows that it is asked about must be in `search` already.

    `ranked` counts the first constraints, which the user has put before the rest.
    """

    def __init__(
        self, search: CompiledSearch, controls: Controls, nearest: bool, ranked: int
    ) -> None:
        self._ranked = ranked
        self._search, self._controls, self._repertoire = search, controls, search.repertoire
        self._planner, self._constraints = Planner(search, controls), search.repertoire.constraints
        self._acting = [None if nearest else each.acting() for each in self._constraints]

    def decide(self, rows: Rows, action: Control, usable: bool, kept: Plan | None) -> Verdict:
        """An action that is not `usable` never passes."""
        verdict = self._keep_all(rows, action, usable, kept)
        if isinstance(verdict, Miss):
            return self._keep_some(rows, action, usable, verdict.control)
        return self._yield_to_first(rows, verdict) if verdict.code == AT_RISK else verdict

    def covers(self, rows: Rows, kept: Plan | None) -> bool:
        if self._search.total < 2:
            pairs = zip(self._constraints, rows, strict=True)
            return all(each.guard.covers(own[0]) for each, own in pairs if len(own))
        finish = self._repertoire.finish(self._search.present)
        resting = self._repertoire.candidates[0].tolist()
        return bool(self._planner.from_here(TO_COVER, finish, resting, kept))

    def _keep_all(
        self, rows: Rows, action: Control, usable: bool, kept: Plan | None
    ) -> Verdict | Miss:
        if self._search.total < 2 and (alone := self._alone(rows, action, usable)) is not None:
            return alone
        finish = self._repertoire.finish(self._search.present)
        verdict = self._follow_plans(finish, action, usable, kept)
        if isinstance(verdict, Miss) and finish.ends:
            # The guarantee is gone, but a look ahead leaves the agent room until it is regained.
            blame, verdict = (
                verdict.blame,
                self._follow_plans(self._repertoire.ahead, action, usable, kept),
            )
            if isinstance(verdict, Verdict):
                return verdict._replace(code=AT_RISK, blame=blame)
        if isinstance(verdict, Miss):
            return verdict._replace(control=self._planner.best_effort(action, verdict))
        return verdict

    def _alone(self, rows: Rows, action: Control, usable: bool) -> Verdict | Miss | None:
        """A single row needs no joint plan: its own filter's guarantee holds."""
        if not self._search.total:
            return Verdict(action, SAFE if usable else OVERRIDDEN, -1, None, True)
        k = self._search.present.index(True)
        _, guard, columns, _ = self._constraints[k]
        own = [action[j] if usable else math.nan for j in columns]
        if (answer := guard._run_one(FILTER, rows[k][0], own)) is None:
            return None  # It is off the grid.
        if answer.status in (Status.SAFE, Status.CLIPPED):
            return Verdict(action, SAFE, -1, None, guard.table.converged)
        control = self._controls.completed(action, columns, answer.action.tolist())
        if answer.status in NO_PLAN:
            return Miss(control, k * MOST_ROWS)
        return Verdict(control, OVERRIDDEN, k * MOST_ROWS, None, guard.table.converged)

    def _follow_plans(
        self, finish: Finish, action: Control, usable: bool, kept: Plan | None
    ) -> Verdict | Miss:
        """Pass the action, or else override it with the plan that meets the highest demand."""
        blame = -1
        if usable:
            plan = self._planner.after(finish, action, kept)
            if isinstance(plan, Plan):
                return _new(Verdict, (action, SAFE, -1, plan, bool(finish.ends)))
            blame = plan.blame
        for demand in (TO_PASS, TO_COVER, TO_RESCUE):
            plan = self._planner.from_here(demand, finish, action, kept)
            if isinstance(plan, Plan):
                return self._override(finish, action if usable else None, plan, demand, blame)
            miss, blame = plan, plan.blame if blame < 0 else blame
        return miss

    def _override(
        self, finish: Finish, action: Control | None, plan: Plan, demand: int, blame: int
    ) -> Verdict:
        planner, covered = self._planner, demand != TO_RESCUE
        code, lasting = OVERRIDDEN if covered else AT_RISK, covered and bool(finish.ends)
        # A car that has stopped a little too close must still be able to drive away.
        parked = demand != TO_PASS and plan.end is not None and plan.end.rests
        if action and parked and isinstance(away := planner.away(finish, action), Plan):
            return Verdict(action, SAFE if covered else AT_RISK, blame, away, lasting)
        if not finish.ends and (own := planner.own_choice(plan.control)) and own != plan.control:
            plans = self._repertoire.many
            other = planner.find(max(demand, TO_COVER), plans, finish, own, True, 0, None)
            if isinstance(other, Plan):
                return Verdict(own, code, blame, other, False)
        control, found = plan.control, [plan.later(self._repertoire.ratio)]

        def passes(trial: Control) -> bool:
            if isinstance(after := planner.after(finish, trial), Plan):
                found.append(after)
            return bool(after)

        if action and demand == TO_PASS:
            acting = self._acting[blame // MOST_ROWS]
            if acting and len(acting) > 1 and not planner.closes_on(blame, control):
                acting = set()  # or a car that has stopped could never turn away
            control = soften(self._controls, control, action, passes, acting)
        return Verdict(control, code, blame, found[-1], lasting)

    def _yield_to_first(self, rows: Rows, rescue: Verdict) -> Verdict:
        """A rescue promises nothing, so it must not cost a ranked constraint its own plan.

        The rest may pay for that with a collision, so among equals the rescue stands.
        """
        kept = [k for k, own in enumerate(rows) if len(own)][:-1]
        kept = [k for k in kept if k < self._ranked]
        while kept:
            first = self._keep_all(self._put_only(rows, kept), rescue.control, True, None)
            if isinstance(first, Verdict) and first.code < AT_RISK:
                columns = sorted({j for k in kept for j in self._constraints[k].controls})
                own = [first.control[j] for j in columns]
                return rescue._replace(
                    control=self._controls.completed(rescue.control, columns, own)
                )
            kept.pop()
        return rescue

    def _keep_some(self, rows: Rows, action: Control, usable: bool, effort: Control) -> Verdict:
        """Keep as many constraints as can be, from the first, and do the best for the next.

        `effort` is the best control for all of them.
        """
        present = [k for k, own in enumerate(rows) if len(own)]
        for count in range(len(present) - 1, -1, -1):
            columns = self._constraints[present[count]].controls
            wanted = self._controls.completed(action, columns, [effort[j] for j in columns])
            verdict = self._keep_all(self._put_only(rows, present[:count]), wanted, True, None)
            effort = verdict.control
            if isinstance(verdict, Verdict) and verdict.code < AT_RISK:
                break
        # Constraints on other controls lose nothing to those.
        taken = {j for k in present[: count + 1] for j in self._constraints[k].controls}
        others = [k for k in present if taken.isdisjoint(self._constraints[k].controls)]
        if others and not self._controls.actions:
            free = self.decide(self._put_only(rows, others), action, usable, None).control
            mixture = [u if j in taken else free[j] for j, u in enumerate(effort)]
            effort = self._controls.nearest(mixture)
        self._put_only(rows, [present[count]])
        return Verdict(effort, AT_RISK, int(self._search.look()[1]), None, False)

    def _put_only(self, rows: Rows, constraints: Collection[int]) -> Rows:
        some = [own if k in constraints else own[:0] for k, own in enumerate(rows)]
        self._search.put(some)
        return some
