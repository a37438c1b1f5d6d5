"""Search for a backup plan, and judge an action by whether one exists after it."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import inf
from typing import Any, NamedTuple

from safefilter._filter.routines import layout
from safefilter._filter.routines.feedback import downhill, follow_table
from safefilter._filter.routines.step import ARRIVED, FAILED, UNFINISHED, Place, step
from safefilter._native.traced import Mask, Whole, first_lane, floor, greatest, where, where_each
from safefilter._native.traced_memory import Record, load
from safefilter._native.tracer import Tracer, subroutine
from safefilter._runtime.programs import Shape
from safefilter._runtime.routines.axes import past_open_edge
from safefilter._runtime.routines.optimal_control import squared_distance


class Policy(NamedTuple):
    """In each lane, an input that is held for so many steps before the table takes over."""

    inputs: list
    hold: Any  # negative in an idle lane


class Plan(NamedTuple):
    steps: Any  # 0 if there is no plan
    control: list  # its first
    subsystem: Any  # the one with the highest value at its end


def demand_of(job: Record, number: Whole | int) -> Record:
    return Record(layout.DEMAND, job.demands, number)


@contextmanager
def each_group(tracer: Tracer, address: Whole, width: int) -> Iterator[tuple[Whole, Policy]]:
    plans = Record(layout.PLANS, address)
    with tracer.counting(plans.group_count) as group:
        *inputs, hold = (load(plans.registers, group * (width + 1) + j) for j in range(width + 1))
        yield group, Policy(inputs, hold)


def _in_lane(place: Place, lane: Whole) -> Place:
    return Place([x.lane(lane) for x in place.states], *(x.lane(lane) for x in place[1:]))


def _moved(place: Place, way: list, lanes: Mask) -> Place:
    states = [where(lanes, x + h, x) for x, h in zip(place.states, way, strict=True)]
    return place._replace(states=states)


def _share(plan: Policy) -> Any:
    """Of a whole step, that the plan's first one lasts."""
    part = plan.hold - floor(plan.hold)
    return where(part > 0, part, 1)


def _highest(among: Mask, scores: Any) -> Mask:
    return among & (scores >= greatest(where(among, scores, -inf)))


@subroutine
def _play(
    tracer: Tracer,
    job: Record,
    shape: Shape,
    demand: Record,
    here: Place,
    plan: Policy,
    attack: Policy,
    seconds: Any,
    may_leave: Any,
) -> tuple[Place, list]:
    """One step, and its control. Each side holds its input if that has steps left, and otherwise
    follows the table. Lanes with 0 `seconds` are idle.
    """
    free = tuple(where((seconds > 0) & (side.hold <= 0), 1, 0) for side in (plan, attack))
    free = free if shape.disturbance_count else (free[0], tracer.constant(0))
    inputs = tracer.variable((plan.inputs, attack.inputs))
    with tracer.only_if(free[0] + free[1] > 0):
        inputs.now = follow_table(
            tracer, job, shape, here.states, here.active, here.time, inputs.now, free
        )
    control, disturbance = inputs.now
    end = step(tracer, job, shape, demand, here, control + disturbance, seconds, may_leave)
    return end, control


@subroutine
def _withstands(
    tracer: Tracer,
    job: Record,
    shape: Shape,
    demand: Record,
    origin: Place,
    lead: Policy,
    plan: Policy,
    nudge: list,
) -> Any:
    """1 if the plan arrives under every attack, after `lead.hold` (0 or 1) steps of `lead`.

    `nudge` is added to the state where the plan begins.
    """
    if not shape.disturbance_count:
        tracer.return_if(demand.nudge.equals(0), 1)
    with each_group(tracer, job.attacks, shape.disturbance_count) as (_, attack):
        here, count = tracer.variable(origin), tracer.variable(0)
        going = tracer.variable(where(attack.hold < 0, 0, 1))
        with tracer.loop() as go_on_if:
            k = count.now - lead.hold
            leading = k < 0
            tracer.return_if(k >= demand.steps.spread(), 0)
            own = Policy(where_each(leading, lead.inputs, plan.inputs), plan.hold - k)
            other = Policy(attack.inputs, attack.hold - count.now)
            share = where(k.equals(0), _share(plan), 1)
            seconds = going.now * where(leading, job.dt, share * job.plan_dt)
            may_leave = where(leading, 1, demand.may_leave)
            place = _moved(here.now, nudge, k.equals(0))
            here.now, _ = _play(tracer, job, shape, demand, place, own, other, seconds, may_leave)
            tracer.return_if((going.now > 0) & here.now.outcome.equals(FAILED), 0)
            going.now = where(here.now.outcome.equals(UNFINISHED), going.now, 0)
            count.now += 1
            go_on_if(going.now > 0)
    return 1


