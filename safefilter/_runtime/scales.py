"""How fast a problem moves across its grid, from probes scattered over its states and inputs."""

import numpy as np

from safefilter._problem.candidates import all_disturbances, probe_motion, probe_points
from safefilter._problem.problem import Problem

_PROBES = 256
_MOST_RINGS = 8
_FORESIGHT_CELLS = 1.5


def _cell_rates(problem: Problem, columns: slice = slice(0), share: float = 0.0) -> np.ndarray:
    """Cells per second, with the probes' `columns` set to `share` of their ranges."""
    probes = probe_points(problem, _PROBES)
    probes[:, columns] = share
    return probe_motion(problem, probes)[1] / [axis.spacing for axis in problem.axes]


def typical_speed(problem: Problem) -> float:
    """In cells per second, along the fastest axis."""
    return float(np.abs(_cell_rates(problem)).max(axis=1).mean()) or 1.0


def foresight(problem: Problem) -> float:
    """The seconds that the weakest control needs to make a difference of more than a cell."""
    first, reaches = len(problem.axes), []
    for k in range(first, first + len(problem.controls)):
        low, middle, high = (_cell_rates(problem, slice(k, k + 1), share) for share in (0, 0.5, 1))
        reaches.append(np.median(np.abs([low - middle, high - middle]).max(axis=(0, 2))))
    return max((_FORESIGHT_CELLS / float(reach) for reach in reaches if reach > 0), default=0.0)


def disturbances_to_try(problem: Problem, dt: float) -> np.ndarray:
    """The extreme ones, and as many between as keep their paths a few cells apart over `dt`."""
    extremes = all_disturbances(problem)
    calm = _cell_rates(problem, slice(len(problem.axes) + len(problem.controls), None), 0.5)
    rings = min(int(dt * np.abs(_cell_rates(problem) - calm).max()), _MOST_RINGS)
    centre = extremes.mean(axis=0)
    inner = [centre + (extremes - centre) * k / rings for k in range(rings)]
    return np.unique(np.vstack([extremes, *map(problem.disturbances.clip, inner)]), axis=0)
