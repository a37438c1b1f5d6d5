"""Choose among controls that all lose value, by holding each for longer than a step.

Interpolation flattens a valley that lies within one cell. Heading straight at a wall, the table
counts on a turn either way, yet over one step no turn looks better than none.
"""

from math import inf
from typing import Any

from safefilter._native.pointers import doubles, ints, kernel
from safefilter._runtime.kernels.judgement import control_of, distance, predict, verdict_on
from safefilter._runtime.kernels.layout import VALUE


@kernel
def far_sighted_pair(job: Any, first: int, best: int) -> int:
    """Of the pairs from `first`, only those that lose at most twice what `best` does are tried."""
    row, value = ints(job.pair_rows)[first], verdict_on(job, best)[VALUE]
    loss = doubles(job.values)[row] - value
    if not (job.foresight > job.dt and value <= job.margin and job.tie < loss < inf):
        return best
    last, start = first + job.candidate_count + 1, job.pair_capacity
    end = start
    for pair in range(first, last):
        if verdict_on(job, pair)[VALUE] >= value - loss:
            ints(job.pair_rows)[end] = row
            ints(job.pair_controls)[end] = ints(job.pair_controls)[pair]
            end += 1
    if end == start + 1:
        return best
    dt, job.dt = job.dt, job.foresight
    predict(job, start, end)
    job.dt = dt

    needed = -inf
    for far in range(start, end):
        needed = max(needed, verdict_on(job, far)[VALUE] - job.tie)
    chosen, least, far = best, inf, start
    for pair in range(first, last):
        if verdict_on(job, pair)[VALUE] >= value - loss:
            change = distance(job, control_of(job, pair), control_of(job, best))
            if verdict_on(job, far)[VALUE] >= needed and change < least:
                chosen, least = pair, change
            far += 1
    return chosen
