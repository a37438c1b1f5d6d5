"""Algorithm 1, line 7: one Runge-Kutta stage of the HJ equation, on some rows of a subsystem."""

from typing import Any

from numpy import float32

from safefilter._native import LANES
from safefilter._native.lanes import load, maximum, minimum, store
from safefilter._native.pointers import (
    address,
    floats,
    inlined,
    ints,
    kernel,
    record_reader,
    shifted,
)
from safefilter.precompute._solver.kernels.hamiltonian import (
    RATE_SCALE,
    add_game_value,
    add_lone_term,
    track_at,
)
from safefilter.precompute._solver.kernels.layout import GROUP, TERM
from safefilter.precompute._solver.kernels.lookups import band_offset, lookup_at
from safefilter.precompute._solver.kernels.ranges import narrow_velocities
from safefilter.precompute._solver.kernels.slopes import find_slopes

group_at, term_at = record_reader(GROUP), record_reader(TERM)


@inlined
def _seek(subsystem: Any, worker: Any, row: int) -> None:
    """Give the worker the band that starts at `row`."""
    shape, index, across = ints(subsystem.shape), ints(worker.index), subsystem.outer_count - 1
    worker.row = rest = row
    for axis in range(across, -1, -1):
        index[axis] = rest % shape[axis]
        rest //= shape[axis]
    worker.rows = min(subsystem.band_rows, shape[across] - index[across])


@inlined
def _lay_track(plan: Any, term: Any, subsystem: Any, worker: Any, band: Any, track: Any) -> None:
    track.velocities = term.narrowed or term.velocities
    track.band = band_offset(lookup_at(track.velocities, 0), subsystem, worker)
    slopes = floats(track.backward), floats(track.forward)
    track.pitch = find_slopes(plan.order, term, subsystem, worker, band, slopes)


@kernel
def run_stage(plan: Any, task: Any, subsystem: Any, worker: Any) -> None:
    buffers, width, rate = ints(subsystem.buffers), subsystem.width, floats(worker.rate)
    dt, weight = float32(plan.dt / RATE_SCALE), float32(task.weight)
    lowest = float32(subsystem.lowest)
    row = task.first
    while row < task.last:
        _seek(subsystem, worker, row)
        own = shifted(floats(buffers[0]), row * width)
        band = shifted(floats(buffers[task.source]), row * width)
        result = shifted(floats(buffers[task.target]), row * width)
        worker.result = address(result)
        for g in range(subsystem.group_count):
            group = group_at(subsystem.groups, g)
            for t in range(group.term_count):
                term = term_at(group.terms, t)
                if term.narrowed and task.source == 0:
                    narrow_velocities(plan, group, term, subsystem, worker, own)
                _lay_track(plan, term, subsystem, worker, band, track_at(worker.tracks, t))
            if group.term_count == 1:
                add_lone_term(subsystem, worker, g == 0)
            else:
                add_game_value(plan, group, subsystem, worker, own, g == 0)
        for at in range(0, worker.rows * width, LANES):
            start = load(own, at)
            # A tube only grows. As a change from `start`, a settled node stays exactly put.
            change = load(band, at) - start + dt * minimum(load(rate, at), 0)
            store(result, at, maximum(lowest, start + weight * change))
        row += worker.rows


@kernel
def copy_rows(task: Any, subsystem: Any) -> None:
    buffers = ints(subsystem.buffers)
    for lane in range(task.first * subsystem.width, task.last * subsystem.width, LANES):
        store(floats(buffers[task.target]), lane, load(floats(buffers[task.source]), lane))
