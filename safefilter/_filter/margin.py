"""The default margin: estimated from the step, the grid and the value's slope, then put to test."""

import weakref
from typing import NamedTuple

import numpy as np

from safefilter._filter.holding import Trial
from safefilter._problem.candidates import all_controls, all_disturbances
from safefilter._runtime.programs import PREDICTING
from safefilter._table.boundary import bisect, random_states, sample_sides
from safefilter._table.table import Table

_SAMPLES = 2048
_FEW_SAMPLES = 256
_MOST_INPUTS = 16
_NEARLY_ALL = 0.9


class Margin(NamedTuple):
    value: float
    estimate: float  # from the slope alone
    highest_failure: float
    overstated: bool  # that failure is beyond a cell's and a step's error, or leaves no room


_known: weakref.WeakKeyDictionary[Table, dict[tuple, Margin]] = weakref.WeakKeyDictionary()


def default_margin(table: Table, dt: float, actions: np.ndarray | None = None) -> Margin:
    known, key = _known.setdefault(table, {}), (dt, actions is None or actions.tobytes())
    if key not in known:
        known[key] = _derive(table, dt, actions)
    return known[key]


def _derive(table: Table, dt: float, actions: np.ndarray | None) -> Margin:
    rng = np.random.default_rng(0)
    inside, outside = sample_sides(table, 0.0, _SAMPLES, rng)
    if not len(inside):  # there is no boundary, so any states will do
        rise, fall = _errors(table, random_states(table.problem, rng, _SAMPLES), dt, rng)
        estimate = float(rise.max()) + fall
        return Margin(estimate, estimate, 0.0, False)

    rise, fall = _errors(table, bisect(table, inside, outside, 0.0), dt, rng)
    estimate, top = float(rise.max()) + fall, float(table.value(outside).max())
    failure = Trial(table, dt, actions, min(estimate, top / 4)).highest_failure(
        inside, outside, rng
    )
    # The level that failed needs a cushion of its own, where the slope may be quite another.
    above = np.flatnonzero(table.value(outside) > failure)[:_FEW_SAMPLES]
    if len(above):
        rise, fall = _errors(table, bisect(table, inside[above], outside[above], failure), dt, rng)
    cushioned = max(estimate, failure + float(np.median(rise)) + fall)
    # Beside a cliff, half a cell may span all the values that there are.
    value = min(cushioned, (failure + top) / 2)
    explained = min(2 * max(estimate, float(rise.max()) + fall), _NEARLY_ALL * top)
    return Margin(value, estimate, failure, failure > explained)


def _errors(
    table: Table, states: np.ndarray, dt: float, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """The value's rise over half a cell from each state, and its typical fall in half a step.

    The first is for the grid's error. The second is how late a held control is, on average.
    """
    problem = table.problem
    spacing = np.array([axis.spacing for axis in problem.axes])
    uphill = table.gradient(states) * spacing
    uphill /= np.linalg.norm(uphill, axis=1, keepdims=True).clip(min=1e-300)
    outer = states + uphill * spacing / 2
    rise = table.value(outer, off_grid="ignore") - table.value(states)

    controls, pushes = (rng.permutation(f(problem)) for f in (all_controls, all_disturbances))
    pairs = np.arange(min(len(controls) * len(pushes), _MOST_INPUTS))
    inputs = controls[pairs % len(controls)], pushes[pairs * len(pushes) // len(pairs)]
    rates = problem.derivative(states[:_FEW_SAMPLES, None], *inputs)
    slopes = table.gradient(outer[:_FEW_SAMPLES], off_grid="ignore")
    falls = np.nan_to_num(-np.einsum("sn,spn->sp", slopes, rates), posinf=0).max(axis=1)
    return rise.clip(min=0), max(float(np.median(falls)), 0) * dt / 2


def clearance(table: Table) -> float:
    """What the unsafe set's level can dip between two of the checks along a predicted path."""
    problem, share = table.problem, 1e-3
    states = bisect(table, *sample_sides(table, 0.0, _FEW_SAMPLES, np.random.default_rng(0)), 0.0)
    nudged = states[:, None] + share * np.diag([axis.spacing for axis in problem.axes])
    rises = np.abs(problem.level(nudged) - problem.level(states)[:, None]) / share
    dips = np.nan_to_num(rises, posinf=0).sum(axis=1) * PREDICTING.resolution / 2
    return float(dips.max(initial=0))
