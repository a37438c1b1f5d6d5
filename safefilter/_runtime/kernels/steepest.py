"""Apply the paper's optimal safe control where no prediction is called for.

That is inside the tube, and for a table's own query. Rows on which it is a tie are left to
`override`, which can see a step ahead.
"""

from typing import Any

from safefilter._native import LANES
from safefilter._native.lanes import spread, store
from safefilter._native.pointers import call_routine, doubles, ints, kernel, shifted
from safefilter._runtime.kernels.rows import put_listed, row_of


@kernel
def steer_steepest(job: Any, steered: int, unjudged: int) -> int:
    """Add the ties among the `steered` rows to the `unjudged`, and return how many those are."""
    m, choices = job.control_count, doubles(job.outputs)
    for first in range(0, steered, LANES):
        rows, count = shifted(ints(job.steered), first), min(LANES, steered - first)
        put_listed(doubles(job.starts), doubles(job.states), job.state_count, rows, count)
        store(doubles(job.when), 0, spread(doubles(job.now)[0]))
        if job.time_stride:
            put_listed(doubles(job.when), doubles(job.now), job.time_stride, rows, count)
        call_routine(job.find_gradient, job, 0, job.starts)
        call_routine(job.find_steepest, job, count, job.starts)
        for lane in range(count):
            if choices[lane] < 0:
                ints(job.unjudged)[unjudged] = rows[lane]
                unjudged += 1
                continue
            action, changed = row_of(job.results, rows[lane], m), False
            chosen = row_of(job.candidates, int(choices[lane]), m)
            for j in range(m):
                changed, action[j] = changed | (action[j] != chosen[j]), chosen[j]
            ints(job.codes)[rows[lane]] |= changed
    return unjudged
