"""Replace the actions that failed with the optimal safe control."""

from math import inf
from typing import Any

from numpy import int64

from safefilter._native.pointers import inlined, ints, kernel
from safefilter._runtime.kernels import layout
from safefilter._runtime.kernels.foresight import far_sighted_pair
from safefilter._runtime.kernels.interpolation import part_at
from safefilter._runtime.kernels.judgement import control_of, distance, predict, queue, verdict_on
from safefilter._runtime.kernels.layout import (
    ACTIVE,
    SUM_OF_VALUES,
    VALUE,
    WITHIN_GRID,
)
from safefilter._runtime.kernels.nearest import take_nearest


@inlined
def _best_pair(job: Any, first: int, off_grid: bool) -> int:
    """The highest value. Ties go by the other subsystems, then to the nearest to the nominal.

    The guarantee ends at the grid's edge, so among the controls that pass, staying on the grid or
    getting back to it counts for more than the value.
    """
    last, inmost = first + job.candidate_count + 1, -inf
    for pair in range(first, last):
        if verdict_on(job, pair)[VALUE] > job.margin:
            inmost = max(inmost, verdict_on(job, pair)[WITHIN_GRID])
    value = total = -inf
    for pair in range(first, last):
        verdict = verdict_on(job, pair)
        if verdict[WITHIN_GRID] >= inmost:
            value = max(value, verdict[VALUE] - job.tie)
    if off_grid:  # where any value above the margin means as little as another
        value = min(value, job.margin)
    for pair in range(first, last):
        verdict = verdict_on(job, pair)
        if verdict[WITHIN_GRID] >= inmost and verdict[VALUE] >= value:
            total = max(total, verdict[SUM_OF_VALUES] - job.tie)
    best, least = first, inf
    for pair in range(first, last):
        verdict = verdict_on(job, pair)
        tied = verdict[VALUE] >= value and verdict[SUM_OF_VALUES] >= total
        change = distance(job, control_of(job, pair), control_of(job, first))
        if tied and verdict[WITHIN_GRID] >= inmost and change < least:
            best, least = pair, change
    return best


@inlined
def _passes_in_part(job: Any, first: int, best: int) -> bool:
    """Try the best control only where the active subsystem has a say, and the nominal elsewhere."""
    if not job.mixable:
        return False
    holds = ints(part_at(job.parts, int(verdict_on(job, best)[ACTIVE])).holds)
    nominal, changed, kept = control_of(job, first), False, False
    for j in range(job.control_count):
        if nominal[j] != control_of(job, best)[j]:
            changed, kept = changed or holds[j] != 0, kept or holds[j] == 0
        if holds[j]:
            nominal[j] = control_of(job, best)[j]
    if not (changed and kept):
        return False
    predict(job, first, first + 1)
    return verdict_on(job, first)[VALUE] > job.margin


@inlined
def _apply_best(job: Any, first: int) -> None:
    """The pair `first` is the row's own, so its control is the row's action."""
    row = ints(job.pair_rows)[first]
    status, changed = ints(job.codes)[row] >> 1, ints(job.codes)[row] & 1
    best = _best_pair(job, first, status >= layout.OFF_GRID)
    if status < layout.OFF_GRID:
        best = far_sighted_pair(job, first, best)
    if not verdict_on(job, best)[VALUE] > 0:
        status = max(status, layout.AT_RISK)
    if best != first:
        changed = 1
        gently = status == layout.OVERRIDDEN and (
            take_nearest(job, first) if job.nearest else _passes_in_part(job, first, best)
        )
        if not gently:
            for j in range(job.control_count):
                control_of(job, first)[j] = control_of(job, best)[j]
    elif status == layout.OVERRIDDEN:  # the nominal action is itself the optimal one
        status = layout.CLIPPED if changed else layout.SAFE
    ints(job.codes)[row] = 2 * status + changed


@kernel
def override(job: Any, rows: int) -> None:
    """Give each failed row that is not yet settled the best of its action and the candidates."""
    pairs, size = 0, job.candidate_count + 1
    for row in range(rows):
        code = ints(job.codes)[row]
        ints(job.codes)[row] = code & ~layout.SETTLED
        if (code >= 2 * layout.OVERRIDDEN) & (code < layout.SETTLED):
            queue(job, pairs, row, job.results, row)
            for k in range(1, size):
                queue(job, pairs + k, row, job.candidates, k - 1)
            pairs += size
        if pairs + size > job.pair_capacity or row == rows - 1:
            predict(job, int64(0), pairs)
            while pairs:
                pairs -= size
                _apply_best(job, pairs)
