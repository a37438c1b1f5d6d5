"""The joint search's one routine."""

from math import inf
from typing import Any

from safefilter._filter.routines.layout import JOB
from safefilter._joint.routines import layout
from safefilter._joint.routines.rows import REGISTER_BYTES, Kind, begin, consult, hold, move
from safefilter._native.traced import (
    Whole,
    first_lane,
    floor,
    greatest,
    maximum,
    minimum,
    where,
    where_each,
)
from safefilter._native.traced_memory import Record, load, load_row, store, store_real
from safefilter._native.traced_wholes import choose, less
from safefilter._native.tracer import Tracer, subroutine
from safefilter._runtime.routines.entries import each_batch
from safefilter._runtime.routines.interpolation import look_up, reported_value, slice_position


def run(tracer: Tracer, address: Whole, task: Whole, _: Whole, kinds: tuple[Kind, ...]) -> Whole:
    """LOOK or FIND, and write the report. The result is 1 if a plan was found."""
    search, found = Record(layout.SEARCH, address), tracer.variable(0)
    with tracer.only_if(task.equals(layout.LOOK)):
        _look(tracer, search, kinds)
    with tracer.only_if(task.equals(layout.FIND)):
        found.now, *report = _find(tracer, search, kinds)
        for place, number in enumerate(report):
            store_real(search.report, place, number)
    return found.now.whole()


def _look(tracer: Tracer, search: Record, kinds: tuple[Kind, ...]) -> None:
    least, row, gravest = map(tracer.variable, (inf, -1, 0))
    for number, (shape, _) in enumerate(kinds):
        own = Record(layout.CONSTRAINT, search.constraints, number)
        job, first = Record(JOB, own.job), tracer.variable(number * layout.MOST_ROWS)
        with each_batch(tracer, job, shape, own.count) as (rows, states, level, status):
            when = slice_position(tracer, job, tracer.constant(inf))
            found = look_up(tracer, job, shape, states, when, False)
            value = reported_value(job, shape, states, found.value, level)
            lane = minimum(tracer.lane_numbers(), rows.count.spread() - 1)
            row.now = where(value < least.now, first.now + lane, row.now)
            least.now = minimum(value, least.now)
            gravest.now, first.now = maximum(status, gravest.now), first.now + rows.count.spread()
    value = -greatest(-least.now)
    which = -greatest(where(least.now.equals(value), -row.now, -inf))
    report = value, which, greatest(gravest.now)
    for place, number in enumerate(report):
        store_real(search.report, place, number)


@subroutine
def _find(tracer: Tracer, search: Record, kinds: tuple[Kind, ...]) -> list:
    """As `ReferenceSearch.find`: 1 or 0, and then the report."""
    m = 1 + max(j for kind in kinds for j in kind.controls)
    action, zero = load_row(search.action, 0, m), tracer.constant(0)
    longest, blame = tracer.variable(-1), tracer.variable(-1)

    def note(rows: Any, among: Any) -> None:
        with tracer.only_if(among & (rows >= 0) & (blame.now < 0)):
            blame.now = rows.lane(first_lane(among & (rows >= 0)))

    def write_path(among: Any, steps: Any) -> None:
        lane = first_lane(among)
        with tracer.counting(steps.whole() * m) as k:
            store_real(search.found, k, load(search.path, k).lane(lane))

    def finish_if(arrived: Any, steps: Any, end: Any) -> None:
        with tracer.only_if(arrived):
            write_path(arrived, steps)
            tracer.return_if(arrived, [1, steps, end, blame.now])

    with tracer.counting(search.group_count) as group:
        *held, holds = (load(search.groups, group * (m + 1) + j) for j in range(m + 1))
        held = [where(u <= u, u, own) for u, own in zip(held, action, strict=True)]
        begin(tracer, search, kinds)
        going, k = tracer.variable(where(holds < 0, 0, 1)), tracer.variable(-search.lead.spread())
        # With no step taken, every group is in the same place as the first.
        due = tracer.variable(maximum(search.least.spread(), minimum(group.spread(), 1)))
        with tracer.loop() as go_on_if:
            with tracer.only_if(k.now >= due.now), tracer.counting(search.end_count) as turn:
                number = search.first_end + turn
                number -= choose(less(number, search.end_count), 0, search.end_count)
                end = Record(layout.END, search.ends, number)
                failed = hold(tracer, search, kinds, end, going.now)
                finish_if((going.now > 0) & (failed < 0), k.now, number.spread())
                note(failed, going.now > 0)
            due.now = where(k.now >= due.now, k.now + 1 + floor(k.now * 0.5), due.now)
            go_on_if(k.now < search.most.spread())

            leading, inputs = k.now < 0, tracer.variable(held)
            with tracer.only_if(~leading & (k.now < holds) & (search.script.spread() > 0)):
                inputs.now = load_row(search.script, k.now.whole(), m)
            free = where(leading | (k.now < holds), 0, going.now)
            control = where_each(free > 0, consult(tracer, search, kinds, free), inputs.now)
            control = where_each(leading, action, control)
            for j, u in enumerate(control):
                store(search.path + maximum(k.now, 0).whole() * (m * REGISTER_BYTES), j, u)
            seconds = where(k.now < 1, search.first_seconds, search.plan_dt)
            seconds = going.now * where(leading, search.dt, seconds)
            k.now += 1
            ripe = (k.now >= search.least.spread()) & (search.end_count.spread() < 1)
            failed, late = move(tracer, search, kinds, control, seconds, where(ripe, 1, 0))
            note(failed, going.now > 0)
            clear = (going.now > 0) & (failed < 0)
            finish_if(ripe & clear & (late < 0), k.now, zero - 1)
            note(late, ripe & clear)
            # Only the first control is of use in a plan that fails.
            with tracer.only_if(clear & (k.now > longest.now) & ~leading):
                longest.now = k.now
                write_path(clear, zero + 1)
            with tracer.only_if((longest.now < 0) & ~leading):
                longest.now = 0
                write_path(going.now > 0, zero + 1)
            going.now = where(clear, 1, 0)
            go_on_if(clear)
    return [zero, longest.now, zero - 1, blame.now]
