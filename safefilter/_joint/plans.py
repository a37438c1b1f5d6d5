"""What a joint search tries: its plans, their length, and the ends that they may have."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from safefilter._filter.rule import Plans, spread
from safefilter._joint.constraints import Constraint
from safefilter._joint.ends import End, lasting_ends
from safefilter._table.table import Table

_STEPS = 24  # of a plan, or up to twice as many, since each lasts a multiple of `dt`
_LEAST_STEPS = 8
_SETTLED = 0.95  # of a tube's growth
_SETTLING_TIMES = 2  # that a plan looks ahead
_MOST_HELD = 14
_FEW_ENDS = 2


class Plan(NamedTuple):
    """A joint plan that was found: a control for each step, and then perhaps an end."""

    script: list[list[float]]
    first: int  # how many times `dt` the first step lasts
    end: End | None

    @property
    def control(self) -> list[float]:
        """The one to apply now."""
        return self.script[0] if self.script else list(self.end.control)  # type: ignore

    def later(self, ratio: int) -> "Plan":
        """What is left after `dt`, if a whole step lasts `ratio` times that."""
        if not self.script:
            return self
        if self.first > 1:
            return Plan(self.script, self.first - 1, self.end)
        return Plan(self.script[1:], ratio, self.end)


class Miss(NamedTuple):
    """A search that found no plan. It is false."""

    control: list[float]  # the first of the plan that lasted longest
    blame: int  # the first row that stopped a plan, numbered as in `routines/layout.py`

    def __bool__(self) -> bool:
        return False


class Finish(NamedTuple):
    """How plans finish: in one of `ends` or, with none, in every row's terminal set."""

    ends: list[End]
    few: Plans  # that may let an action pass. A NaN stands for the action's own control


class Repertoire:
    """All that the search needs to know of the constraints, apart from their rows.

    Attributes:
        ratio: How many times `dt` a plan's step lasts.
        steps: How many a plan must last if it has no lasting end.
        steps_to_end: How many it may take to reach one.
        many: The plans that may keep a state covered.
        ahead: The finish of plans that only look ahead.
    """

    def __init__(
        self,
        constraints: Sequence[Constraint],
        candidates: np.ndarray,
        dt: float,
        look_ahead: float | None,
    ) -> None:
        self.constraints, self.candidates, self.dt = constraints, candidates, dt
        tables = [each.guard.table for each in constraints]
        seconds = look_ahead or _SETTLING_TIMES * max(map(settling_time, tables))
        self.ratio = max(math.floor(seconds / _STEPS / dt), 1)
        self.steps = max(
            math.ceil(seconds / (self.ratio * dt) - 1e-9), 1 if look_ahead else _LEAST_STEPS
        )
        self.steps_to_end = 2 * self.steps
        self._held, self._may_last = spread(candidates, _MOST_HELD), look_ahead is None
        self._finishes: dict[tuple[bool, ...], Finish] = {}
        wanted = np.vstack([np.full(candidates.shape[1], np.nan), self._held])
        self.many = self._plans(wanted, [1 / 4, 1 / 12, math.inf])
        self.ahead = Finish([], self._plans(wanted, [math.inf, 1 / 4]))
        for k in range(len(constraints)):  # now, so that no step of an episode has to wait
            self.finish(tuple(j == k for j in range(len(constraints))))

    def finish(self, present: tuple[bool, ...]) -> Finish:
        """Ends that last for all the constraints that have rows, or else `ahead`."""
        if (finish := self._finishes.get(present)) is None:
            chosen = [each for each, used in zip(self.constraints, present, strict=True) if used]
            finish = self.ahead
            if self._may_last and chosen and (ends := lasting_ends(chosen, self._held)):
                # Each of these plans tries every end again and again, so there are few.
                held = np.array([end.control for end in ends[:_FEW_ENDS]])
                finish = Finish(ends, self._plans(held, [1 / 4]))
            self._finishes[present] = finish
        return finish

    def _plans(self, held: np.ndarray, shares: list[float]) -> Plans:
        """The tables' control, and then each held control for each share of the steps."""
        holds = np.repeat(np.ceil(np.multiply(shares, self.steps)), len(held))
        return Plans(np.vstack([held[:1], np.tile(held, (len(shares), 1))]), np.r_[0, holds])


def settling_time(table: Table) -> float:
    """The time to go by which a tube has all but stopped growing: about that of an evasion."""
    longest = 0.0
    for values in table.values:
        sizes = np.maximum.accumulate([np.count_nonzero(each <= 0) for each in values])
        wanted = sizes[0] + _SETTLED * (sizes[-1] - sizes[0])
        if sizes[-1] > sizes[0]:
            k = int(np.searchsorted(sizes, wanted))
            longest = max(
                longest, np.interp(wanted, sizes[k - 1 : k + 1], table.times[k - 1 : k + 1])
            )
    # A tube that does not grow, or that has one slice, says nothing of how long that takes.
    return float(longest) or table.horizon
