"""Make a table from the value array of another solver."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safefilter._errors import UsageError, check_choice
from safefilter._problem.kinds import require_plain
from safefilter._problem.problem import Problem
from safefilter._table.plausibility import check_plausible

LAYOUTS = ("hj_reachability", "optimized_dp")


def import_array(
    problem: Problem,
    values: ArrayLike,
    *,
    times: ArrayLike | None,
    layout: str,
    states: Sequence[str] | None,
    nodes: Sequence[ArrayLike] | None,
    converged: bool,
) -> dict[str, Any]:
    """Check the arguments of `Table.from_array`, and return those of `Table`."""
    if not isinstance(problem, Problem):
        raise UsageError(f"expected a Problem, not {type(problem).__name__}")
    require_plain(problem, "from_array", "it can check only the tube of a fixed unsafe set")
    check_choice("layout", layout, LAYOUTS)
    order = problem.states if states is None else tuple(states)
    if sorted(order) != sorted(problem.states):
        raise UsageError(f"states must name each of {', '.join(problem.states)} once, not {order}")
    if nodes is not None:
        _check_nodes(problem, order, nodes)

    array = _real_array("values", values, np.float32)
    times_to_go = _times_to_go(problem, times)
    if array.ndim == len(order) + 1:
        if times is None:
            raise UsageError("the array has an axis for time, so pass the solver's `times` too")
        slices = _from_optimized_dp(array) if layout == "optimized_dp" else array
    else:
        slices, times_to_go = array[None], times_to_go.max(keepdims=True)
    _check_shape(problem, order, array.shape, slices.shape, len(times_to_go), layout)

    by_time = np.argsort(times_to_go)
    slices = slices.transpose(0, *(1 + order.index(name) for name in problem.states))
    slices = np.ascontiguousarray(slices[by_time])
    check_plausible(problem, slices, np.inf if converged else times_to_go.max())
    return {
        "problem": problem,
        "values": (slices,),
        "subsystems": (problem.states,),
        "times": times_to_go[by_time],
        "converged": bool(converged),
        "settings": {"imported": True},
    }


def _real_array(what: str, given: ArrayLike, dtype: type) -> np.ndarray:
    try:
        array = np.asarray(given)
    except ValueError as error:
        raise UsageError(f"{what} is not an array: {error}") from error
    if array.dtype.kind not in "fiu":
        raise UsageError(f"{what} must hold real numbers, not {array.dtype}")
    with np.errstate(over="ignore"):
        array = array.astype(dtype, copy=False)
    if not np.isfinite(array).all():
        raise UsageError(f"{what} holds {np.sum(~np.isfinite(array)):,} NaN or infinite numbers")
    return array


def _times_to_go(problem: Problem, times: ArrayLike | None) -> np.ndarray:
    if times is None and problem.horizon == "converge":
        raise UsageError("the problem has no finite horizon, so pass the solver's `times`")
    given = _real_array("times", problem.horizon if times is None else times, np.float64).ravel()
    if given.size and given.min() < 0 < given.max():
        raise UsageError("times must lie on one side of zero, where the solve began")
    times_to_go = np.abs(given)
    if not times_to_go.any() or len(np.unique(times_to_go)) < len(times_to_go):
        raise UsageError("times must be distinct, and one of them must not be zero")
    return times_to_go


def _from_optimized_dp(array: np.ndarray) -> np.ndarray:
    """It leaves zeros for the times after it converged, and puts the final values at the end."""
    slices = np.moveaxis(array, -1, 0)[::-1].copy()
    for index in range(len(slices) - 2, 0, -1):
        if slices[index].any():
            break
        slices[index] = slices[-1]
    return slices


def _check_shape(
    problem: Problem,
    order: tuple[str, ...],
    given: tuple[int, ...],
    time_first: tuple[int, ...],
    time_count: int,
    layout: str,
) -> None:
    points = {axis.name: axis.points for axis in problem.axes}
    grid = tuple(points[name] for name in order)
    if time_first == (time_count, *grid):
        return
    hint = ""
    if len(given) > len(grid) and given in ((time_count, *grid), (*grid, time_count)):
        hint = f" Pass layout={LAYOUTS[1 - LAYOUTS.index(layout)]!r}."
    elif time_first[1:] != grid and sorted(time_first[1:]) == sorted(grid):
        hint = " Pass `states` to name the array's axes in their order."
    elif any(axis.periodic and axis.points + 1 in given for axis in problem.axes):
        hint = " A periodic axis leaves out its upper end."
    axes = ", ".join(f"{name}: {points[name]}" for name in order)
    with_times = f" and there are {time_count} times" if len(given) == len(grid) + 1 else ""
    raise UsageError(f"the array has shape {given}, but the grid is ({axes}){with_times}.{hint}")


def _check_nodes(problem: Problem, order: tuple[str, ...], nodes: Sequence[ArrayLike]) -> None:
    if len(nodes) != len(order):
        raise UsageError(f"nodes must hold one vector for each of {', '.join(order)}")
    for axis in problem.axes:
        given = _real_array("nodes", nodes[order.index(axis.name)], np.float64).ravel()
        rounding = 1e-6 * max(abs(axis.low), abs(axis.high))  # They may be in single precision.
        if given.shape != axis.nodes.shape or np.abs(given - axis.nodes).max() > rounding:
            raise UsageError(
                f"the array's axis for {axis.name} has {_describe(given)}, "
                f"but the problem's has {_describe(axis.nodes)}"
            )


def _describe(nodes: np.ndarray) -> str:
    return f"{len(nodes)} nodes" + (f" from {nodes[0]:g} to {nodes[-1]:g}" if len(nodes) else "")
