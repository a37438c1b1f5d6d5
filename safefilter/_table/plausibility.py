"""Catch value arrays that plainly are not their problem's tube. Passing proves nothing."""

import itertools

import numpy as np

from safefilter._errors import UsageError, warn
from safefilter._problem.inputs import InputSet
from safefilter._problem.problem import Problem

_ROUNDING = 1e-5  # As a share of the largest value: other solvers work in single precision.
_GROWTH = 1e-2  # Likewise: a scheme that is not monotone lets values creep up a little.
_BLOCK = 1 << 16
_BOUNDARY_NODES = 500
_PLAIN_CROSSING = 0.3  # The cosine between the motion and the boundary's normal.
_PLAIN_SHARE = 0.1


def check_plausible(problem: Problem, slices: np.ndarray, horizon: float) -> None:
    """Judge `(T, *points)` values at increasing times to go, up to `horizon` (converged: inf).

    The other solver's level function may differ from ours, so only its sign is compared.
    """
    levels = _levels(problem)
    if levels.min() > 0 and not _unsafe_between_nodes(problem, levels):
        raise UsageError(
            f"unsafe = {problem.unsafe_text!r} is empty on the grid, so the array cannot be its "
            "tube. Check the unsafe set and the states' ranges"
        )
    unsafe = levels < -_ROUNDING * np.abs(levels).max()
    for values in slices[::-1]:
        _check_covers(problem, values, unsafe)
    if np.max(slices[-1] - slices[0]) > _GROWTH * np.ptp(slices[0]):
        raise UsageError(
            "some values rise with the time to go, which a tube's never do. Check `times` and "
            "`layout`, and that the solver computed a tube and not a set at one time"
        )
    share = _contradicted_share(problem, slices[-1], unsafe, horizon)
    if share > _PLAIN_SHARE:
        warn(
            f"the problem's dynamics contradict {share:.0%} of the imported tube's boundary. "
            "Check the order, direction and range of the axes, the input bounds, that the control "
            "maximises the value, and `converged`. `safefilter verify` tests a table in full."
        )


def _unsafe_between_nodes(problem: Problem, levels: np.ndarray) -> bool:
    """Whether any of many samples in the cells round the lowest nodes is unsafe."""
    rng, shape = np.random.default_rng(0), (_BLOCK, levels.ndim)
    lowest = rng.choice(np.argsort(levels, axis=None)[:_BOUNDARY_NODES], _BLOCK)
    states = _states(problem, np.unravel_index(lowest, levels.shape))
    states += rng.uniform(-1, 1, shape) * [axis.spacing for axis in problem.axes]
    return bool((problem.on_grid(states) & (problem.level(states) <= 0)).any())


def _contradicted_share(
    problem: Problem, values: np.ndarray, unsafe: np.ndarray, horizon: float
) -> float:
    """The share of the tube's boundary at which the best control's motion crosses it wrongly.

    Motion cannot be forced inwards where the boundary rests on the unsafe set or has converged,
    and cannot lead outwards where the tube has grown beyond the unsafe set.
    """
    boundary = np.flatnonzero((values > 0) & _dilate(problem, values <= 0))
    if not boundary.size:
        return 0.0
    rng = np.random.default_rng(0)
    chosen = rng.choice(boundary, min(boundary.size, _BOUNDARY_NODES), replace=False)
    crossing = _best_crossing(problem, values, np.unravel_index(chosen, values.shape), horizon, rng)
    resting = _dilate(problem, unsafe)
    grown = ~_dilate(problem, resting).flat[chosen]
    inwards = (crossing < -_PLAIN_CROSSING) & (resting.flat[chosen] | np.isinf(horizon))
    return float(np.mean(inwards | ((crossing > _PLAIN_CROSSING) & grown)))


