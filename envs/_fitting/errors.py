"""For each step, what must be added to the model's rates for it to end where the environment did."""

import warnings
from collections.abc import Callable, Mapping
from itertools import count
from typing import NamedTuple

import numpy as np

from safefilter._problem.candidates import all_disturbances
from safefilter._problem.inputs import InputSet
from safefilter._problem.problem import Problem
from safefilter._wrappers.residuals import Residuals
from safefilter._wrappers.uncertainty import difference

_ITERATIONS = 6
_NUDGE = 1e-3  # of a disturbance's range, or of a cell in a step, to take a derivative

Miss = Callable[[np.ndarray], np.ndarray]


class Term(NamedTuple):
    """`trend + disturbance * factor`, for a disturbance in `[low, high]`. Text is an expression."""

    low: float
    high: float
    factor: str = "1"
    trend: str = ""

    def text(self, name: str) -> str:
        product = name if self.factor == "1" else f"{name} * {self.factor}"
        return f"{product} + {self.trend}".replace("+ -", "- ") if self.trend else product


class RateErrors(NamedTuple):
    rates: np.ndarray  # (N, n), held over the step
    slack: np.ndarray  # (N, n): how much of that may be rounding, or the measurement's error
    own: np.ndarray  # (N, d): the problem's own disturbance that leaves the least to explain

    @property
    def beyond_slack(self) -> np.ndarray:
        return self.rates - self.rates.clip(-self.slack, self.slack)


def rate_errors(
    residuals: Residuals, states: np.ndarray, controls: np.ndarray, reached: np.ndarray
) -> RateErrors:
    """The problem's own disturbances explain as much as they can."""
    problem, dt = residuals.problem, residuals.dt
    spacing = np.array([axis.spacing for axis in problem.axes])
    free = with_terms(problem, dict.fromkeys(problem.states, Term(-1.0, 1.0)))
    simulator = Residuals(free, dt, residuals.error).simulator

    def miss(own: np.ndarray, added: np.ndarray) -> np.ndarray:
        """In cells."""
        predicted, _ = simulator.step(states, controls, np.hstack([own, added]), dt)
        return np.nan_to_num(difference(problem, reached, predicted)) / spacing

    added, own = np.zeros_like(states), np.empty((len(states), 0))
    if len(problem.disturbances):
        # Others than the extremes are needed only where a disturbance does not enter affinely.
        starts = problem.disturbances.clip(all_disturbances(problem)[:64])
        misses = residuals.misses(states, controls, reached, starts) / spacing
        own = starts[np.nan_to_num(np.square(misses).sum(axis=2), nan=np.inf).argmin(axis=1)]
        own = _least_miss(lambda d: miss(d, added), own, problem.disturbances)
    cell = spacing / dt
    for _ in range(_ITERATIONS // 2):
        slopes = _slopes(lambda e: miss(own, e), added, cell)
        # Where a rate has no effect, as against a clamped edge, it gets the miss as it stands.
        slopes += np.eye(len(cell)) * (np.abs(slopes).max(axis=1, keepdims=True) < 1e-2)
        inverse = np.linalg.pinv(slopes, 1e-6)
        added = added + cell * _times(inverse, miss(own, added))
    slack = cell * _times(np.abs(inverse), residuals.allowance(states, controls) / spacing)
    return RateErrors(added, slack, own)


def with_terms(problem: Problem, terms: Mapping[str, Term]) -> Problem:
    """The problem with a term, and its new disturbance, added to the rates of some states."""
    dynamics, disturbances = {}, {}
    for state, term in terms.items():
        name = new_name(problem, state)
        dynamics[state] = f"{rate_text(problem, state)} + {term.text(name)}"
        disturbances[name] = term.low, term.high
    with warnings.catch_warnings(action="ignore"):  # They were given when the problem was made.
        return problem.replace(dynamics=dynamics, disturbances=disturbances) if terms else problem


def new_name(problem: Problem, state: str) -> str:
    names = (f"{state}_error{k if k > 1 else ''}" for k in count(1))
    return next(name for name in names if name not in problem.to_toml())


def rate_text(problem: Problem, state: str) -> str:
    """A state's equation, in a form that can stand inside another."""
    text = problem.equations[state]
    return text if text.isidentifier() else f"({text}\n)" if "#" in text else f"({text})"


def _least_miss(miss: Miss, own: np.ndarray, inputs: InputSet) -> np.ndarray:
    """Gauss-Newton steps on each row, kept within the set."""
    span = inputs.high - inputs.low
    span, least = np.where(span > 0, span, 1.0), miss(own)
    for _ in range(_ITERATIONS):
        slopes, step = _slopes(miss, own, span), np.zeros_like(own)
        # A component that would pass its bound stops there, and the others are found again.
        held = np.zeros(own.shape, bool)
        for _ in range(3):
            rest = least - _times(slopes, step * held)
            found = _times(np.linalg.pinv(slopes * ~held[:, None], 1e-9), rest)
            wanted = np.where(held, step, found)
            step = wanted.clip((inputs.low - own) / span, (inputs.high - own) / span)
            held |= step != wanted
        trial = inputs.clip(own + span * step)
        better = np.square(found := miss(trial)).sum(axis=1) < np.square(least).sum(axis=1)
        own, least = np.where(better[:, None], trial, own), np.where(better[:, None], found, least)
    return own


def _slopes(miss: Miss, at: np.ndarray, units: np.ndarray) -> np.ndarray:
    """`(N, n, k)`: how far the miss falls for a unit of each input."""
    nudges = np.diag(_NUDGE * units)
    return np.stack([miss(at - h) - miss(at + h) for h in nudges], axis=2) / (2 * _NUDGE)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("nij,nj->ni", matrices, vectors)