@subroutine
def search(
    tracer: Tracer,
    job: Record,
    shape: Shape,
    demand: Record,
    start: Place,
    origin: Place,
    lead: Policy,
) -> Plan:
    """The plan from `start` that arrives soonest, as in `ReferenceFilter.search`.

    `lead.inputs` is the agent's action. If it led from `origin` to `start`, `lead.hold` is 1.
    Otherwise that is 0, and `origin` is `start`.
    """
    zero = tracer.constant(0)
    adversary = Policy([zero] * shape.disturbance_count, zero)
    nudge = tracer.variable([zero] * len(start.states))
    with tracer.only_if(demand.nudge > 0):
        way = downhill(tracer, job, shape, start.states, start.time)
        nudge.now = [demand.nudge * h for h in way]
    undisturbed = job.extreme_count.spread() < 2
    later = [where(undisturbed, 0, h) for h in nudge.now]  # for the attacks
    start = _moved(start, nudge.now, undisturbed)
    with each_group(tracer, demand.plans, shape.control_count) as (group, plans):
        stride = where(group.spread() < 1, demand.first_stride, 1)
        here, count, first = (
            tracer.variable(start),
            tracer.variable(0),
            tracer.variable(lead.inputs),
        )
        going = tracer.variable(where(plans.hold < 0, 0, 1))
        with tracer.loop() as go_on_if:
            own = Policy(plans.inputs, plans.hold - count.now)
            seconds = going.now * where(count.now < 1, _share(plans), 1) * stride * job.plan_dt
            end, control = _play(
                tracer, job, shape, demand, here.now, own, adversary, seconds, demand.may_leave
            )
            here.now, first.now = end, where_each(count.now < 1, control, first.now)
            count.now += stride
            arrived = tracer.variable(where(end.outcome.equals(ARRIVED), going.now, 0))
            with tracer.loop() as try_another_if:
                try_another_if(arrived.now > 0)
                nearness = -squared_distance(tracer, job, first.now, lead.inputs)
                lane = first_lane(_highest(_highest(arrived.now > 0, end.value), nearness))
                plan = Policy([u.lane(lane) for u in plans.inputs], plans.hold.lane(lane))
                found = Plan(count.now, [u.lane(lane) for u in first.now], end.active.lane(lane))
                withstood = _withstands(tracer, job, shape, demand, origin, lead, plan, later)
                tracer.return_if(withstood > 0, found)
                arrived.now = where(tracer.lane_numbers().equals(lane.spread()), 0, arrived.now)
            going.now = where(end.outcome.equals(UNFINISHED), going.now, 0)
            go_on_if((going.now > 0) & (count.now < demand.steps.spread()))
    return Plan(zero, lead.inputs, zero)


@subroutine
def passes(tracer: Tracer, job: Record, shape: Shape, here: Place, action: list) -> Any:
    """Positive if the action's step is clear under each disturbance, and has a plan after it."""
    demand, one = demand_of(job, layout.TO_PASS), tracer.constant(1)
    least = where(job.decay > 0, demand.margin + job.decay * (here.value - demand.margin), -inf)
    if shape.open_edges:
        least = where(past_open_edge(job, shape, here.states), -inf, least)
    worst = tracer.variable(here._replace(value=inf))
    with each_group(tracer, job.first_steps, shape.disturbance_count) as (_, first):
        used = first.hold >= 0
        seconds = where(used, job.dt, 0)
        end = step(tracer, job, shape, demand, here, action + first.inputs, seconds, one)
        tracer.return_if(used & (end.outcome.equals(FAILED) | (end.value < least)), 0)
        lower = used & end.outcome.equals(UNFINISHED) & (end.value < worst.now.value)
        with tracer.only_if(lower):
            worst.now = _in_lane(end, first_lane(_highest(lower, -end.value)))
    tracer.return_if(worst.now.value.equals(inf), 1)
    return search(tracer, job, shape, demand, worst.now, here, Policy(action, one)).steps
