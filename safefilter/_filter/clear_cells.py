"""The cells from which no action can reach the margin in one step, and so need no prediction."""

import math

import numpy as np

from safefilter._problem.expression import Expr
from safefilter._problem.grid import Axis
from safefilter._problem.intervals import Interval, enclose
from safefilter._problem.problem import Problem
from safefilter._table.table import Table

_DOMAINS = {"sqrt": (0, math.inf), "log": (0, math.inf), "asin": (-1, 1), "acos": (-1, 1)}


def clear_cells(table: Table, dt: float, margin: float) -> list[np.ndarray]:
    """For each subsystem, a flag at each cell's lowest node. Empty if speeds have no bound.

    An interpolated value is at least the least of its corners, so it is enough that every node
    within reach is above the margin.
    """
    problem = table.problem
    reach = [dt * _top_speed(problem, rate) for rate in problem.dynamics]
    if not np.isfinite(reach).all():
        return []
    flags = []
    for states, values in zip(table.subsystems, table.values, strict=True):
        clear = values[-1] > margin
        for dimension, k in enumerate(map(problem.states.index, states)):
            axis = problem.axes[k]
            cells = min(math.ceil(reach[k] / axis.spacing), axis.points)
            _erode(np.moveaxis(clear, dimension, 0), axis, cells)
        flags.append(clear)
    return flags


def _top_speed(problem: Problem, rate: Expr) -> float:
    """Over the whole grid and all inputs. Infinite where the rate may be undefined."""
    items = problem.axes + problem.controls.inputs + problem.disturbances.inputs
    bounds: dict[Expr, Interval] = {}
    boxes = {item.name: (np.float64(item.low), np.float64(item.high)) for item in items}
    speed = np.abs(enclose(rate, boxes, bounds.setdefault)).max()
    for node in bounds:
        whole_power = (
            node.op == "pow" and node.args[1].op == "const" and node.args[1].value % 1 == 0
        )
        domain = _DOMAINS.get("sqrt" if node.op == "pow" and not whole_power else node.op)
        if domain and node.args[0] in bounds:
            low, high = bounds[node.args[0]]
            if not domain[0] <= low <= high <= domain[1]:
                return math.inf
    return float(speed)


def _erode(flags: np.ndarray, axis: Axis, cells: int) -> None:
    """Along the first dimension, keep a flag if all are set from `cells` back to `cells + 1` on."""
    for step in [1] * (cells + 1) + [-1] * cells:
        view = flags[::step]
        first = view[0].copy()
        view[:-1] &= view[1:]
        if axis.periodic:
            view[-1] &= first
