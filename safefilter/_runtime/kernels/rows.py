"""Simulating and looking up the caller's rows, a vector of them at a time."""

from math import inf
from typing import Any

from safefilter._native import LANES
from safefilter._native.lanes import load, minimum, spread, store, where
from safefilter._native.pointers import doubles, inlined, ints, kernel, shifted
from safefilter._runtime.kernels import layout
from safefilter._runtime.kernels.interpolation import WITH_CLEAR, WITH_GRADIENT, values_here
from safefilter._runtime.kernels.motion import advance, axis_at, level_here, wrapped


@inlined
def put_in_lane(registers: Any, lane: int, source: Any, size: int) -> None:
    for i in range(size):
        registers[i * LANES + lane] = source[i]


@inlined
def _take_from_lane(registers: Any, lane: int, target: Any, size: int) -> None:
    for i in range(size):
        target[i] = registers[i * LANES + lane]


@inlined
def row_of(address: int, row: int, size: int) -> Any:
    return shifted(doubles(address), row * size)


@kernel
def put_triple(job: Any, lane: int, row: int, control: Any, disturbance: Any) -> None:
    n, m, registers = job.state_count, job.control_count, doubles(job.registers)
    put_in_lane(doubles(job.position), lane, row_of(job.states, row, n), n)
    put_in_lane(shifted(registers, n * LANES), lane, control, m)
    put_in_lane(shifted(registers, (n + m) * LANES), lane, disturbance, job.disturbance_count)


@kernel
def simulate(job: Any, rows: int) -> None:
    n, position, outputs = job.state_count, doubles(job.position), doubles(job.outputs)
    for first in range(0, rows, LANES):
        count = min(LANES, rows - first)
        for row in range(first, first + count):
            control = row_of(job.controls, row, job.control_count)
            disturbance = row_of(job.disturbances, row, job.disturbance_count)
            put_triple(job, row - first, row, control, disturbance)
        at_start = level_here(job, count)
        store(outputs, 0, minimum(advance(job, count), at_start))
        for i in range(n):
            store(position, i * LANES, wrapped(axis_at(job.axes, i), load(position, i * LANES)))
        for lane in range(count):
            _take_from_lane(position, lane, row_of(job.results, first + lane, n), n)
            doubles(job.values)[first + lane] = outputs[lane]


@inlined
def put_state(job: Any, lane: int, row: int) -> None:
    n = job.state_count
    put_in_lane(doubles(job.position), lane, row_of(job.states, row, n), n)
    doubles(job.when)[lane] = doubles(job.now)[row * job.time_stride]


@kernel
def look_up(job: Any, rows: int) -> None:
    """Each row's value, and the code that its state alone earns it."""
    n, outputs, values, codes = (
        job.state_count,
        doubles(job.outputs),
        doubles(job.values),
        ints(job.codes),
    )
    extra = WITH_GRADIENT if job.gradients else WITH_CLEAR
    for first in range(0, rows, LANES):
        count = min(LANES, rows - first)
        for lane in range(count):
            put_state(job, lane, first + lane)
        value, _, _, outside = values_here(job, level_here(job, count), 0.0, extra, count)
        status = where(value > 0, spread(float(layout.SAFE)), layout.INSIDE_TUBE)
        off_grid = where(outside < inf, spread(float(layout.OFF_GRID)), layout.BAD_STATE)
        store(outputs, 0, value)
        store(outputs, LANES, 2 * where(outside > 0, off_grid, status))
        for lane in range(count):
            code = int(outputs[LANES + lane])
            values[first + lane] = outputs[lane]
            codes[first + lane] = code + layout.SETTLED * (ints(job.clear)[lane] & (code == 0))
        for lane in range(count if job.each_value else 0):
            each = row_of(job.each_value, first + lane, job.part_count)
            _take_from_lane(doubles(job.part_values), lane, each, job.part_count)
        for lane in range(count if job.gradients else 0):
            _take_from_lane(doubles(job.gradient), lane, row_of(job.gradients, first + lane, n), n)