def _check_covers(problem: Problem, values: np.ndarray, unsafe: np.ndarray) -> None:
    rounding = _ROUNDING * np.abs(values).max()
    called_safe = unsafe & (values > rounding)
    if not called_safe.any():
        return
    hint = "Check the unsafe set, and the order and range of the axes"
    if not np.any(values[unsafe] < -rounding):
        hint = "If its sign is the other way round, pass -values"
    for first, second in itertools.combinations(range(values.ndim), 2):
        swapped = values.swapaxes(first, second)
        if swapped.shape == values.shape and not np.any(swapped[unsafe] > rounding):
            names = f"{problem.states[first]} and {problem.states[second]}"
            hint = f"If its axes for {names} are swapped, pass `states` in the array's order"
    node = np.unravel_index(np.where(called_safe, values, 0).argmax(), values.shape)
    state = ", ".join(f"{a.name} = {a.nodes[i]:g}" for a, i in zip(problem.axes, node, strict=True))
    raise UsageError(
        f"the array calls {called_safe.sum():,} of the {unsafe.sum():,} nodes in the unsafe set "
        f"safe: it is {values[node]:g} at {state}. {hint}"
    )


def _levels(problem: Problem) -> np.ndarray:
    levels = np.empty([axis.points for axis in problem.axes], np.float32)
    for start in range(0, levels.size, _BLOCK):
        block = np.arange(start, min(start + _BLOCK, levels.size))
        levels.flat[block] = problem.level(_states(problem, np.unravel_index(block, levels.shape)))
    return levels


def _states(problem: Problem, nodes: tuple[np.ndarray, ...]) -> np.ndarray:
    return np.stack([axis.nodes[i] for axis, i in zip(problem.axes, nodes, strict=True)], axis=-1)


def _neighbours(problem: Problem, dimension: int, index: np.ndarray, step: int) -> np.ndarray:
    axis = problem.axes[dimension]
    return (index + step) % axis.points if axis.periodic else (index + step).clip(0, axis.cells)


def _dilate(problem: Problem, mask: np.ndarray) -> np.ndarray:
    result = mask.copy()
    for dimension, step in itertools.product(range(mask.ndim), (-1, 1)):
        index = _neighbours(problem, dimension, np.arange(mask.shape[dimension]), step)
        result |= mask.take(index, axis=dimension)
    return result


def _best_crossing(
    problem: Problem,
    values: np.ndarray,
    nodes: tuple[np.ndarray, ...],
    horizon: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Max over controls of min over disturbances of the cosine to the normal, measured in cells."""
    normals = np.empty((len(nodes[0]), values.ndim))
    for k, index in enumerate(nodes):
        below, above = (_neighbours(problem, k, index, step) for step in (-1, 1))
        rise = (
            values[*nodes[:k], above, *nodes[k + 1 :]] - values[*nodes[:k], below, *nodes[k + 1 :]]
        )
        normals[:, k] = rise / np.where((above == index) | (below == index), 1, 2)
    states = _states(problem, nodes)
    spacing = np.array([axis.spacing for axis in problem.axes])
    slowest = 1 / (_PLAIN_CROSSING * horizon)  # Moving less than a cell in all is never plain.

    def cosine(control: np.ndarray, disturbance: np.ndarray) -> np.ndarray:
        inputs = (np.tile(point, (len(states), 1)) for point in (control, disturbance))
        motion = problem.derivative(states, *inputs) / spacing
        lengths = np.linalg.norm(motion, axis=1).clip(min=slowest) * np.linalg.norm(normals, axis=1)
        return np.sum(motion * normals, axis=1) / np.where(lengths > 0, lengths, 1.0)

    controls, disturbances = (_trials(s, rng) for s in (problem.controls, problem.disturbances))
    return np.max([np.min([cosine(u, d) for d in disturbances], axis=0) for u in controls], axis=0)


def _trials(inputs: InputSet, rng: np.random.Generator, count: int = 16) -> np.ndarray:
    """Some points of the set, half of them extreme."""
    if not len(inputs):
        return np.empty((1, 0))
    corners = np.where(rng.random((count, len(inputs))) < 0.5, inputs.low, inputs.high)
    return np.unique(np.vstack([inputs.clip(corners), inputs.sample(rng, count)]), axis=0)
