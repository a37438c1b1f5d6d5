"""Algorithm 1, line 7: one Runge-Kutta stage of the HJ equation, on some rows of a subsystem."""

from typing import Any

from numpy import float32

from safefilter._native import LANES
from safefilter._native.lanes import load, maximum, minimum, spread, store
from safefilter._native.pointers import floats, inlined, ints, kernel, record_reader, shifted
from safefilter.precompute._kernels.hamiltonian import (
    add_game_value,
    add_lone_term,
    add_shared_term,
)
from safefilter.precompute._kernels.layout import GROUP, TERM
from safefilter.precompute._kernels.ranges import narrow_velocities
from safefilter.precompute._kernels.rows import extend_inner_row

group_at, term_at = record_reader(GROUP), record_reader(TERM)


@inlined
def _seek(subsystem: Any, worker: Any, row_number: int) -> None:
    for axis in range(subsystem.outer_count - 1, -1, -1):
        ints(worker.index)[axis] = row_number % ints(subsystem.shape)[axis]
        row_number //= ints(subsystem.shape)[axis]


@inlined
def _next_row(subsystem: Any, worker: Any) -> None:
    index = ints(worker.index)
    for axis in range(subsystem.outer_count - 1, -1, -1):
        index[axis] += 1
        if index[axis] < ints(subsystem.shape)[axis]:
            break
        index[axis] = 0


@kernel
def run_stage(plan: Any, task: Any, subsystem: Any, worker: Any) -> None:
    buffers, width, rate = ints(subsystem.buffers), subsystem.width, floats(worker.rate)
    dt, weight = float32(plan.dt), float32(task.weight)
    lowest = float32(subsystem.lowest)
    # The inner axis comes last, so that its extended row has left the store buffer by then.
    last_group = group_at(subsystem.groups, subsystem.group_count - 1)
    inner_term = term_at(last_group.terms, last_group.term_count - 1)
    _seek(subsystem, worker, task.first)
    for row_number in range(task.first, task.last):
        own = shifted(floats(buffers[0]), row_number * width)
        row = shifted(floats(buffers[task.source]), row_number * width)
        extend_inner_row(subsystem, inner_term.periodic, worker, row)
        for g in range(subsystem.group_count):
            group = group_at(subsystem.groups, g)
            if group.term_count == 1:
                term = term_at(group.terms, 0)
                if term.narrowed and task.source == 0:
                    narrow_velocities(plan, group, term, subsystem, worker, own)
                add_lone_term(plan.order, term, subsystem, worker, row)
            else:
                cases = group.pieces * group.controls * group.disturbances
                for t in range(group.term_count):
                    term = term_at(group.terms, t)
                    add_shared_term(plan.order, term, cases, subsystem, worker, row)
                add_game_value(plan, group, subsystem, worker, own)
        result = shifted(floats(buffers[task.target]), row_number * width)
        for lane in range(0, width, LANES):
            start = load(own, lane)
            # A tube only grows. As a change from `start`, a settled node stays exactly put.
            change = load(row, lane) - start + dt * minimum(load(rate, lane), 0)
            store(result, lane, maximum(lowest, start + weight * change))
            store(rate, lane, spread(float32(0)))
        _next_row(subsystem, worker)


@kernel
def copy_rows(task: Any, subsystem: Any) -> None:
    buffers = ints(subsystem.buffers)
    for lane in range(task.first * subsystem.width, task.last * subsystem.width, LANES):
        store(floats(buffers[task.target]), lane, load(floats(buffers[task.source]), lane))
