"""How far above the margin a value must be for every action to pass, with no prediction.

A cell's cushion bounds what a subsystem's interpolated value can lose in a step that starts there.
A cell from which that step may come near the unsafe set has none. Past the grid's edge, where the
guarantee ends, the speeds and slopes are taken to be those at the edge.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from safefilter._problem.expressions.expression import Expr
from safefilter._problem.expressions.intervals import Interval, along, enclose, slabs
from safefilter._problem.grid import Axis
from safefilter._problem.problem import Problem
from safefilter._runtime.kernels.layout import NO_CUSHION
from safefilter._runtime.machine import Cushions
from safefilter._table.table import Table

_DOMAINS = {"sqrt": (0, math.inf), "log": (0, math.inf), "asin": (-1, 1), "acos": (-1, 1)}
_MOST_SLOPED_NODES = 1 << 21  # the slopes of more would make a filter slow to build
_UNITS_IN_MEAN_FALL = 32


def cushions(table: Table, dt: float, margin: float, clearance: float) -> list[Cushions]:
    """For each subsystem, or for none if a speed has no bound or the level may be undefined."""
    problem, found = table.problem, []
    speeds = [_largest(problem, rate) for rate in problem.dynamics]
    if not np.isfinite([*speeds, _largest(problem, problem.unsafe)]).all():
        return []
    pairs = zip(problem.axes, speeds, strict=True)
    overhangs = {axis.name: dt * speed for axis, speed in pairs if not axis.periodic}
    for states, slices in zip(table.subsystems, table.values, strict=True):
        numbers, values = [problem.states.index(state) for state in states], slices[-1]
        axes = [problem.axes[k] for k in numbers]
        reach = [math.ceil(dt * speeds[k] / problem.axes[k].spacing) for k in numbers]
        units, unit = np.full(values.shape, NO_CUSHION, np.uint8), 0.0
        if values.size <= _MOST_SLOPED_NODES:
            falls = dt * _nearby(_fall_rates(problem, axes, values), axes, reach, reach)
            unit = float(falls.mean()) / _UNITS_IN_MEAN_FALL or 1.0
            units[...] = np.fmin(np.ceil(falls / unit), NO_CUSHION)
        units[~_may_reach(values <= margin, axes, reach)] = 0
        exposed = ~(_over_cells(problem, problem.unsafe, axes, overhangs)[0] > clearance)
        np.copyto(units, NO_CUSHION, where=_nearby(exposed, axes, reach, reach))
        found.append(Cushions(units, unit))
    return found


def _may_reach(low_nodes: np.ndarray, axes: Sequence[Axis], reach: Sequence[int]) -> np.ndarray:
    """The cells within reach of one with a low corner, or of an edge, past which values may fall.

    An interpolated value is at least the least of its corners.
    """
    for d, axis in enumerate(axes):
        if reach[d] and not axis.periodic:
            low_nodes.swapaxes(0, d)[[0, -1]] = True
    return _nearby(low_nodes, axes, reach, [cells + 1 for cells in reach])


def _fall_rates(problem: Problem, axes: Sequence[Axis], values: np.ndarray) -> np.ndarray:
    """The fastest that the interpolated value can fall within each cell, under any input."""
    total = np.zeros_like(values)
    for d, axis in enumerate(axes):
        rate = problem.dynamics[problem.states.index(axis.name)]
        low, high = _over_cells(problem, rate, axes, {}) / axis.spacing
        rise = np.diff(values, axis=d, append=values.take([0 if axis.periodic else -1], d))
        # Within a cell, the slope lies between those of its edges along the axis.
        edges = [0] * len(axes), [int(other is not axis) for other in axes]
        uphill, downhill = (_nearby(np.maximum(s, 0), axes, *edges) for s in (rise, -rise))
        total += np.maximum(uphill * np.maximum(-low, 0), downhill * np.maximum(high, 0))
    return total


def _over_cells(
    problem: Problem, root: Expr, axes: Sequence[Axis], overhangs: Mapping[str, float]
) -> np.ndarray:
    """Lower and upper bounds in each cell, with a length of 1 along axes that play no part.

    The cells at a state's two edges reach out by its overhang.
    """
    shape = [axis.points if axis.name in root.variables else 1 for axis in axes]
    ranges = _whole_ranges(problem)
    ranges |= {z: (ranges[z][0] - way, ranges[z][1] + way) for z, way in overhangs.items()}
    bounds, boxes = np.empty((2, *shape), np.float32), dict(ranges)
    for slab in slabs(shape):
        for d, (axis, cut) in enumerate(zip(axes, slab, strict=True)):
            low, high = ranges[axis.name]
            ends = np.r_[low, axis.nodes[1:]][cut], np.r_[axis.nodes[1:], high][cut]
            boxes[axis.name] = along(ends[0], d, len(axes)), along(ends[1], d, len(axes))
        bounds[0][slab], bounds[1][slab] = enclose(root, boxes)
    return bounds


def _nearby(
    values: np.ndarray, axes: Sequence[Axis], back: Sequence[int], ahead: Sequence[int]
) -> np.ndarray:
    """The greatest of `values` within so many nodes back and ahead along each axis."""
    for d, axis in enumerate(axes):
        for way, reach in ((-1, back[d]), (1, ahead[d])):
            covered, reach = 0, min(reach, values.shape[d] - 1)
            while covered < reach:
                step, source = min(covered + 1, reach - covered), values.swapaxes(0, d)[::way]
                values = values.copy()
                target = values.swapaxes(0, d)[::way]
                np.maximum(source[:-step], source[step:], out=target[:-step])
                if axis.periodic:
                    np.maximum(source[-step:], source[:step], out=target[-step:])
                covered += step
    return values


def _whole_ranges(problem: Problem) -> dict[str, Interval]:
    items = problem.axes + problem.controls.inputs + problem.disturbances.inputs
    return {item.name: (np.float64(item.low), np.float64(item.high)) for item in items}


def _largest(problem: Problem, root: Expr) -> float:
    """In size, over the whole grid and all inputs. Infinite where `root` may be undefined."""
    bounds: dict[Expr, Interval] = {}
    size = np.abs(enclose(root, _whole_ranges(problem), bounds.setdefault)).max()
    for node in bounds:
        whole_power = (
            node.op == "pow" and node.args[1].op == "const" and node.args[1].value % 1 == 0
        )
        domain = _DOMAINS.get("sqrt" if node.op == "pow" and not whole_power else node.op)
        if domain and node.args[0] in bounds:
            low, high = bounds[node.args[0]]
            if not domain[0] <= low <= high <= domain[1]:
                return math.inf
    return float(size)
