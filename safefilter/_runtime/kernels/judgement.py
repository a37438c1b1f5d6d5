"""Judge each nominal action by the worst state that it can lead to."""

from math import inf, sqrt
from typing import Any

from numpy import int64

from safefilter._native import LANES
from safefilter._native.lanes import maximum, store, where
from safefilter._native.pointers import doubles, inlined, ints, kernel, record_reader
from safefilter._runtime.kernels import layout
from safefilter._runtime.kernels.interpolation import VALUES_ONLY, values_here
from safefilter._runtime.kernels.layout import (
    ACTIVE,
    SUM_OF_VALUES,
    VALUE,
    VERDICT_SIZE,
    WITHIN_GRID,
)
from safefilter._runtime.kernels.motion import advance
from safefilter._runtime.kernels.rows import put_triple, row_of

factor_at = record_reader(layout.FACTOR)


@inlined
def _project_factor(job: Any, factor: Any, control: Any) -> None:
    """Bring a control from its box onto its ball, or to its nearest listed value."""
    columns, lowest, highest = ints(factor.columns), doubles(job.lowest), doubles(job.highest)
    if factor.value_count:
        values, given = doubles(factor.values), control[columns[0]]
        control[columns[0]] = values[0]
        for k in range(1, factor.value_count):
            if abs(values[k] - given) < abs(control[columns[0]] - given):
                control[columns[0]] = values[k]
        return
    squares = 0.0
    for k in range(factor.size):
        low, high = lowest[columns[k]], highest[columns[k]]
        unit = (2 * control[columns[k]] - low - high) / (high - low) if high > low else 0.0
        squares += unit * unit
    if squares > 1 + 2e-12:
        for k in range(factor.size):
            centre = (lowest[columns[k]] + highest[columns[k]]) / 2
            control[columns[k]] = centre + (control[columns[k]] - centre) / sqrt(squares)


@kernel
def project(job: Any, control: Any) -> None:
    """Bring a control from the box into the control set."""
    for k in range(job.factor_count):
        _project_factor(job, factor_at(job.factors, k), control)


@inlined
def distance(job: Any, control: Any, other: Any) -> float:
    """Squared, with each control scaled by its range."""
    total = 0.0
    for j in range(job.control_count):
        change = control[j] - other[j]
        if change:
            total += (change / (doubles(job.highest)[j] - doubles(job.lowest)[j])) ** 2
    return total


@inlined
def _take_candidate(job: Any, control: Any) -> None:
    """Bring a control to the nearest candidate."""
    m, nearest = job.control_count, doubles(job.candidates)
    for k in range(1, job.candidate_count):
        candidate = row_of(job.candidates, k, m)
        if distance(job, candidate, control) < distance(job, nearest, control):
            nearest = candidate
    for j in range(m):
        control[j] = nearest[j]


@inlined
def _accept_nominal(job: Any, row: int) -> int:
    """Write the row's action, brought into the control set, and say what that took."""
    m = job.control_count
    nominal, action = row_of(job.controls, row, m), row_of(job.results, row, m)
    status = layout.SAFE
    for j in range(m):
        if nominal[j] != nominal[j]:
            status = layout.INVALID_ACTION
        action[j] = min(max(nominal[j], doubles(job.lowest)[j]), doubles(job.highest)[j])
    if job.mixable:
        project(job, action)
    else:
        _take_candidate(job, action)
    for j in range(m):
        if status == layout.INVALID_ACTION:
            action[j] = doubles(job.resting)[j]
        elif action[j] != nominal[j]:
            status = layout.CLIPPED
    return status


@kernel
def predict(job: Any, pair: int, pairs: int) -> None:
    """Fill in the verdicts on the queue from `pair` to `pairs`, each against every disturbance."""
    outputs, pushes = doubles(job.outputs), job.push_count
    push = 0
    while pair < pairs:
        count, first_pair, first_push = min(LANES, (pairs - pair) * pushes - push), pair, push
        for lane in range(count):
            row, control = ints(job.pair_rows)[pair], doubles(ints(job.pair_controls)[pair])
            put_triple(job, lane, row, control, row_of(job.pushes, push, job.disturbance_count))
            doubles(job.when)[lane] = doubles(job.next)[row * job.time_stride]
            pair, push = (pair, push + 1) if push + 1 < pushes else (pair + 1, 0)
        value, active, total, outside = values_here(
            job, advance(job, count), job.clearance, VALUES_ONLY, count
        )
        store(outputs, VALUE * LANES, where(outside < inf, value, -inf))
        store(outputs, ACTIVE * LANES, active)
        store(outputs, SUM_OF_VALUES * LANES, maximum(total, -inf))
        store(outputs, WITHIN_GRID * LANES, -outside)
        pair, push = first_pair, first_push
        for lane in range(count):
            verdict = verdict_on(job, pair)
            for k in range(VERDICT_SIZE):
                found = outputs[k * LANES + lane]
                verdict[k] = verdict[k] if push and verdict[k] < found else found
            pair, push = (pair, push + 1) if push + 1 < pushes else (pair + 1, 0)


@inlined
def queue(job: Any, pair: int, row: int, controls: int, index: int) -> None:
    ints(job.pair_rows)[pair] = row
    ints(job.pair_controls)[pair] = controls + 8 * index * job.control_count


@inlined
def verdict_on(job: Any, pair: int) -> Any:
    return row_of(job.verdicts, pair, VERDICT_SIZE)


@inlined
def control_of(job: Any, pair: int) -> Any:
    return doubles(ints(job.pair_controls)[pair])


@kernel
def judge(job: Any, rows: int) -> None:
    """After `look_up`: raise the code of each row whose action fails to OVERRIDDEN at least."""
    codes = ints(job.codes)
    for first in range(0, rows, layout.LEAST_PAIR_CAPACITY):
        pairs = 0
        for row in range(first, min(first + layout.LEAST_PAIR_CAPACITY, rows)):
            status = _accept_nominal(job, row)
            settled, code = codes[row] & layout.SETTLED, codes[row] & ~layout.SETTLED
            codes[row] = max(code, 2 * status) + (status != layout.SAFE)
            queue(job, pairs, row, job.results, row)
            pairs += (codes[row] < 2 * layout.OVERRIDDEN) & (settled == 0)
        predict(job, int64(0), pairs)
        for pair in range(pairs):
            if not verdict_on(job, pair)[VALUE] > job.margin:
                row = ints(job.pair_rows)[pair]
                codes[row] = 2 * layout.OVERRIDDEN + codes[row] % 2
