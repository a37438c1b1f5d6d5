"""Simulating and looking up the caller's rows, a vector of them at a time."""

from math import inf
from typing import Any

from safefilter._native import LANES
from safefilter._native.lanes import (
    any_lane,
    gather,
    lane_numbers,
    load,
    load_strided,
    minimum,
    spread,
    store,
    store_first,
    where,
    whole,
)
from safefilter._native.pointers import call_routine, doubles, inlined, ints, kernel, shifted
from safefilter._runtime.kernels import layout


@inlined
def capped_value(job: Any, clearance: float) -> Any:
    """Interpolation rounds off the target's corners, so the exact level caps the value wherever
    that level is at most `clearance`.
    """
    value, level = load(doubles(job.findings), layout.VALUE * LANES), load(doubles(job.level), 0)
    return where(where(value > 0, level, inf) <= clearance, minimum(level, value), value)


@inlined
def row_of(address: int, row: int, size: int) -> Any:
    return shifted(doubles(address), row * size)


@kernel
def put_listed(registers: Any, source: Any, size: int, rows: Any, count: int) -> None:
    """Some rows of `size` numbers, into the lanes of as many registers."""
    for i in range(size):
        if count == LANES:
            store(registers, i * LANES, gather(shifted(source, i), rows, size))
        else:
            for lane in range(count):
                registers[i * LANES + lane] = source[rows[lane] * size + i]


@kernel
def _put_rows(registers: Any, address: int, size: int, first: int, count: int) -> None:
    for i in range(size):
        column = shifted(row_of(address, first, size), i)
        if count == LANES:
            store(registers, i * LANES, load_strided(column, size))
        else:
            for lane in range(count):
                registers[i * LANES + lane] = column[lane * size]


@kernel
def _take_rows(registers: Any, address: int, size: int, first: int, count: int) -> None:
    for i in range(size):
        column, register = shifted(row_of(address, first, size), i), shifted(registers, i * LANES)
        for lane in range(count):
            column[lane * size] = register[lane]


@kernel
def simulate(job: Any, rows: int) -> None:
    n, m, controls = job.state_count, job.control_count, doubles(job.inputs)
    for first in range(0, rows, LANES):
        count = min(LANES, rows - first)
        _put_rows(doubles(job.starts), job.states, n, first, count)
        _put_rows(controls, job.controls, m, first, count)
        _put_rows(
            shifted(controls, m * LANES), job.disturbances, job.disturbance_count, first, count
        )
        call_routine(job.find_level, job, count, job.starts)
        at_start = load(doubles(job.level), 0)
        call_routine(job.advance, job, count, job.starts)
        lowest = minimum(load(doubles(job.level), 0), at_start)
        store_first(doubles(job.values), first, lowest, count)
        _take_rows(doubles(job.position), job.results, n, first, count)


@kernel
def look_up(job: Any, start: int, end: int) -> bool:
    """Each row's value, and the code that its state alone earns it. Is any off the grid?"""
    n, routine = job.state_count, job.find_gradient if job.gradients else job.find_values
    store(doubles(job.when), 0, spread(doubles(job.now)[0]))
    # Cushions are those of the last slice, in which the step must therefore end.
    cushioned, strayed = job.time_stride == 0 and doubles(job.next)[0] >= job.last_slice, False
    for first in range(start, end, LANES):
        count = min(LANES, end - first)
        _put_rows(doubles(job.starts), job.states, n, first, count)
        if job.time_stride:
            _put_rows(doubles(job.when), job.now, job.time_stride, first, count)
        call_routine(routine, job, cushioned, job.starts)
        call_routine(job.find_level, job, count, job.starts)
        value = capped_value(job, 0.0)
        within = load(doubles(job.findings), layout.WITHIN_GRID * LANES)
        strayed |= any_lane((within < 0) & (lane_numbers() < count))
        code = where(value > 0, layout.CLEAR * load(doubles(job.clear), 0), 2 * layout.INSIDE_TUBE)
        off_grid = where(within > -inf, spread(2.0 * layout.OFF_GRID), 2 * layout.BAD_STATE)
        store_first(doubles(job.values), first, value, count)
        store_first(ints(job.codes), first, whole(where(within < 0, off_grid, code)), count)
        if job.each_value:
            _take_rows(doubles(job.part_values), job.each_value, job.part_count, first, count)
        if job.gradients:
            _take_rows(doubles(job.gradient), job.gradients, n, first, count)
    return strayed
