"""Algorithm 1, line 7: one Runge-Kutta stage of the HJ equation, on some rows of a subsystem."""

from typing import Any

from numpy import float32

from safefilter._native import LANES
from safefilter._native.lanes import load, maximum, minimum, spread, store
from safefilter._native.pointers import floats, inlined, ints, kernel, record_reader, shifted
from safefilter.precompute._kernels.bands import extend_rows
from safefilter.precompute._kernels.hamiltonian import (
    add_game_value,
    add_lone_term,
    add_shared_term,
)
from safefilter.precompute._kernels.layout import GROUP, TERM
from safefilter.precompute._kernels.ranges import narrow_velocities

group_at, term_at = record_reader(GROUP), record_reader(TERM)


@inlined
def _seek(subsystem: Any, worker: Any, row: int, last: int) -> None:
    """Make the worker's band the longest one that starts at `row`."""
    shape, index, across = ints(subsystem.shape), ints(worker.index), subsystem.outer_count - 1
    rest = row
    for axis in range(across, -1, -1):
        index[axis] = rest % shape[axis]
        rest //= shape[axis]
    worker.rows = min(subsystem.band_rows, last - row, shape[across] - index[across])


@kernel
def run_stage(plan: Any, task: Any, subsystem: Any, worker: Any) -> None:
    buffers, width, rate = ints(subsystem.buffers), subsystem.width, floats(worker.rate)
    dt, weight, lowest = float32(plan.dt), float32(task.weight), float32(subsystem.lowest)
    row = task.first
    while row < task.last:
        _seek(subsystem, worker, row, task.last)
        own = shifted(floats(buffers[0]), row * width)
        band = shifted(floats(buffers[task.source]), row * width)
        extend_rows(subsystem, worker, band)
        for g in range(subsystem.group_count):
            group = group_at(subsystem.groups, g)
            if group.term_count == 1:
                term = term_at(group.terms, 0)
                if term.narrowed and task.source == 0:
                    narrow_velocities(plan, group, term, subsystem, worker, own)
                add_lone_term(plan.order, term, subsystem, worker, band)
            else:
                cases = group.pieces * group.controls * group.disturbances
                for t in range(group.term_count):
                    term = term_at(group.terms, t)
                    add_shared_term(plan.order, term, cases, t == 0, subsystem, worker, band)
                add_game_value(plan, group, subsystem, worker, own)
        result = shifted(floats(buffers[task.target]), row * width)
        for at in range(0, worker.rows * width, LANES):
            start = load(own, at)
            # A tube only grows. As a change from `start`, a settled node stays exactly put.
            change = load(band, at) - start + dt * minimum(load(rate, at), 0)
            store(result, at, maximum(lowest, start + weight * change))
            store(rate, at, spread(float32(0)))
        row += worker.rows


@kernel
def copy_rows(task: Any, subsystem: Any) -> None:
    buffers = ints(subsystem.buffers)
    for lane in range(task.first * subsystem.width, task.last * subsystem.width, LANES):
        store(floats(buffers[task.target]), lane, load(floats(buffers[task.source]), lane))
