"""Choose among the options of a group of rows, with a row in each lane.

Option 0 is a row's nominal action, the candidates follow, and the last is a copy of the best. Each
has a register for each entry of its verdict, and then one for each control.
"""

from math import inf
from typing import Any

from numpy import int64

from safefilter._native import LANES
from safefilter._native.lanes import load, maximum, minimum, spread, store, where
from safefilter._native.pointers import doubles, inlined, kernel, shifted
from safefilter._runtime.kernels.layout import (
    FIRST_TRIAL,
    SUM_OF_VALUES,
    VALUE,
    VERDICT_SIZE,
    WITHIN_GRID,
)


@inlined
def option_register(job: Any, option: int, entry: int) -> Any:
    size = VERDICT_SIZE + job.control_count
    return shifted(doubles(job.options), (option * size + entry) * LANES)


@inlined
def option_entry(job: Any, option: int, entry: int) -> Any:
    return load(option_register(job, option, entry), 0)


@inlined
def option_pair(job: Any, first: int, lane: int, option: int) -> int:
    """A row's trials lie together, since lanes that need like substeps waste the least time."""
    return FIRST_TRIAL + lane * job.candidate_count + option - 1 if option else first + lane


@inlined
def squared_distance(job: Any, option: int, other: int) -> Any:
    """With each control scaled by its range."""
    total = spread(0.0)
    for j in range(job.control_count):
        change = option_entry(job, option, VERDICT_SIZE + j) - option_entry(
            job, other, VERDICT_SIZE + j
        )
        change = change * doubles(job.scales)[j]
        total = total + change * change
    return total


@inlined
def _verdict(job: Any, option: int) -> Any:
    registers = option_register(job, option, int64(0))
    value, sums = load(registers, VALUE * LANES), load(registers, SUM_OF_VALUES * LANES)
    return value, sums, load(registers, WITHIN_GRID * LANES)


@kernel
def best_option(job: Any, off_grid: Any) -> Any:
    """The option with the highest value.

    Ties go by the other subsystems, then to the nearest to the nominal. The guarantee ends at the
    grid's edge, so among the controls that pass, staying on the grid or getting back to it counts
    for more than the value.
    """
    options = job.candidate_count + 1
    inmost = needed = total = spread(-inf)
    for k in range(options):
        value, _, within = _verdict(job, k)
        inmost = maximum(where(value > job.margin, within, -inf), inmost)
    for k in range(options):
        value, _, within = _verdict(job, k)
        needed = maximum(where(within >= inmost, value - job.tie, -inf), needed)
    # Off the grid, any value above the margin means as little as another.
    needed = where(off_grid > 0, minimum(needed, job.margin), needed)
    for k in range(options):
        value, sums, within = _verdict(job, k)
        total = maximum(where((within >= inmost) & (value >= needed), sums - job.tie, -inf), total)
    best, least = spread(0.0), spread(inf)
    for k in range(options):
        (value, sums, within), change = _verdict(job, k), squared_distance(job, k, int64(0))
        wins = (within >= inmost) & (value >= needed) & (sums >= total) & (change < least)
        best, least = where(wins, k, best), where(wins, change, least)
        source, leader = option_register(job, k, int64(0)), option_register(job, options, int64(0))
        for at in range(0, (VERDICT_SIZE + job.control_count) * LANES, LANES):
            store(leader, at, where(wins, load(source, at), load(leader, at)))
    return best
