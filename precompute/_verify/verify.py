"""Trying to break a table by simulation."""

import math
import os
import warnings
from collections.abc import Callable

import numpy as np
from tqdm import tqdm

from safefilter._errors import SafeFilterWarning, at_least
from safefilter._filter.filter import SafetyFilter
from safefilter._filter.margin import default_margin
from safefilter._table.boundary import random_states, sample_level
from safefilter._table.table import Table, as_table
from safefilter.precompute._verify.adversary import ACTIONS, DISTURBANCES
from safefilter.precompute._verify.full_grid import compare, solve_full_grid
from safefilter.precompute._verify.report import Verification, Violation
from safefilter.precompute._verify.rollouts import Rollouts, roll_out
from safefilter.precompute._verify.timing import timing

_SAMPLES = 200_000
# Multiples of the margin that are tried after it held, and after it did not.
_SMALLER = (0.5, 0.25, 0.0)
_LARGER = (2.0, 4.0, 8.0)
_RETRY_SHARE = 0.1
_LEAST_RETRIES = 120
_STARTS_PER_ROLLOUT = 3  # spares, for those that leave the grid at once


def verify(
    table: Table | str | os.PathLike[str],
    *,
    rollouts: int = 10_000,
    dt: float | None = None,
    duration: float | None = None,
    margin: float | None = None,
    mode: str = "switch",
    full_grid: bool | Table | str | os.PathLike[str] = False,
    seed: int = 0,
    progress: bool = False,
) -> Verification:
    """Drive a filtered system at the unsafe set from starts just on the safe side of the margin.

    `dt`, `margin` and `mode` are the filter's: pass those that you will use. With no `margin`, the
    table must hold with just what the grid and the step call for. `duration` defaults to the
    horizon of a table that has not converged, and to longer for one that has.
    `full_grid=True` also compares with the finest affordable full grid; or pass such a table.
    """
    table = as_table(table)
    full_grid = full_grid if isinstance(full_grid, bool) else as_table(full_grid)
    rollouts, seed = at_least("rollouts", rollouts, 1), at_least("seed", seed, 0)
    dt, duration = timing(table, dt, duration)
    rng = np.random.default_rng(seed)

    def guard_with(margin: float | None) -> SafetyFilter:
        return SafetyFilter(
            table, dt, margin=margin, mode=mode, off_grid="ignore", finite_horizon=True
        )

    guard = guard_with(_unraised_margin(table, dt) if margin is None else margin)
    default = default_margin(table, dt).value if margin is None else guard.margin
    raised = default if default > guard.margin else None
    to_go = None if table.converged else duration
    scattered = random_states(table.problem, rng, _SAMPLES)
    suspects, comparison = scattered[table.problem.level(scattered) <= 0], None
    if full_grid:
        full = full_grid if isinstance(full_grid, Table) else solve_full_grid(table, progress)
        comparison, disputed = compare(table, full, rng)
        suspects = rng.permutation(np.concatenate([suspects, disputed]))

    def attempt(guard: SafetyFilter, count: int, advance: Callable[[float], object]) -> Rollouts:
        starts = _starts(guard, count, suspects, scattered, rng, to_go)
        return roll_out(guard, starts, count, duration, rng, advance)

    def tally(margin: float, paths: Rollouts) -> tuple[float, int, int]:
        return margin, len(paths.starts), int(paths.violated.sum())

    retries = min(rollouts, max(round(_RETRY_SHARE * rollouts), _LEAST_RETRIES))
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    total = rollouts + (len(_SMALLER) + (raised is not None)) * retries + 1
    with tqdm(
        desc="Verifying", total=total, bar_format=layout, disable=not progress, leave=False
    ) as bar:
        paths = attempt(guard, rollouts, lambda share: bar.update(share * rollouts))
        margins, broken = [tally(guard.margin, paths)], paths.violated.any()

        def retry(margin: float, count: int) -> bool:
            with warnings.catch_warnings(action="ignore", category=SafeFilterWarning):
                other = guard_with(margin)  # not a margin that the user chose
            retried = attempt(other, count, lambda share: bar.update(share * retries))
            margins.append(tally(margin, retried))
            return bool(retried.violated.any())

        factors = (_LARGER if broken else _SMALLER) if guard.margin and len(paths.starts) else ()
        for factor in factors:
            if retry(factor * guard.margin, retries) != broken:
                break
        if raised is not None:
            retry(raised, rollouts if broken else retries)

    return Verification(
        states=table.problem.states,
        rollouts=len(paths.starts),
        dt=dt,
        duration=duration,
        margin=guard.margin,
        raised_margin=raised,
        violations=_violations(table, paths, to_go),
        left_grid=int(paths.left_grid.sum()),
        exits=_exits(table, paths),
        left_at_once=paths.left_at_once,
        mean_seconds=float(paths.seconds.sum()) / max(len(paths.starts), 1),
        overridden=int(np.count_nonzero(paths.overrides)),
        override_rate=float(
            paths.overrides.sum() / max(np.ceil(paths.seconds / dt - 1e-9).sum(), 1)
        ),
        clearance=float(paths.lowest_levels.min(initial=np.inf)),
        margins=tuple(margins),
        tube_volume=tube_volume(table),
        full_grid=comparison,
    )


