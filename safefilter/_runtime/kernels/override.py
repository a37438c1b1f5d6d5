"""Replace the actions that failed with the optimal safe control."""

from math import inf
from typing import Any

from numpy import int64

from safefilter._native import LANES
from safefilter._native.lanes import load, load_strided, store, where
from safefilter._native.pointers import doubles, inlined, ints, kernel, record_reader, shifted
from safefilter._runtime.kernels import layout
from safefilter._runtime.kernels.foresight import far_sighted_option
from safefilter._runtime.kernels.layout import ACTIVE, FIRST_TRIAL, VALUE, VERDICT_SIZE
from safefilter._runtime.kernels.nearest import take_nearest
from safefilter._runtime.kernels.options import best_option, option_pair, option_register
from safefilter._runtime.kernels.prediction import control_of, predict, queue, verdicts

part_at = record_reader(layout.PART)


@inlined
def _passes_in_part(job: Any, own: int, best: int, spare: int) -> bool:
    """Try the best control only where the active subsystem has a say, and the nominal elsewhere."""
    if not job.mixable or job.control_count == 1:
        return False
    holds = ints(part_at(job.parts, int(verdicts(job, ACTIVE)[best])).holds)
    nominal, changed, kept = control_of(job, own), False, False
    for j in range(job.control_count):
        if nominal[j] != control_of(job, best)[j]:
            changed, kept = changed or holds[j] != 0, kept or holds[j] == 0
        if holds[j]:
            nominal[j] = control_of(job, best)[j]
    if not (changed and kept):
        return False
    row = ints(job.pair_rows)[own]
    queue(job, spare, row, job.results, row)
    predict(job, spare, spare + 1)
    return verdicts(job, VALUE)[spare] > job.margin


@inlined
def _apply(job: Any, own: int, best: int, spare: int) -> None:
    """The control of the pair `own` is its row's action. Pairs from `spare` on are free."""
    row = ints(job.pair_rows)[own]
    status, changed = ints(job.codes)[row] >> 1, ints(job.codes)[row] & 1
    if not verdicts(job, VALUE)[best] > 0:
        status = max(status, layout.AT_RISK)
    if best != own:
        changed = 1
        gently = status == layout.OVERRIDDEN and (
            take_nearest(job, own, spare) if job.nearest else _passes_in_part(job, own, best, spare)
        )
        if not gently:
            for j in range(job.control_count):
                control_of(job, own)[j] = control_of(job, best)[j]
    elif status == layout.OVERRIDDEN:  # the nominal action is itself the optimal one
        status = layout.CLIPPED if changed else layout.SAFE
    ints(job.codes)[row] = 2 * status + changed


@inlined
def _override_group(job: Any, first: int, rows: int) -> None:
    """The rows of some pairs from `first`, which hold the verdicts on their own actions."""
    listed, candidates = shifted(ints(job.pair_rows), first), job.candidate_count
    spare = FIRST_TRIAL + candidates * rows
    values, off_grid = doubles(job.outputs), shifted(doubles(job.outputs), LANES)
    nominal = option_register(job, int64(0), int64(VERDICT_SIZE))
    for lane in range(rows):
        for k in range(candidates):
            queue(job, FIRST_TRIAL + lane * candidates + k, listed[lane], job.candidates, k)
        values[lane] = doubles(job.values)[listed[lane]]
        off_grid[lane] = ints(job.codes)[listed[lane]] >= 2 * layout.OFF_GRID
        for j in range(job.control_count):
            nominal[j * LANES + lane] = control_of(job, first + lane)[j]
    predict(job, int64(FIRST_TRIAL), spare)
    for entry in range(VERDICT_SIZE):
        store(option_register(job, int64(0), entry), 0, load(verdicts(job, entry), first))
        for k in range(candidates):
            trials = shifted(verdicts(job, entry), FIRST_TRIAL + k)
            store(option_register(job, k + 1, entry), 0, load_strided(trials, candidates))

    best = best_option(job, load(off_grid, 0))
    now = where(load(off_grid, 0) > 0, inf, load(values, 0))  # off the grid, a loss says nothing
    store(doubles(job.outputs), 0, far_sighted_option(job, first, rows, spare, best, now))
    for lane in range(rows):
        best_pair = option_pair(job, first, lane, int(doubles(job.outputs)[lane]))
        _apply(job, first + lane, best_pair, spare)


@kernel
def override(job: Any, failed: int, unjudged: int) -> None:
    """Give each failed or unjudged row the best of its action and the candidates."""
    for k in range(unjudged):
        row = ints(job.unjudged)[k]
        queue(job, failed + k, row, job.results, row)
    predict(job, failed, failed + unjudged)
    for first in range(0, failed + unjudged, LANES):
        _override_group(job, first, min(LANES, failed + unjudged - first))
