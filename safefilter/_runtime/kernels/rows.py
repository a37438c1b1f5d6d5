"""Simulating and looking up the caller's rows, a vector of them at a time."""

from math import inf
from typing import Any

from safefilter._native import LANES
from safefilter._native.lanes import load, minimum, store
from safefilter._native.pointers import doubles, inlined, ints, kernel, shifted
from safefilter._runtime.kernels import layout
from safefilter._runtime.kernels.interpolation import interpolate, part_at, values_here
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
def _write_gradients(job: Any, first: int, count: int) -> None:
    """Of the subsystem that attains the max."""
    slope, active = doubles(job.outputs), shifted(doubles(job.outputs), 2 * LANES)
    for k in range(job.part_count):
        part = part_at(job.parts, k)
        for d in range(1, part.dimensions):
            axis = ints(part.axes)[d]
            store(slope, 0, interpolate(job, part, axis, count) * axis_at(job.axes, axis).density)
            for lane in range(count):
                if active[lane] == k:
                    row_of(job.gradients, first + lane, job.state_count)[axis] = slope[lane]


@kernel
def look_up(job: Any, rows: int) -> None:
    """Each row's value, and the code that its state alone earns it."""
    n, outputs = job.state_count, doubles(job.outputs)
    for first in range(0, rows, LANES):
        count = min(LANES, rows - first)
        for lane in range(count):
            put_in_lane(doubles(job.position), lane, row_of(job.states, first + lane, n), n)
            doubles(job.when)[lane] = doubles(job.now)[(first + lane) * job.time_stride]
        value, active, _, outside = values_here(job, level_here(job, count), 0.0, count)
        store(outputs, 0, value)
        store(outputs, LANES, outside)
        store(outputs, 2 * LANES, active)
        for lane in range(count):
            row, cells = first + lane, outputs[LANES + lane]
            status = layout.SAFE if outputs[lane] > 0 else layout.INSIDE_TUBE
            if cells > 0:
                status = layout.OFF_GRID if cells < inf else layout.BAD_STATE
            doubles(job.values)[row], ints(job.codes)[row] = outputs[lane], 2 * status
            if job.each_value:
                each = row_of(job.each_value, row, job.part_count)
                _take_from_lane(doubles(job.part_values), lane, each, job.part_count)
        if job.gradients:
            _write_gradients(job, first, count)
