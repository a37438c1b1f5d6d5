"""Batches of filtered rollouts, integrated with NumPy and none of the filter's own prediction."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from safefilter._filter.filter import SafetyFilter
from safefilter._problem.problem import Problem
from safefilter._table.boundary import random_states
from safefilter.precompute._verify.adversary import Adversary

_LEAST_SUBSTEPS = 4
_MOST_SUBSTEPS = 200
# A path that leaves the grid within this share of the duration, and these steps, tests nothing.
_AT_ONCE_SHARE = 0.1
_AT_ONCE_STEPS = 10


@dataclass(frozen=True)
class Rollouts:
    """How each rollout went. One ends at its first violation, or on leaving the grid."""

    left_at_once: float  # the share of all starts; the arrays leave these out
    starts: np.ndarray
    ends: np.ndarray
    seconds: np.ndarray
    lowest_levels: np.ndarray  # of the unsafe set's level function, while on the grid
    left_grid: np.ndarray
    overrides: np.ndarray
    action_kinds: np.ndarray
    disturbance_kinds: np.ndarray

    @property
    def violated(self) -> np.ndarray:
        return self.lowest_levels <= 0


def cells_per_second(problem: Problem) -> np.ndarray:
    """`(N, n)` speeds along each axis, at random states under random inputs."""
    rng, count = np.random.default_rng(0), 4096
    rates = problem.derivative(
        random_states(problem, rng, count),
        problem.controls.sample(rng, count),
        problem.disturbances.sample(rng, count),
    )
    return np.abs(np.nan_to_num(rates, posinf=0, neginf=0)) / [a.spacing for a in problem.axes]


def runge_kutta_step(
    problem: Problem, states: np.ndarray, controls: np.ndarray, disturbances: np.ndarray, h: float
) -> np.ndarray:
    k1 = problem.derivative(states, controls, disturbances)
    k2 = problem.derivative(states + h / 2 * k1, controls, disturbances)
    k3 = problem.derivative(states + h / 2 * k2, controls, disturbances)
    k4 = problem.derivative(states + h * k3, controls, disturbances)
    return problem.wrap(states + h / 6 * (k1 + 2 * (k2 + k3) + k4))


def roll_out(
    guard: SafetyFilter,
    starts: np.ndarray,
    wanted: int,
    duration: float,
    rng: np.random.Generator,
    advance: Callable[[float], object],
) -> Rollouts:
    """Run an adversary against `guard`. `advance` hears of each step's share of the work.

    All the starts set off. The first `wanted` that do not leave the grid at once are run to the
    end, and returned with any others that have violated by then.
    """
    table, problem, count = guard.table, guard.table.problem, len(starts)
    adversary = Adversary(guard, count, rng)
    # No substep crosses more than a cell, which also keeps stiff dynamics stable.
    cells = guard.dt * cells_per_second(problem).max()
    substeps = min(max(math.ceil(cells), _LEAST_SUBSTEPS), _MOST_SUBSTEPS)
    steps = max(math.ceil(duration / guard.dt - 1e-9), 1)
    trial_steps = min(math.ceil(_AT_ONCE_SHARE * steps), _AT_ONCE_STEPS)

    ends, seconds, overrides = starts.copy(), np.zeros(count), np.zeros(count, dtype=int)
    lowest, left = np.array(problem.level(starts), dtype=float), np.zeros(count, dtype=bool)
    kept, at_once = np.ones(count, dtype=bool), 0.0

    def take_step(rows: np.ndarray, now: float) -> None:
        states, to_go = ends[rows], None if table.converged else duration - now
        result = guard(states, adversary.actions(rows, states, to_go), to_go)
        overrides[rows] += result.intervened
        controls = np.asarray(result.action, dtype=float)
        disturbances = adversary.disturbances(rows, states, controls, to_go)

        h = min(guard.dt, duration - now) / substeps
        for substep in range(1, substeps + 1):
            states = runge_kutta_step(problem, states, controls, disturbances, h)
            on_grid = problem.on_grid(states)
            levels = np.where(on_grid, problem.level(states), np.inf)
            lowest[rows] = np.minimum(lowest[rows], levels)
            running = on_grid & (levels > 0)
            if substep == substeps or not running.all():
                ends[rows], seconds[rows], left[rows] = states, now + substep * h, ~on_grid
                rows, states = rows[running], states[running]
                controls, disturbances = controls[running], disturbances[running]

    for step in range(steps):
        if len(rows := np.flatnonzero(kept & ~left & (lowest > 0))):
            take_step(rows, step * guard.dt)
        if step + 1 == trial_steps:
            at_once = float(left.sum()) / max(count, 1)
            kept = (~left & (np.cumsum(~left) <= wanted)) | (lowest <= 0)
        advance(1 / steps)
    kinds = adversary.action_kinds, adversary.disturbance_kinds
    columns = starts, ends, seconds, lowest, left, overrides, *kinds
    return Rollouts(at_once, *(column[kept] for column in columns))