def tube_volume(table: Table) -> float:
    """The tube's share of the grid, sampled, with a standard error of at most 0.12% of the grid."""
    states = random_states(table.problem, np.random.default_rng(0), _SAMPLES)
    return float(np.mean(table.value(states) <= 0))


def _unraised_margin(table: Table, dt: float) -> float:
    """The filter's default, without the rise by which it would hide an optimistic table."""
    found = default_margin(table, dt)
    return min(
        found.value, found.estimate, found.highest_failure / 2 if found.overstated else np.inf
    )


def _starts(
    guard: SafetyFilter,
    count: int,
    suspects: np.ndarray,
    scattered: np.ndarray,
    rng: np.random.Generator,
    to_go: float | None,
) -> np.ndarray:
    """States that the table puts above the margin: suspects, then states just above it.

    Suspects are those known to be unsafe on other grounds, however far from the boundary. Where the
    value is above the margin everywhere there is no boundary, and the lowest states stand in.
    """
    table = guard.table
    starts = suspects[table.value(suspects, to_go) > guard.margin][: math.ceil(count / 4)]
    others = _STARTS_PER_ROLLOUT * count - len(starts)
    values = table.value(scattered, to_go)
    above = np.flatnonzero(values > guard.margin)
    if len(above) in (0, len(values)):
        rest = scattered[above[np.argsort(values[above])][:others]]
    else:
        rest = sample_level(table, guard.margin, others, rng, to_go)
    return np.concatenate([starts, rest])


def _exits(table: Table, paths: Rollouts) -> dict[str, int]:
    columns = zip(table.problem.axes, paths.ends[paths.left_grid].T, strict=True)
    counts = {axis.name: int(np.sum((x < axis.low) | (x > axis.high))) for axis, x in columns}
    return {name: count for name, count in counts.items() if count}


def _violations(table: Table, paths: Rollouts, to_go: float | None) -> tuple[Violation, ...]:
    rows = np.flatnonzero(paths.violated)
    disturbed = len(table.problem.disturbances) > 0
    found = [
        Violation(
            start=paths.starts[row],
            value=float(value),
            time=float(paths.seconds[row]),
            state=paths.ends[row],
            actions=ACTIONS[paths.action_kinds[row]],
            disturbances=DISTURBANCES[paths.disturbance_kinds[row]] if disturbed else "none",
        )
        for row, value in zip(rows, table.value(paths.starts[rows], to_go), strict=True)
    ]
    return tuple(sorted(found, key=lambda violation: -violation.value))
