"""Backup plans that suit all of a set of states, where its members would choose different ones.

Heading for an obstacle, a state on the left has a plan to the left, and one on the right a plan to
the right. If no measurement can tell them apart, that is not enough: one side must do for both.
The table's value has a valley there, since it is the better of the two sides' values.
"""

import numpy as np

from safefilter._filter.filter import SafetyFilter
from safefilter._filter.rule import plan_timing
from safefilter._wrappers.uncertainty import Uncertainty

_VALLEY = 0.25  # the least share by which the value must fall less one way than it rises the other


class SharedPlans:
    """A set is `(P, n)` states, of which the first is its centre."""

    def __init__(self, guard: SafetyFilter, uncertainty: Uncertainty) -> None:
        self._guard, self._uncertainty = guard, uncertainty
        self._plan_dt, self._steps = plan_timing(guard.table, guard.dt)

    def are_split(self, sets: np.ndarray) -> np.ndarray:
        """Whether each set lies across a valley, and so near the tube that the side matters.

        On the wrong side, one choice's value falls by about as much as it rises on the right one.
        """
        values = self._uncertainty.values(self._guard.table, sets)
        centre = values[:, 0]
        rise, fall = values.max(axis=1) - centre, centre - values.min(axis=1)
        return (fall < (1 - _VALLEY) * rise) & (centre - rise < self._guard.margin)

    def exists(self, points: np.ndarray, first: np.ndarray, held: np.ndarray) -> bool:
        """Whether after a step of `first` the set is not split, or one of `held` gets it clear."""
        known, table = self._uncertainty, self._guard.table
        sets, _ = known.worst_step(table, points[None], first[None], known.dt)
        if not self.are_split(sets)[0]:
            return True
        sets = closest = np.repeat(sets, len(held), axis=0)
        least = np.full(len(held), np.inf)
        for step in range(1, self._steps + 1):
            sets, lowest = known.worst_step(table, sets, held, self._plan_dt)
            closest = np.where((lowest.min(axis=1) < least)[:, None, None], sets, closest)
            least = np.minimum(least, lowest.min(axis=1))
            ended = (least > 0) & (~self.are_split(sets) | (step == self._steps))
            # To be covered where it passes closest is to keep the filter's own clearance.
            for states in np.concatenate([closest, sets], axis=1)[ended]:
                if all(map(self._guard.covers, known.into_grid(states))):
                    return True
            if not (going := (least > 0) & ~ended).any():
                break
            sets, closest, least, held = sets[going], closest[going], least[going], held[going]
        return False
