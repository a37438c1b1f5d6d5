"""The questions that the joint rule asks of the search, about the rows that it now holds."""

from safefilter._filter.routines.layout import FILTER, TO_PASS, TO_RESCUE
from safefilter._filter.rule import Plans
from safefilter._filter.simulator import Simulator
from safefilter._joint.compiled import CompiledSearch
from safefilter._joint.controls import Control, Controls
from safefilter._joint.plans import Finish, Miss, Plan
from safefilter._joint.routines.layout import MOST_ROWS

_ROUNDING = 1e-5  # of a level, in a simulated step
_WEAKER = (0.5, 0.0)  # shares of the worst disturbance


class Planner:
    """A plan that only looks ahead may miss what a disturbance or an unstable system can do later.

    So each row's own filter is then heard too. It also is where a margin or a rate was asked for,
    and where rates jump, which makes a long prediction err more.
    """

    def __init__(self, search: CompiledSearch, controls: Controls) -> None:
        self._search, self._controls, self._repertoire = search, controls, search.repertoire
        self._constraints = constraints = search.repertoire.constraints
        problems = [each.guard.table.problem for each in constraints]
        self._simulators = [
            (Simulator(p), (p.disturbances.low + p.disturbances.high) / 2) for p in problems
        ]
        self._disturbed = any(len(each.rule.disturbances) > 1 for each in constraints)
        self._cautious = any(each.rule.limited or each.is_rough() for each in constraints)

    def after(self, finish: Finish, action: Control, kept: Plan | None = None) -> Plan | Miss:
        """A plan that lets the action pass."""
        if self._cautious or not finish.ends:
            for blame in self._search.refusals(action):
                return Miss(action, blame)
        rest = kept.later(self._repertoire.ratio) if kept and kept.script else kept
        return self.find(TO_PASS, finish.few, finish, action, True, 0, rest)

    def away(self, finish: Finish, action: Control) -> Plan | Miss:
        """As `after`, but a row that is a little too close need only come no closer."""
        for blame in self._search.refusals(action) if self._cautious else ():
            return Miss(action, blame)
        limits = 0, self._repertoire.steps_to_end
        question = TO_PASS, finish.few, finish.ends, action, True, *limits
        return self._search.find(*question, lenient=True)

    def from_here(
        self, demand: int, finish: Finish, action: Control, kept: Plan | None
    ) -> Plan | Miss:
        """With room to spare, the tables' control is tried before any end, to make progress."""
        if demand == TO_PASS:
            return self.find(demand, finish.few, finish, action, False, 1, None)
        return self.find(demand, self._repertoire.many, finish, action, False, 0, kept)

    def find(
        self,
        demand: int,
        plans: Plans,
        finish: Finish,
        action: Control,
        lead: bool,
        least: int,
        kept: Plan | None,
    ) -> Plan | Miss:
        """The kept plan, continued by the tables' control, and failing that any of `plans`.

        With `lead`, they follow a step of the action. An end is tried after `least` steps or more.
        """
        steps, find, ends, first_end = self._repertoire.steps, self._search.find, finish.ends, 0
        most = self._repertoire.steps_to_end if ends else steps + steps // 4
        if not ends:
            least = steps if demand == TO_PASS else steps - steps // 4
        if kept is not None:
            if kept.end is not None and kept.end in ends:
                first_end = ends.index(kept.end)
            if length := len(kept.script):
                soonest = min(length, most) if ends else least
                if plan := find(demand, kept, ends, action, lead, soonest, most, first_end):
                    return plan
        return find(demand, plans, ends, action, lead, least, most, first_end)

    def best_effort(self, action: Control, miss: Miss) -> Control:
        """With no plan against the worst disturbances, one against weaker ones is the best hope.

        To put off the worst case for longest is often to run into the likely one.
        """
        steps, plans = self._repertoire.steps, self._repertoire.many

        def find(first: Control, lead: bool, strength: float) -> Plan | Miss:
            limits = steps - steps // 4, steps
            return self._search.find(TO_RESCUE, plans, [], first, lead, *limits, strength=strength)

        plan: Plan | Miss = miss
        for strength in _WEAKER if self._disturbed else ():
            if plan := find(action, False, strength):
                break
        own = self.own_choice(plan.control)
        if own is None or (plan and own != plan.control and not find(own, True, 0.0)):
            return plan.control
        return own

    def closes_on(self, blame: int, control: Control) -> bool:
        """Whether a step of the control brings that row any nearer to its unsafe set."""
        number, row = divmod(blame, MOST_ROWS)
        state, own = (
            self._search.row(number, row),
            [control[j] for j in self._constraints[number].controls],
        )
        simulator, calm = self._simulators[number]
        now, lowest = (simulator.step(state, own, calm, t)[1] for t in (0.0, self._repertoire.dt))
        return lowest < now - _ROUNDING * abs(now)

    def own_choice(self, control: Control) -> Control | None:
        """`control`, as the rows' own filters would have it, or None if they disagree."""
        for _ in range(2):
            for blame in self._search.refusals(control):
                number, row = divmod(blame, MOST_ROWS)
                _, guard, columns, _ = self._constraints[number]
                state = self._search.row(number, row)
                answer = guard._run_one(FILTER, state, [control[j] for j in columns])
                if answer and answer.intervened:
                    control = self._controls.completed(control, columns, answer.action.tolist())
                    break
            else:
                return control
        return None
