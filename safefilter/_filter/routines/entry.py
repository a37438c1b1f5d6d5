"""The filter's one routine. It is serial, since RL code forks."""

from typing import Any

from safefilter._filter.routines.controls import admissible, differs
from safefilter._filter.routines.layout import (
    COVER,
    FALL_BACK,
    FILTER,
    JOB,
    JUDGE,
    TO_COVER,
    TO_PASS,
    TO_RESCUE,
)
from safefilter._filter.routines.proved import admitted, ask_proof, passes_proof
from safefilter._filter.routines.search import Plan, Policy, demand_of, passes, search
from safefilter._filter.routines.soften import soften
from safefilter._filter.routines.step import FAILED, Place, assess, goal_at
from safefilter._native.traced import INT64, Whole, first_lane, greatest, maximum, where, where_each
from safefilter._native.traced_memory import Offsets, Record, load_real
from safefilter._native.tracer import Tracer, subroutine
from safefilter._proof.routines.layout import IN_CELLS, LANDS, SEARCH
from safefilter._proof.routines.plans import ask
from safefilter._runtime import layout
from safefilter._runtime.layout import AT_RISK, OVERRIDDEN, SAFE
from safefilter._runtime.programs import Shape
from safefilter._runtime.routines.axes import past_open_edge
from safefilter._runtime.routines.entries import each_batch
from safefilter._runtime.routines.interpolation import look_up, reported_value, slice_position
from safefilter._runtime.routines.optimal_control import optimal_control

_UNSTEERED = -1  # in place of AT_RISK, where no search has chosen the control


@subroutine
def _decide(
    tracer: Tracer,
    job: Record,
    shape: Shape,
    task: Whole,
    here: Place,
    action: list,
    status: Any,
) -> tuple[list, Any]:
    """One row's action, and SAFE, OVERRIDDEN or, with no plan, AT_RISK or _UNSTEERED.

    This is `ReferenceFilter.__call__`. An action never passes if its `status` so far says that it
    held a NaN, or that the state is off the grid.
    """
    usable, lead = status < OVERRIDDEN, Policy(action, tracer.constant(0))
    if shape.goal.roots:
        arrived = goal_at(tracer, job, shape, here.states) >= 0
        tracer.return_if(arrived & task.spread().equals(COVER) & usable, (action, SAFE))
    with tracer.only_if(here.value <= 0):
        judged = assess(tracer, job, shape, demand_of(job, TO_COVER), here.states, here.time)
        tracer.return_if(judged.outcome.equals(FAILED), (action, _UNSTEERED))
    with tracer.only_if(task.equals(COVER)):
        plan = search(tracer, job, shape, demand_of(job, job.covering), here, here, lead)
        tracer.return_if(task.equals(COVER), (action, where(plan.steps > 0, SAFE, AT_RISK)))
    with tracer.only_if(usable):
        tracer.return_if(passes(tracer, job, shape, here, action) > 0, (action, SAFE))
    tracer.return_if(task.equals(JUDGE), (action, OVERRIDDEN))
    plan = search(tracer, job, shape, demand_of(job, TO_PASS), here, here, lead)
    with tracer.only_if((plan.steps > 0) & usable):
        tracer.return_if(usable, (soften(tracer, job, shape, here, action, plan), OVERRIDDEN))
    tracer.return_if(plan.steps > 0, (plan.control, OVERRIDDEN))
    plan = search(tracer, job, shape, demand_of(job, TO_COVER), here, here, lead)
    tracer.return_if(plan.steps > 0, (plan.control, OVERRIDDEN))
    plan = search(tracer, job, shape, demand_of(job, TO_RESCUE), here, here, lead)
    return plan.control, where(plan.steps > 0, AT_RISK, _UNSTEERED)


@subroutine
def _decide_by_proof(
    tracer: Tracer,
    job: Record,
    shape: Shape,
    task: Whole,
    here: Place,
    action: list,
    status: Any,
) -> tuple[list, Any]:
    """As `_decide`, but this is `ReferenceProvedFilter.__call__`."""
    usable, lead = status < OVERRIDDEN, Policy(action, tracer.constant(0))

    def by_table(demand: Whole | int) -> Plan:
        return search(tracer, job, shape, demand_of(job, demand), here, here, lead)

    def follow(plan: Plan) -> None:
        with tracer.only_if(usable):
            tracer.return_if(usable, (soften(tracer, job, shape, here, action, plan), OVERRIDDEN))
        tracer.return_if(~usable, (plan.control, OVERRIDDEN))

    with tracer.only_if(task.equals(COVER)):
        if shape.open_edges:
            tracer.return_if(past_open_edge(job, shape, here.states), (action, AT_RISK))
        with tracer.only_if(job.covering.equals(TO_PASS)):
            tracer.return_if(by_table(TO_PASS).steps <= 0, (action, AT_RISK))
        for question in (IN_CELLS, SEARCH):
            found, _ = ask_proof(tracer, job, question, here.states, action)
            tracer.return_if(found > 0, (action, SAFE))
        tracer.return_if(task.equals(COVER), (action, AT_RISK))
    with tracer.only_if(usable):
        tracer.return_if(admitted(tracer, job, shape, here, action) > 0, (action, SAFE))
    tracer.return_if(task.equals(JUDGE), (action, OVERRIDDEN))
    with tracer.only_if(job.limited):
        plan = by_table(TO_PASS)
        with tracer.only_if(plan.steps > 0):
            proved = passes_proof(tracer, job, shape, here.states, plan.control)
            with tracer.only_if(proved > 0):
                follow(plan)
    steps, control = ask_proof(tracer, job, SEARCH, here.states, action)
    with tracer.only_if(steps > 0):
        follow(Plan(steps, control, here.active))
    plan = by_table(TO_RESCUE)
    return plan.control, where(plan.steps > 0, AT_RISK, _UNSTEERED)


