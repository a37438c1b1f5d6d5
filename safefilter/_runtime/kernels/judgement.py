"""Judge each nominal action by the worst state that it can lead to."""

from math import inf
from typing import Any

from numpy import int64

from safefilter._native.pointers import inlined, ints, kernel
from safefilter._runtime.kernels import layout
from safefilter._runtime.kernels.layout import VALUE, VERDICT_SIZE
from safefilter._runtime.kernels.prediction import predict, queue, verdicts


@inlined
def sort_rows(job: Any, first: int, last: int) -> Any:
    """Count the rows that it queues to be judged, lists as `steered` and lists as `unjudged`."""
    codes, pair_rows, steered_rows = ints(job.codes), ints(job.pair_rows), ints(job.steered)
    least = 2 * (layout.INSIDE_TUBE if job.margin < inf else layout.OVERRIDDEN)
    pairs = steered = unjudged = 0
    for row in range(first, last):
        code = codes[row] & ~layout.CLEAR
        pair_rows[pairs] = steered_rows[steered] = row
        pairs += codes[row] < 2 * layout.OVERRIDDEN
        steers = (least <= code) & (code < 2 * layout.OFF_GRID)
        steered += steers
        if (code >= 2 * layout.OVERRIDDEN) > steers:
            ints(job.unjudged)[unjudged] = row
            unjudged += 1
        codes[row] = code
    return pairs, steered, unjudged


@kernel
def judge(job: Any, pairs: int) -> int:
    """Mark the queued rows whose actions fail as OVERRIDDEN. Only they stay: return how many."""
    codes, rows, values, failed = ints(job.codes), ints(job.pair_rows), verdicts(job, VALUE), 0
    for pair in range(pairs):
        queue(job, pair, rows[pair], job.results, rows[pair])
    predict(job, int64(0), pairs)
    failures, margin = ints(job.pair_controls), job.margin
    for pair in range(pairs):
        failures[failed] = pair
        failed += not values[pair] > margin
    for pair in range(failed):
        source = failures[pair]
        codes[rows[source]] = 2 * layout.OVERRIDDEN + (codes[rows[source]] & 1)
        queue(job, pair, rows[source], job.results, rows[source])
        for entry in range(VERDICT_SIZE):
            verdicts(job, entry)[pair] = verdicts(job, entry)[source]
    return failed
