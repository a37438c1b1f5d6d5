"""Choose among controls that all lose value, by holding each for longer than a step.

Interpolation flattens a valley that lies within one cell. Heading straight at a wall, the table
counts on a turn either way, yet over one step no turn looks better than none.
"""

from math import inf
from typing import Any

from safefilter._native.lanes import any_lane, lane_numbers, maximum, spread, store, where
from safefilter._native.pointers import doubles, inlined, ints, kernel
from safefilter._runtime.kernels.layout import SUM_OF_VALUES, VALUE
from safefilter._runtime.kernels.options import (
    option_entry,
    option_pair,
    option_register,
    squared_distance,
)
from safefilter._runtime.kernels.prediction import predict, verdicts

_FAR_VALUE = SUM_OF_VALUES  # whose register is free once the best option is known


@inlined
def _look_further(job: Any, first: int, rows: int, spare: int, bars: Any) -> None:
    """Predict the options whose values reach `bars`."""
    pair_rows, controls, values = ints(job.pair_rows), ints(job.pair_controls), verdicts(job, VALUE)
    options, end = job.candidate_count + 1, spare
    for lane in range(rows):
        for k in range(options):
            pair = option_pair(job, first, lane, k)
            pair_rows[end], controls[end] = pair_rows[pair], controls[pair]
            end += values[pair] >= bars[lane]
    dt, job.dt = job.dt, job.foresight
    predict(job, spare, end)
    job.dt, end = dt, spare
    for lane in range(rows):
        for k in range(options):
            option_register(job, k, _FAR_VALUE)[lane] = values[end]
            end += values[option_pair(job, first, lane, k)] >= bars[lane]


@kernel
def far_sighted_option(job: Any, first: int, rows: int, spare: int, best: Any, now: Any) -> Any:
    """Only options that lose at most twice what `best` does from the value `now` are tried."""
    options, rivals = job.candidate_count + 1, spread(0.0)
    value = option_entry(job, options, VALUE)
    loss = now - value
    losing = (lane_numbers() < rows) & (value <= job.margin) & (loss > job.tie) & (loss < inf)
    bar = where(losing, value - loss, inf)
    for k in range(options):
        rivals = where(option_entry(job, k, VALUE) >= bar, rivals + 1, rivals)
    if not (job.foresight > job.dt and any_lane(losing & (rivals > 1))):
        return best
    bar = where(rivals > 1, bar, inf)
    store(doubles(job.outputs), 0, bar)
    _look_further(job, first, rows, spare, doubles(job.outputs))

    needed, least = spread(-inf), spread(inf)
    for k in range(options):
        tried = option_entry(job, k, VALUE) >= bar
        needed = maximum(where(tried, option_entry(job, k, _FAR_VALUE) - job.tie, -inf), needed)
    for k in range(options):
        tried, change = option_entry(job, k, VALUE) >= bar, squared_distance(job, k, options)
        wins = tried & (option_entry(job, k, _FAR_VALUE) >= needed) & (change < least)
        best, least = where(wins, k, best), where(wins, change, least)
    return best
