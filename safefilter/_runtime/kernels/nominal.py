"""Bring the nominal actions into the control set."""

from math import sqrt
from typing import Any

from safefilter._native import LANES
from safefilter._native.lanes import any_lane, load, spread, store, where
from safefilter._native.pointers import doubles, inlined, ints, kernel, record_reader
from safefilter._runtime.kernels import layout
from safefilter._runtime.kernels.rows import row_of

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
        change = (control[j] - other[j]) * doubles(job.scales)[j]
        total += change * change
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


@inlined
def _copied_if_in_box(job: Any, first: int) -> bool:
    """A vector of rows at once."""
    m, in_box = job.control_count, spread(1.0)
    nominals, actions = row_of(job.controls, first, m), row_of(job.results, first, m)
    for at in range(0, m * LANES, LANES):
        given = load(nominals, at)
        low, high = load(doubles(job.lowest), at), load(doubles(job.highest), at)
        in_box = where((given >= low) & (given <= high), in_box, 0.0)
        store(actions, at, given)
    return not any_lane(in_box < 1)


@kernel
def accept_nominals(job: Any, start: int, end: int) -> None:
    """After `look_up`: write the rows' actions, and raise the codes of those that had to change."""
    is_box, codes = job.mixable != 0 and job.factor_count == 0, ints(job.codes)
    for first in range(start, end, LANES):
        if is_box and first + LANES <= end and _copied_if_in_box(job, first):
            continue
        for row in range(first, min(first + LANES, end)):
            status, clear = _accept_nominal(job, row), codes[row] & layout.CLEAR
            codes[row] = max(codes[row] - clear, 2 * status) + (status != layout.SAFE) + clear
