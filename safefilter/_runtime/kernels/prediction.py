"""Predict a step for each queued pair of a row and a control, against every disturbance."""

from math import inf
from typing import Any

from safefilter._native import LANES
from safefilter._native.lanes import load, maximum, minimum, spread, store, where
from safefilter._native.pointers import call_routine, doubles, inlined, ints, kernel, shifted
from safefilter._runtime.kernels.layout import (
    ACTIVE,
    SUM_OF_VALUES,
    VALUE,
    VERDICT_SIZE,
    WITHIN_GRID,
)
from safefilter._runtime.kernels.rows import capped_value, put_listed, row_of


@inlined
def queue(job: Any, pair: int, row: int, controls: int, index: int) -> None:
    ints(job.pair_rows)[pair] = row
    ints(job.pair_controls)[pair] = controls + 8 * index * job.control_count


@inlined
def verdicts(job: Any, entry: int) -> Any:
    """One entry of every pair's verdict."""
    return row_of(job.verdicts, entry, job.pair_capacity)


@inlined
def control_of(job: Any, pair: int) -> Any:
    return doubles(ints(job.pair_controls)[pair])


@inlined
def _put_pairs(job: Any, pair: int, width: int, lane: int) -> None:
    controls = shifted(ints(job.pair_controls), pair)
    starts, rows = shifted(doubles(job.starts), lane), shifted(ints(job.pair_rows), pair)
    put_listed(starts, doubles(job.states), job.state_count, rows, width)
    for j in range(job.control_count):
        register = shifted(doubles(job.inputs), j * LANES + lane)
        for k in range(width):
            register[k] = doubles(controls[k])[j]
    if job.time_stride:
        put_listed(
            shifted(doubles(job.when), lane), doubles(job.next), job.time_stride, rows, width
        )


@inlined
def _put_pushes(job: Any, push: int, width: int, copies: int) -> None:
    """Each copy of the pairs gets the next disturbance, or the last one again."""
    d, first = job.disturbance_count, job.control_count * LANES
    for j in range(d):
        register = shifted(doubles(job.inputs), first + j * LANES)
        if copies == 1:
            store(register, 0, spread(row_of(job.pushes, push, d)[j]))
            continue
        for copy in range(copies):
            disturbance = row_of(job.pushes, min(push + copy, job.push_count - 1), d)[j]
            for lane in range(copy * width, (copy + 1) * width):
                register[lane] = disturbance


@kernel
def predict(job: Any, pair: int, pairs: int) -> None:
    """Fill in the verdicts from `pair` to `pairs`, and spoil those of the next vector's pairs.

    Where the pairs do not fill the lanes, copies of them meet several disturbances at once.
    """
    pushes, findings = job.push_count, doubles(job.findings)
    while pair < pairs:
        width = min(pairs - pair, LANES)
        while width * pushes > LANES and width & (width - 1):
            width &= width - 1  # a power of two leaves no lane idle
        copies = min(LANES // width, pushes)
        count = width * copies
        for copy in range(copies):
            _put_pairs(job, pair, width, copy * width)
        if not job.time_stride:
            store(doubles(job.when), 0, spread(doubles(job.next)[0]))
        least_value = least_active = least_total = least_within = spread(inf)
        push = 0
        while push < pushes:
            _put_pushes(job, push, width, copies)
            call_routine(job.advance, job, count, job.starts)
            call_routine(job.find_values, job, 0, job.position)
            value, within = capped_value(job, job.clearance), load(findings, WITHIN_GRID * LANES)
            least_value = minimum(where(within > -inf, value, -inf), least_value)
            least_active = minimum(load(findings, ACTIVE * LANES), least_active)
            least_total = minimum(maximum(load(findings, SUM_OF_VALUES * LANES), -inf), least_total)
            least_within = minimum(within, least_within)
            push += copies
        store(verdicts(job, VALUE), pair, least_value)
        store(verdicts(job, ACTIVE), pair, least_active)
        store(verdicts(job, SUM_OF_VALUES), pair, least_total)
        store(verdicts(job, WITHIN_GRID), pair, least_within)
        for entry in range(VERDICT_SIZE if copies > 1 else 0):
            found = shifted(verdicts(job, entry), pair)
            for lane in range(count - 1, width - 1, -1):
                found[lane - width] = min(found[lane - width], found[lane])
        pair += width
