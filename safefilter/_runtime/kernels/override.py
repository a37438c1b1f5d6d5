"""Replace the actions that failed with the optimal safe control."""

from math import inf
from typing import Any

from numpy import int64

from safefilter._native.pointers import doubles, inlined, ints, kernel
from safefilter._runtime.kernels import layout
from safefilter._runtime.kernels.interpolation import part_at
from safefilter._runtime.kernels.judgement import predict, queue
from safefilter._runtime.kernels.layout import (
    ACTIVE,
    SUM_OF_VALUES,
    VALUE,
    VERDICT_SIZE,
    WITHIN_GRID,
)
from safefilter._runtime.kernels.rows import row_of


@inlined
def _verdict(job: Any, pair: int) -> Any:
    return row_of(job.verdicts, pair, VERDICT_SIZE)


@inlined
def _control(job: Any, pair: int) -> Any:
    return doubles(ints(job.pair_controls)[pair])


@inlined
def _distance(job: Any, pair: int, other: int) -> float:
    """Squared, with each control scaled by its range."""
    total = 0.0
    for j in range(job.control_count):
        change = _control(job, pair)[j] - _control(job, other)[j]
        if change:
            total += (change / (doubles(job.highest)[j] - doubles(job.lowest)[j])) ** 2
    return total


@inlined
def _best_pair(job: Any, first: int, off_grid: bool) -> int:
    """The highest value. Ties go by the other subsystems, then to the nearest to the nominal.

    The guarantee ends at the grid's edge, so among the controls that pass, staying on the grid or
    getting back to it counts for more than the value.
    """
    last, inmost = first + job.candidate_count + 1, -inf
    for pair in range(first, last):
        if _verdict(job, pair)[VALUE] > job.margin:
            inmost = max(inmost, _verdict(job, pair)[WITHIN_GRID])
    value = total = -inf
    for pair in range(first, last):
        verdict = _verdict(job, pair)
        if verdict[WITHIN_GRID] >= inmost:
            value = max(value, verdict[VALUE] - job.tie)
    if off_grid:  # where any value above the margin means as little as another
        value = min(value, job.margin)
    for pair in range(first, last):
        verdict = _verdict(job, pair)
        if verdict[WITHIN_GRID] >= inmost and verdict[VALUE] >= value:
            total = max(total, verdict[SUM_OF_VALUES] - job.tie)
    best, least = first, inf
    for pair in range(first, last):
        verdict = _verdict(job, pair)
        tied = verdict[VALUE] >= value and verdict[SUM_OF_VALUES] >= total
        if tied and verdict[WITHIN_GRID] >= inmost and _distance(job, pair, first) < least:
            best, least = pair, _distance(job, pair, first)
    return best


@inlined
def _passes_in_part(job: Any, first: int, best: int) -> bool:
    """Try the best control only where the active subsystem has a say, and the nominal elsewhere."""
    holds = ints(part_at(job.parts, int(_verdict(job, best)[ACTIVE])).holds)
    nominal, changed, kept = _control(job, first), False, False
    for j in range(job.control_count):
        if nominal[j] != _control(job, best)[j]:
            changed, kept = changed or holds[j] != 0, kept or holds[j] == 0
        if holds[j]:
            nominal[j] = _control(job, best)[j]
    if not (changed and kept):
        return False
    predict(job, first, first + 1)
    return _verdict(job, first)[VALUE] > job.margin


@inlined
def _apply_best(job: Any, first: int) -> None:
    """The pair `first` is the row's own, so its control is the row's action."""
    row = ints(job.pair_rows)[first]
    status, changed = ints(job.codes)[row] >> 1, ints(job.codes)[row] & 1
    best = _best_pair(job, first, status >= layout.OFF_GRID)
    if not _verdict(job, best)[VALUE] > 0:
        status = max(status, layout.AT_RISK)
    if best != first:
        changed = 1
        if not (status == layout.OVERRIDDEN and _passes_in_part(job, first, best)):
            for j in range(job.control_count):
                _control(job, first)[j] = _control(job, best)[j]
    elif status == layout.OVERRIDDEN:  # the nominal action is itself the optimal one
        status = layout.CLIPPED if changed else layout.SAFE
    ints(job.codes)[row] = 2 * status + changed


@kernel
def override(job: Any, rows: int) -> None:
    """After `judge`: give each row that failed the best of its own action and the candidates."""
    pairs, size = 0, job.candidate_count + 1
    for row in range(rows):
        if ints(job.codes)[row] >= 2 * layout.OVERRIDDEN:
            queue(job, pairs, row, job.results, row)
            for k in range(1, size):
                queue(job, pairs + k, row, job.candidates, k - 1)
            pairs += size
        if pairs + size > job.pair_capacity or row == rows - 1:
            predict(job, int64(0), pairs)
            while pairs:
                pairs -= size
                _apply_best(job, pairs)
