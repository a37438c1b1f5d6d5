"""The default margin, from the step, the grid and the value's slope at the tube's boundary."""

import numpy as np

from safefilter._problem.candidates import all_controls, all_disturbances
from safefilter._runtime.machine import PREDICTING
from safefilter._table.boundary import sample_level
from safefilter._table.table import Table

_SAMPLES = 1024
_MOST_INPUTS = 16
_STEEPEST = 0.995  # as a quantile, so that one odd cell does not set the margin


def derive_margins(table: Table, dt: float) -> tuple[float, float]:
    """The margin on the value, and the clearance on the unsafe set's level function.

    The margin is what the value changes over half a cell where it is steepest, for the grid's
    error, plus what it typically can fall in half a step, since a held control is on average that
    late. The clearance is what the level can dip between two checks of a predicted path.
    """
    problem, rng = table.problem, np.random.default_rng(0)
    spacing = np.array([axis.spacing for axis in problem.axes])
    states = sample_level(table, 0.0, _SAMPLES, rng)
    if not len(states):  # there is no boundary, so any states will do
        low, high = np.array([(axis.low, axis.high) for axis in problem.axes]).T
        states = rng.uniform(low, high, (_SAMPLES, len(low)))

    slopes = table.gradient(states)
    controls, pushes = (rng.permutation(f(problem)) for f in (all_controls, all_disturbances))
    pairs = np.arange(min(len(controls) * len(pushes), _MOST_INPUTS))
    rates = problem.derivative(
        states[:, None],
        controls[pairs % len(controls)],
        pushes[rng.integers(len(pushes), size=len(pairs))],
    )
    fall = np.nan_to_num(-np.einsum("sn,spn->sp", slopes, rates), posinf=0).max(axis=1).clip(min=0)
    rise = np.linalg.norm(slopes * spacing, axis=1)
    margin = np.quantile(rise, _STEEPEST) / 2 + np.median(fall) * dt / 2

    nudges = 1e-3 * np.diag(spacing)
    level_rise = (
        np.abs(problem.level(states[:, None] + nudges) - problem.level(states)[:, None]) / 1e-3
    )
    dip = np.nan_to_num(level_rise, posinf=0).sum(axis=1) * PREDICTING.resolution / 2
    return float(margin), float(np.quantile(dip, _STEEPEST))