def run(tracer: Tracer, address: Whole, task: Whole, count: Whole, shape: Shape) -> Whole:
    """Write each row's action, value and code, and return the highest code."""
    job, worst = Record(JOB, address), tracer.variable(0)
    decide = _decide_by_proof if shape.proved else _decide
    with each_batch(tracer, job, shape, count) as (rows, states, level, placed):
        (time,) = rows.load(job.time_to_go, 1, job.time_stride)
        found = look_up(tracer, job, shape, states, slice_position(tracer, job, time), False)
        value = reported_value(job, shape, states, found.value, level)
        interior, active = 0, tracer.constant(0)
        for k, cell in reversed(list(enumerate(found.cells))):
            interior += Offsets(cell).octets(Record(layout.SUBSYSTEM, job.subsystems, k).interior)
            active = where(found.each[k].equals(found.value), k, active)
        nominal = rows.load(job.controls, shape.control_count)
        accepted, invalid = admissible(tracer, job, shape, nominal)
        own = where(differs(tracer, accepted, nominal), layout.CLIPPED, SAFE)
        given = maximum(where(invalid, layout.INVALID_ACTION, own), placed)

        real = (tracer.lane_numbers() < rows.count.spread()) & (given < layout.BAD_STATE)
        hopeful = (level > 0) & (task.spread() < FALL_BACK)
        usual = real & hopeful & (given < OVERRIDDEN)
        if shape.open_edges:
            usual &= ~past_open_edge(job, shape, states)
        if shape.proved:
            wanted = where(usual & (job.limited.spread() < 1) & (task.spread() > COVER), 1, 0)
            settled = ask(tracer, job.parts, job.part_count, LANDS, wanted, states, accepted)[0] > 0
        else:
            # The interior is that of the last slice, in which the step must therefore end.
            lasting = time - job.dt >= load_real(job.times, job.slice_count - 1)
            settled = usual & (interior > 0) & lasting
        action = tracer.variable(accepted)
        verdict = tracer.variable(where(hopeful, SAFE, _UNSTEERED))
        waiting = tracer.variable(where(real & hopeful & ~settled, 1, 0))
        with tracer.loop() as go_on_if:
            go_on_if(waiting.now > 0)
            lane = first_lane(waiting.now > 0)
            own_states, zero = [x.lane(lane) for x in states], tracer.constant(0)
            here = Place(own_states, time.lane(lane), value.lane(lane), active.lane(lane), zero)
            asked = [u.lane(lane) for u in accepted]
            control, outcome = decide(tracer, job, shape, task, here, asked, given.lane(lane))
            this = tracer.lane_numbers().equals(lane.spread())
            action.now = where_each(this, control, action.now)
            verdict.now, waiting.now = (
                where(this, outcome, verdict.now),
                where(this, 0, waiting.now),
            )

        lost = real & verdict.now.equals(_UNSTEERED)
        with tracer.only_if(lost & (task.spread() >= FILTER)):
            seconds, when = where(lost, job.dt, 0), slice_position(tracer, job, time - job.dt)
            best = optimal_control(tracer, job, shape, states, accepted, seconds, when)
            action.now = where_each(lost, best, action.now)
        planless = verdict.now.equals(_UNSTEERED) | verdict.now.equals(AT_RISK)
        at_risk = where(value <= 0, layout.INSIDE_TUBE, AT_RISK)
        status = maximum(where(planless, at_risk, verdict.now), given)
        code = 2 * status + where(differs(tracer, action.now, nominal), 1, 0)
        rows.store(job.results, action.now)
        rows.store(job.values, [value])
        rows.store(job.codes, [code], INT64)
        worst.now = maximum(where(tracer.lane_numbers() < rows.count.spread(), code, 0), worst.now)
    return greatest(worst.now).whole()
