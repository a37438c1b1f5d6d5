"""Search for the admitted control that is nearest to the nominal one."""

from collections.abc import Callable

import numpy as np

from safefilter._problem.inputs import InputSet

# Takes `(R, K, m)` controls for R states, and gives `(R, K)` flags.
Admits = Callable[[np.ndarray], np.ndarray]

_ROUNDS = 3
_POINTS = 7  # on each ray in each round, which so cuts its bracket to an eighth


def nearest_admitted(
    controls: InputSet,
    nominal: np.ndarray,
    fallback: np.ndarray,
    candidates: np.ndarray,
    admits: Admits,
    between: bool,
) -> np.ndarray:
    """For each row of `nominal`, the nearest control found, or its `fallback` if none is admitted.

    Distance is measured with each control scaled by its range. With `between`, the search runs
    along rays from the nominal control: to each candidate, and along each axis.
    """
    rows, size = nominal.shape
    start, width = nominal[:, None], controls.high - controls.low
    ends = np.broadcast_to(candidates, (rows, *candidates.shape))
    if between and size > 1:
        sides = [
            np.where(np.eye(size, dtype=bool), e, start) for e in (controls.low, controls.high)
        ]
        ends = np.concatenate([ends, controls.clip(np.concatenate(sides, axis=1))], axis=1)
    admitted = admits(ends)
    if between:
        useful = admitted.any(axis=0)
        ends, admitted = ends[:, useful], admitted[:, useful]
        ends = _pulled_in(controls, start, ends, admits)
    if not admitted.any():
        return fallback
    distances = np.linalg.norm((ends - start) / np.where(width > 0, width, 1), axis=2)
    nearest = ends[np.arange(rows), np.where(admitted, distances, np.inf).argmin(axis=1)]
    return np.where(admitted.any(axis=1, keepdims=True), nearest, fallback)


def _pulled_in(
    controls: InputSet, start: np.ndarray, ends: np.ndarray, admits: Admits
) -> np.ndarray:
    """Move each end towards `start`, only ever onto a point that is admitted."""
    rows, rays, size = ends.shape
    shares = np.arange(_POINTS + 2)[:, None] / (_POINTS + 1)
    near = np.broadcast_to(start, ends.shape)
    for _ in range(_ROUNDS if rays else 0):
        points = near[:, :, None] * (1 - shares) + ends[:, :, None] * shares
        passed = np.ones(points.shape[:3], bool)
        inner = points[:, :, 1:-1].reshape(rows, -1, size)
        passed[:, :, 0], passed[:, :, 1:-1] = False, admits(inner).reshape(rows, rays, -1)
        first = passed.argmax(axis=2)[:, :, None, None]
        near, ends = (np.take_along_axis(points, first - k, axis=2)[:, :, 0] for k in (1, 0))
    return controls.clip(ends)
