"""How fast a problem changes with time, and so how many steps and slices its solve needs.

These are sampled estimates, at states and inputs scattered over the grid.
"""

import math

import numpy as np

from safefilter._problem.candidates import scattered
from safefilter._problem.expressions.expression import TIME, Expr, evaluate
from safefilter._problem.problem import Problem

_PROBES, _TIMES = 128, 1024
_SET_CELLS = 1.0  # by which a set may move in one step
_RATE_ERROR = 0.25  # in cells: what reading the dynamics once a step may add up to
_FINEST = 8  # samples in a step, to judge it by
_MOST_STEPS = 1 << 14
_FLATTEST = 0.25  # of a level's typical slope
_SLICES = (21, 257, 128 << 20)  # by default: the fewest, the most, and the bytes to stay within


def set_speed(problem: Problem) -> float:
    """How fast the unsafe set or the goal moves, in cells per second."""
    levels = [root for root in (problem.unsafe, problem.goal) if root and TIME in root.variables]
    return max((_speed_of(problem, level) for level in levels), default=0.0)


def _speed_of(problem: Problem, level: Expr) -> float:
    """A level's change in time over its change in a cell. A jump in time is not a speed."""
    times, values = np.linspace(0, float(problem.horizon), _TIMES + 1), _probes(problem, _PROBES)

    def at(**moved: np.ndarray) -> np.ndarray:
        (found,) = evaluate([level], values | moved | {TIME: times})
        return np.nan_to_num(np.broadcast_to(found, (_PROBES, len(times))), posinf=0, neginf=0)

    here = at()
    axes = [axis for axis in problem.axes if axis.name in level.variables]
    rises = [at(**{a.name: values[a.name] + a.spacing / 16}) - here for a in axes]
    slopes = 16 * np.sqrt(sum(rise**2 for rise in rises))[:, 1:-1]
    if not slopes.any():
        return 0.0
    changes = np.abs(np.diff(here)) / times[1]
    least = _FLATTEST * np.median(slopes[slopes > 0])
    speeds = np.minimum(changes[:, 1:], changes[:, :-1]) / np.maximum(slopes, least)
    return float(speeds[slopes > 0].max(initial=0))


def _probes(problem: Problem, count: int) -> dict[str, np.ndarray]:
    items = problem.axes + problem.controls.inputs + problem.disturbances.inputs
    unit = scattered(count, len(items))
    return {x.name: x.low + (x.high - x.low) * unit[:, [k]] for k, x in enumerate(items)}


def steps_needed(problem: Problem, by_cfl: float) -> float:
    """`by_cfl`, or more if a set would jump over cells, or the dynamics change within a step."""
    if not problem.timed:
        return by_cfl
    steps = max(by_cfl, float(problem.horizon) * set_speed(problem) / _SET_CELLS, 1)
    while steps < _MOST_STEPS and _rate_error(problem, math.ceil(steps)) > _RATE_ERROR:
        steps *= 1.5
    return steps


def _rate_error(problem: Problem, steps: int) -> float:
    """The cells by which the midpoint rule misplaces a state, with all else held still."""
    dt, values, worst = float(problem.horizon) / steps, _probes(problem, _PROBES // 4), 0.0
    # Uneven samples, so that no period fits them all.
    within = (np.arange(_FINEST) + scattered(steps * _FINEST, 1).reshape(steps, -1)) / _FINEST
    times = dt * (np.arange(steps)[:, None] + np.c_[np.full(steps, 0.5), within])
    for axis, rate in zip(problem.axes, problem.dynamics, strict=True):
        if TIME in rate.variables:
            found = evaluate([rate], values | {TIME: times.ravel()})[0].reshape(-1, *times.shape)
            errors = np.nan_to_num(found[..., 0] - found[..., 1:].mean(axis=-1), posinf=0, neginf=0)
            worst = max(worst, float(np.abs(errors.cumsum(axis=1)).max()) * dt / axis.spacing)
    return worst


def slices_wanted(nodes: int, steps: float = math.inf) -> int:
    """One for each step if there is room, since queries interpolate between them."""
    fewest, most, budget = _SLICES
    room = min(max(budget // (4 * nodes), 3), most)
    if steps == math.inf:
        return room
    between = max(math.ceil(steps / (room - 1)), 1)
    return max(math.ceil(steps / between) + 1, min(fewest, room))
