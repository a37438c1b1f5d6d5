"""Judge by a proof, as `ReferenceProvedFilter` does. One row is in every lane."""

from typing import Any

from safefilter._filter.routines import layout
from safefilter._filter.routines.search import demand_of, each_group, passes
from safefilter._filter.routines.step import ARRIVED, FAILED, UNFINISHED, Place
from safefilter._native.traced import greatest, where
from safefilter._native.traced_memory import Record
from safefilter._native.tracer import Tracer, subroutine
from safefilter._proof.routines.layout import PASSES
from safefilter._proof.routines.plans import ask, first_lane_only
from safefilter._runtime.programs import Shape
from safefilter._runtime.routines.axes import in_domain, past_open_edge
from safefilter._runtime.routines.motion import advance


def ask_proof(tracer: Tracer, job: Record, task: int, states: list, action: list) -> tuple:
    """As `plans.ask`, with the answer in every lane."""
    one = first_lane_only(tracer)
    found, control = ask(tracer, job.parts, job.part_count, task, one, states, action)
    return greatest(found), control


@subroutine
def _from_outside(tracer: Tracer, job: Record, shape: Shape, states: list, action: list) -> Any:
    """Predict a step from past an open edge, where the proof says nothing.

    It is FAILED if it is not clear, ARRIVED if it stays outside, and UNFINISHED if it may come in.
    """
    outcome = tracer.variable(ARRIVED)
    with each_group(tracer, job.first_steps, shape.disturbance_count) as (_, first):
        used = first.hold >= 0
        seconds = where(used, job.dt, 0)
        ends, lowest = advance(tracer, job, shape, states, action + first.inputs, seconds)
        tracer.return_if(used & ~(lowest > demand_of(job, layout.TO_PASS).clearance), FAILED)
        with tracer.only_if(used & ~(past_open_edge(job, shape, ends) & in_domain(job, ends))):
            outcome.now = UNFINISHED
    return outcome.now


@subroutine
def passes_proof(tracer: Tracer, job: Record, shape: Shape, states: list, action: list) -> Any:
    """Positive if the action's enclosure is clear, and lies in the cells or has a plan after it."""
    if shape.open_edges:
        with tracer.only_if(past_open_edge(job, shape, states)):
            outcome = _from_outside(tracer, job, shape, states, action)
            tracer.return_if(~outcome.equals(UNFINISHED), outcome)
    return ask_proof(tracer, job, PASSES, states, action)[0]


@subroutine
def _passes_both(tracer: Tracer, job: Record, shape: Shape, here: Place, action: list) -> Any:
    with tracer.only_if(job.limited):
        tracer.return_if(passes(tracer, job, shape, here, action) <= 0, 0)
    return passes_proof(tracer, job, shape, here.states, action)


def admitted(tracer: Tracer, job: Record, shape: Shape, here: Place, action: list) -> Any:
    """Positive if the action passes: by the proof if there is one, and otherwise by the table."""
    return (_passes_both if shape.proved else passes)(tracer, job, shape, here, action)
