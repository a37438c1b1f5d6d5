"""One step of the plans in the lanes, and the verdict on it."""

from math import inf
from typing import Any, NamedTuple

from safefilter._native import LANES
from safefilter._native.traced import maximum, where
from safefilter._native.traced_memory import Record
from safefilter._native.tracer import Tracer, subroutine
from safefilter._runtime.programs import Shape
from safefilter._runtime.routines.axes import in_domain, past_open_edge
from safefilter._runtime.routines.expressions import level_at
from safefilter._runtime.routines.interpolation import (
    own_axes,
    slice_position,
    subsystem_slope,
    subsystem_value,
)
from safefilter._runtime.routines.motion import advance

FAILED, UNFINISHED, ARRIVED = -1, 0, 1


class Place(NamedTuple):
    """Where the lanes are, and how that stands with a demand."""

    states: list
    time: Any  # to go
    value: Any  # `max_i W_i`
    active: Any  # the subsystem that attains it
    outcome: Any  # FAILED, UNFINISHED or ARRIVED


@subroutine
def goal_at(tracer: Tracer, job: Record, shape: Shape, states: list) -> Any:
    """`Rule.goal`, at wrapped states."""
    return level_at(tracer, shape.goal, job.goal_constants, tracer.constant(LANES).whole(), states)


@subroutine
def assess(
    tracer: Tracer, job: Record, shape: Shape, demand: Record, states: list, time: Any
) -> Place:
    """Judge states by the table: FAILED below the demand's floor, ARRIVED in its terminal set."""
    when, value = slice_position(tracer, job, time), tracer.constant(-inf)
    active, clear, terminal = 0, tracer.constant(0), where(time > 0, 0, 1)
    for k in range(len(shape.subsystems)):
        axes = own_axes(job, shape, k, states)
        own, slope = subsystem_value(tracer, *axes, when), tracer.variable(0)
        with tracer.only_if((own > 0) | (demand.floor > -inf)):  # or the slope decides nothing
            slope.now = subsystem_slope(tracer, *axes)
        needed = demand.depth * slope.now
        terminal = where(own > maximum(needed, demand.margin + needed * 0.5), 1, terminal)
        clear = where(own > demand.floor - demand.sink * slope.now, 1, clear)
        active, value = where(own > value, k, active), maximum(own, value)
    if shape.goal.roots:
        terminal = where(goal_at(tracer, job, shape, states) > demand.clearance, 1, terminal)
    return Place(states, time, value, active, where(clear > 0, terminal, FAILED))


@subroutine
def step(
    tracer: Tracer,
    job: Record,
    shape: Shape,
    demand: Record,
    start: Place,
    inputs: list,
    seconds: Any,
    may_leave: Any,
) -> Place:
    """Hold `inputs` for `seconds`. A lane with 0 seconds is idle, and its outcome means nothing."""
    ends, lowest = advance(tracer, job, shape, start.states, inputs, seconds)
    end = assess(tracer, job, shape, demand, ends, start.time - seconds)
    stayed, arrived = in_domain(job, ends), end.outcome.equals(ARRIVED)
    left = where(in_domain(job, start.states), FAILED, where(arrived, UNFINISHED, end.outcome))
    outcome = where(stayed | (arrived & (may_leave > 0)), end.outcome, left)
    if shape.open_edges:
        outside = past_open_edge(job, shape, start.states) & past_open_edge(job, shape, ends)
        outcome = where(outside & stayed, ARRIVED, outcome)
    return end._replace(outcome=where(lowest > demand.clearance, outcome, FAILED))
