"""Ends that last: held controls under which every state comes to rest, or goes round a loop.

They are looked for once, from sampled states. A search checks each again on the rows that it has.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from safefilter._filter.simulator import Simulator
from safefilter._joint.constraints import Constraint
from safefilter._problem.edges import difference
from safefilter._problem.problem import Problem
from safefilter._runtime.scales import typical_speed
from safefilter._table.boundary import grid_corners, random_states
from safefilter._table.table import Table

_SAMPLES, _TRIALS, _SAFEST = 8, 1024, 64
_PATIENCE = 1024  # cells that a typical state could cross while an end settles, or in one loop
_RUNAWAY = 16 * _PATIENCE  # cells from the grid. Further out, each step would take ever longer
_STRIDE = 16  # cells that it crosses between looks
_EXACT = 2e-3  # cells by which a state may miss its return
_WAIT = 4  # times as long as the samples took to come to rest
_MOST_ENDS = 5


class End(NamedTuple):
    """Hold `control`. After `settle` seconds, the motion repeats itself every `period`.

    At rest any period would do. It is then a very long one, so that no creep passes for rest.
    """

    control: tuple[float, ...]
    settle: float
    period: float
    rests: bool


def lasting_ends(constraints: Sequence[Constraint], held: np.ndarray) -> list[End]:
    """Those of the controls `held` that last for every constraint, the quickest to check first."""
    ends = []
    for control in held:
        cycles = []
        for each in constraints:
            table, own = each.guard.table, tuple(control[each.controls])
            if not ((cycle := _cycle(table.problem, own)) and _is_usable(table, own, sum(cycle))):
                break
            cycles.append(cycle)
        else:
            settle, period = np.max(cycles, axis=0).tolist()
            turns = np.array([period / own for _, own in cycles if own])
            if np.allclose(turns, turns.round(), rtol=1e-4):
                ends.append((settle + period, tuple(control.tolist()), settle, period))
    patience = _PATIENCE / min(typical_speed(each.guard.table.problem) for each in constraints)
    return [
        # The samples may have missed the slowest states, and to wait at rest costs nothing.
        End(control, settle, period, False)
        if period
        else End(control, _WAIT * settle, patience, True)
        for _, control, settle, period in sorted(ends)[:_MOST_ENDS]
    ]


def _is_usable(table: Table, control: tuple[float, ...], seconds: float) -> bool:
    """Whether an end is clear from most of the safest states, which is where plans lead.

    To aim for a loop that barely fits, as on a narrow road, would take all the room.
    """
    states = random_states(table.problem, np.random.default_rng(0), _TRIALS)
    safest = states[np.argsort(-table.value(states))[:_SAFEST]]
    return _HeldMotion(table.problem, control).share_clear(safest, seconds) > 0.5


@functools.lru_cache(256)
def _cycle(problem: Problem, control: tuple[float, ...]) -> tuple[float, float] | None:
    """The seconds to settle and the period, which is 0 at rest. None if there is no such end."""
    if problem.disturbances.low.any() or problem.disturbances.high.any():
        return None
    motion, rng = _HeldMotion(problem, control), np.random.default_rng(0)
    inner, (low, high) = random_states(problem, rng, _SAMPLES), grid_corners(problem)
    # The grid's corners take longest to settle.
    starts = np.vstack([inner, np.where(inner > (low + high) / 2, high, low), low, high])
    settled = motion.after(starts, _PATIENCE * motion.tick)
    if (period := motion.period(settled)) is None:
        return None
    settle = 0.0
    # A loop that is reached only after several rounds, as in a skid, is too far off to aim for.
    while settle <= (period or _PATIENCE * motion.tick):
        if motion.miss(motion.after(starts, period) if period else settled, starts) < _EXACT:
            return settle, period
        wait = max(motion.tick, settle / 8)
        starts, settle = motion.after(starts, wait), settle + wait
    return None


class _HeldMotion:
    """A problem's motion under one control. `tick` is the time in which it crosses about a cell."""

    def __init__(self, problem: Problem, control: tuple[float, ...]) -> None:
        self._problem, self._simulator = problem, Simulator(problem)
        self._inputs = control, problem.disturbances.low
        self._spacings = np.array([axis.spacing for axis in problem.axes])
        self._centre = np.mean(grid_corners(problem), axis=0)
        self.tick = 1 / typical_speed(problem)

    def after(self, states: np.ndarray, seconds: float) -> np.ndarray:
        """All NaN once any state has run away."""
        for _ in range(parts := math.ceil(seconds / (_STRIDE * self.tick))):
            if not self.miss(states, self._centre) < _RUNAWAY:
                return np.full_like(states, np.nan)
            states = self._simulator.step(states, *self._inputs, seconds / parts)[0]
        return states

    def miss(self, states: np.ndarray, others: np.ndarray) -> float:
        """In cells, the furthest that any state is from its counterpart."""
        return float(np.abs(difference(self._problem, states, others) / self._spacings).max())

    def share_clear(self, states: np.ndarray, seconds: float) -> float:
        clear = np.ones(len(states), bool)
        for _ in range(math.ceil(seconds / (_STRIDE * self.tick))):
            states, lowest = self._simulator.step(states, *self._inputs, _STRIDE * self.tick)
            clear &= lowest > 0
        return float(clear.mean())

    def period(self, start: np.ndarray) -> float | None:
        """The first time at which all the states are back, found among the near misses."""
        path = [start, self.after(start, self.tick)]
        misses = [0.0, self.miss(path[1], start)]
        if not misses[1] >= _EXACT / _PATIENCE:
            return 0.0 if np.isfinite(misses[1]) else None
        for count in range(2, _PATIENCE):
            path = [*path[-2:], self.after(path[-1], self.tick)]
            misses.append(self.miss(path[-1], start))
            if misses[-3] > misses[-2] <= misses[-1] and misses[-2] < self.miss(*path[-2:]):
                seconds = self._closest(path[0], start)
                if self.miss(self.after(path[0], seconds), start) < _EXACT / 2:
                    return (count - 2) * self.tick + seconds
        return None

    def _closest(self, states: np.ndarray, target: np.ndarray) -> float:
        """When within two ticks the states pass closest to `target`, by ternary search."""
        low, high = 0.0, 2 * self.tick
        for _ in range(40):
            times = (2 * low + high) / 3, (low + 2 * high) / 3
            early, late = (self.miss(self.after(states, time), target) for time in times)
            low, high = (low, times[1]) if early < late else (times[0], high)
        return high
