"""Judge each nominal action by the worst state that it can lead to, and replace those that fail."""

from math import inf, sqrt
from typing import Any

from safefilter._native import LANES
from safefilter._native.lanes import maximum, store, where
from safefilter._native.pointers import doubles, inlined, ints, kernel, record_reader, shifted
from safefilter._runtime.kernels import layout
from safefilter._runtime.kernels.interpolation import values_here
from safefilter._runtime.kernels.motion import advance
from safefilter._runtime.kernels.rows import put_triple, row_of

factor_at = record_reader(layout.FACTOR)

# A verdict on a state and a control. Each entry is the least over the disturbances.
_VALUE, _SUM_OF_VALUES, _WITHIN_GRID, _VERDICT_SIZE = range(4)


@inlined
def _project(job: Any, factor: Any, control: Any) -> None:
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
    for k in range(job.factor_count):
        _project(job, factor_at(job.factors, k), action)
    for j in range(m):
        if status == layout.INVALID_ACTION:
            action[j] = doubles(job.resting)[j]
        elif action[j] != nominal[j]:
            status = layout.CLIPPED
    return status


@kernel
def _predict(job: Any, pairs: int) -> None:
    """Fill in the verdicts on the queued pairs, trying each against every disturbance."""
    outputs, pushes = doubles(job.outputs), job.push_count
    pair = push = 0
    while pair < pairs:
        count, first_pair, first_push = min(LANES, (pairs - pair) * pushes - push), pair, push
        for lane in range(count):
            row, control = ints(job.pair_rows)[pair], doubles(ints(job.pair_controls)[pair])
            put_triple(job, lane, row, control, row_of(job.pushes, push, job.disturbance_count))
            doubles(job.when)[lane] = doubles(job.next)[row * job.time_stride]
            pair, push = (pair, push + 1) if push + 1 < pushes else (pair + 1, 0)
        value, total, outside = values_here(job, advance(job, count), job.clearance, count)
        store(outputs, _VALUE * LANES, where(outside < inf, value, -inf))
        store(outputs, _SUM_OF_VALUES * LANES, maximum(total, -inf))
        store(outputs, _WITHIN_GRID * LANES, -outside)
        pair, push = first_pair, first_push
        for lane in range(count):
            verdict = row_of(job.verdicts, pair, _VERDICT_SIZE)
            for k in range(_VERDICT_SIZE):
                found = outputs[k * LANES + lane]
                verdict[k] = verdict[k] if push and verdict[k] < found else found
            pair, push = (pair, push + 1) if push + 1 < pushes else (pair + 1, 0)


@inlined
def _queue(job: Any, pair: int, row: int, controls: int, index: int) -> None:
    ints(job.pair_rows)[pair] = row
    ints(job.pair_controls)[pair] = controls + 8 * index * job.control_count


@kernel
def judge(job: Any, rows: int) -> None:
    """After `look_up`: raise the code of each row whose action fails to OVERRIDDEN at least."""
    codes = ints(job.codes)
    for first in range(0, rows, layout.LEAST_PAIR_CAPACITY):
        pairs = 0
        for row in range(first, min(first + layout.LEAST_PAIR_CAPACITY, rows)):
            status = _accept_nominal(job, row)
            codes[row] = max(codes[row], 2 * status) + (status != layout.SAFE)
            if codes[row] < 2 * layout.OVERRIDDEN:
                _queue(job, pairs, row, job.results, row)
                pairs += 1
        _predict(job, pairs)
        for pair in range(pairs):
            if not row_of(job.verdicts, pair, _VERDICT_SIZE)[_VALUE] > job.margin:
                row = ints(job.pair_rows)[pair]
                codes[row] = 2 * layout.OVERRIDDEN + codes[row] % 2


@inlined
def _best_pair(job: Any, first: int, off_grid: bool) -> int:
    """The highest value. Ties go by the other subsystems, then to the nearest to the nominal.

    Off the grid a value above the margin means little, and the way back counts for more.
    """
    last, verdicts = first + job.candidate_count + 1, doubles(job.verdicts)
    enough, second = (job.margin, _WITHIN_GRID) if off_grid else (inf, _SUM_OF_VALUES)
    needed = needed_second = -inf
    for pair in range(first, last):
        needed = max(needed, min(verdicts[pair * _VERDICT_SIZE] - job.tie, enough))
    for pair in range(first, last):
        verdict = shifted(verdicts, pair * _VERDICT_SIZE)
        if verdict[_VALUE] >= needed:
            needed_second = max(needed_second, verdict[second] - (0 if off_grid else job.tie))
    best, least, nominal = first, inf, doubles(ints(job.pair_controls)[first])
    for pair in range(first, last):
        verdict, distance = shifted(verdicts, pair * _VERDICT_SIZE), 0.0
        if verdict[_VALUE] >= needed and verdict[second] >= needed_second:
            for j in range(job.control_count):
                change = doubles(ints(job.pair_controls)[pair])[j] - nominal[j]
                share = change / (doubles(job.highest)[j] - doubles(job.lowest)[j]) if change else 0
                distance += share * share
            if distance < least:
                best, least = pair, distance
    return best


@inlined
def _apply_best(job: Any, first: int) -> None:
    row = ints(job.pair_rows)[first]
    status, changed = ints(job.codes)[row] // 2, ints(job.codes)[row] % 2
    best = _best_pair(job, first, status >= layout.OFF_GRID)
    if not row_of(job.verdicts, best, _VERDICT_SIZE)[_VALUE] > 0:
        status = max(status, layout.AT_RISK)
    if best != first:
        changed = 1
        for j in range(job.control_count):
            chosen = doubles(ints(job.pair_controls)[best])[j]
            row_of(job.results, row, job.control_count)[j] = chosen
    elif status == layout.OVERRIDDEN:  # the nominal action is itself the optimal one
        status = layout.CLIPPED if changed else layout.SAFE
    ints(job.codes)[row] = 2 * status + changed


@kernel
def override(job: Any, rows: int) -> None:
    """After `judge`: give each row that failed the best of its own action and the candidates."""
    pairs, size = 0, job.candidate_count + 1
    for row in range(rows):
        if ints(job.codes)[row] >= 2 * layout.OVERRIDDEN:
            _queue(job, pairs, row, job.results, row)
            for k in range(1, size):
                _queue(job, pairs + k, row, job.candidates, k - 1)
            pairs += size
        if pairs + size > job.pair_capacity or row == rows - 1:
            _predict(job, pairs)
            for first in range(0, pairs, size):
                _apply_best(job, first)
            pairs = 0
