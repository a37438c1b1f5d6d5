"""Integrate one step, and watch the unsafe set's level all along it.

Each lane chooses its own substeps, so a result does not depend on the rows beside it.
"""

from math import inf, nan
from typing import Any

from safefilter._native import LANES
from safefilter._native.lanes import (
    any_lane,
    floor,
    lane_numbers,
    load,
    maximum,
    minimum,
    spread,
    sqrt,
    store,
    where,
)
from safefilter._native.pointers import doubles, inlined, ints, kernel, record_reader, shifted
from safefilter._runtime.kernels.layout import AXIS
from safefilter._runtime.kernels.tape import run_tape

axis_at = record_reader(AXIS)

_MOST_SUBSTEPS = 4096
_MOST_SAMPLES = 4096
_WORST_ERROR = 0.1  # in cells: a shortest substep that errs by more has failed


@inlined
def wrapped(axis: Any, x: Any) -> Any:
    if not axis.periodic:
        return x
    period = axis.high - axis.low
    turned = x - period * floor((x - axis.low) * (1 / period))
    return where(turned >= axis.high, axis.low, maximum(axis.low, turned))


@inlined
def _level(job: Any, count: int) -> Any:
    """Of the states in the registers. Where it is NaN, it counts as unsafe."""
    run_tape(job.level_tape, doubles(job.registers), count)
    return maximum(load(doubles(job.registers), job.level_register), -inf)


@inlined
def enter_position(job: Any) -> None:
    for i in range(job.state_count):
        x = load(doubles(job.position), i * LANES)
        store(doubles(job.registers), i * LANES, wrapped(axis_at(job.axes, i), x))


@kernel
def level_here(job: Any, count: int) -> Any:
    enter_position(job)
    return _level(job, count)


@inlined
def _combination(job: Any, row: int, terms: int, state: int) -> Any:
    """A row of the tableau times one state's slopes."""
    weights, total = shifted(doubles(job.tableau), row * job.stages), spread(0.0)
    for k in range(terms):
        total = total + weights[k] * load(doubles(job.slopes), (state * job.stages + k) * LANES)
    return total


@kernel
def _take_stage(job: Any, stage: int, length: Any, count: int) -> None:
    """The last stage leaves the substep's end in `trial`, and its slope starts the next one."""
    registers = doubles(job.registers)
    for i in range(job.state_count):
        x = load(doubles(job.position), i * LANES) + length * _combination(job, stage, stage, i)
        store(doubles(job.trial), i * LANES, x)
        store(registers, i * LANES, wrapped(axis_at(job.axes, i), x))
    run_tape(job.state_tape, registers, count)
    run_tape(job.rate_tape, registers, count)
    for i in range(job.state_count):
        rate = load(registers, ints(job.rate_registers)[i])
        store(doubles(job.slopes), (i * job.stages + stage) * LANES, rate)


@inlined
def _end_slopes(job: Any, state: int) -> Any:
    slopes = shifted(doubles(job.slopes), state * job.stages * LANES)
    return load(slopes, 0), load(slopes, (job.stages - 1) * LANES)


@inlined
def _lowest_along(job: Any, length: Any, cells: Any, count: int) -> Any:
    """The least level on the cubic from `position` to `trial`, leaving out its start."""
    wanted = minimum(floor(cells * (1 / job.resolution)) + 1, _MOST_SAMPLES)
    samples, lowest, sample = where(length > 0, wanted, 0.0), spread(inf), 1.0
    while any_lane(samples >= sample):
        t = minimum(sample / samples, 1.0)
        for i in range(job.state_count):
            axis = axis_at(job.axes, i)
            if axis.watched:
                start, end = (
                    load(doubles(job.position), i * LANES),
                    load(doubles(job.trial), i * LANES),
                )
                first, last = _end_slopes(job, i)
                bend = (1 - 2 * t) * (end - start) + length * ((t - 1) * first + t * last)
                x = (1 - t) * start + t * end + t * (t - 1) * bend
                store(doubles(job.registers), i * LANES, wrapped(axis, x))
        lowest = where(samples >= sample, minimum(_level(job, count), lowest), lowest)
        sample += 1
    return lowest


@kernel
def advance(job: Any, count: int) -> Any:
    """Move `position` on by `dt` under the inputs in the registers. Return the lowest level met.

    A lane that cannot be integrated ends as NaN, with a level of minus infinity.
    """
    position, shortest = doubles(job.position), job.dt / _MOST_SUBSTEPS
    length = remaining = where(lane_numbers() < count, spread(job.dt), 0.0)
    lowest, first_stage = spread(inf), job.stages - job.stages
    run_tape(job.input_tape, doubles(job.registers), count)
    while True:
        for stage in range(first_stage, job.stages):
            _take_stage(job, stage, length, count)
        first_stage = 1
        error = cells = spread(0.0)
        for i in range(job.state_count):
            axis = axis_at(job.axes, i)
            error = error + abs(_combination(job, 0, job.stages, i)) * axis.density
            if axis.watched:
                first, last = _end_slopes(job, i)
                cells = maximum(maximum(abs(first), abs(last)) * axis.density, cells)
        error = minimum(error * length, inf)
        taken = where(error <= where(length <= shortest, spread(inf), job.tolerance), length, 0.0)
        failed = where(taken > 0, error, 0.0) > _WORST_ERROR
        met = _lowest_along(job, where(failed, 0.0, taken), cells * taken, count)
        lowest = where(failed, -inf, minimum(met, lowest))
        for i in range(job.state_count):
            x = where(taken > 0, load(doubles(job.trial), i * LANES), load(position, i * LANES))
            store(position, i * LANES, where(failed, nan, x))
            first, last = _end_slopes(job, i)
            store(doubles(job.slopes), i * job.stages * LANES, where(taken > 0, last, first))
        remaining = where(failed, 0.0, remaining - taken)
        if not any_lane(remaining > 0):
            return lowest
        growth = minimum(maximum(0.8 * sqrt(sqrt(job.tolerance / error)), 0.2), 4.0)
        length = minimum(maximum(length * growth, shortest), remaining)
