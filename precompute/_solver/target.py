"""Algorithm 1, line 3: project the target onto a subsystem, without building the full grid."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from safefilter._errors import ProblemError
from safefilter._problem.expressions.expression import Expr, walk
from safefilter._problem.expressions.intervals import Interval, along, enclose, point, slabs
from safefilter._problem.grid import Axis
from safefilter._problem.independent import IndependentPart
from safefilter._problem.problem import Problem

_CHEAP_ENTRIES = 1 << 18
_MOST_ENTRIES = 1 << 25
_MOST_PIECES = 2048
_MOST_SUBCELLS = 32


class _LowerBound:
    """A lower bound on the level function, over all values of the states outside a subsystem.

    A hidden state that occurs once is one interval. One that occurs more often is cut into
    pieces, which are merged again at the first node that holds all of its occurrences.
    """

    def __init__(self, problem: Problem, root: Expr, own: Sequence[Axis]) -> None:
        self._root = root
        self._hidden = [a for a in problem.axes if a not in own and a.name in self._root.variables]
        nodes = walk([self._root])
        routes = Counter({self._root: 1})
        for node in reversed(nodes):
            for arg in node.args:
                routes[arg] += routes[node]
        total = {node.name: routes[node] for node in nodes if node.op == "var"}
        cut = {axis.name: axis for axis in self._hidden if total[axis.name] > 1}
        self._pieces = {a.name: _MOST_PIECES if a.name in cut else 1 for a in self._hidden}
        self._merges: dict[Expr, tuple[int, ...]] = {}
        occurrences: dict[Expr, Counter] = {}
        widest = []
        for node in nodes:
            seen = sum((occurrences[arg] for arg in node.args), Counter(cut.keys() & {node.name}))
            size = math.prod(a.points for a in own if a.name in node.variables)
            for name in seen:
                cheap, most = (
                    (n / size) ** (1 / len(seen)) for n in (_CHEAP_ENTRIES, _MOST_ENTRIES)
                )
                count = int(max(cheap, min(cut[name].cells, most), 2))
                self._pieces[name] = min(self._pieces[name], count)
            if seen and size > 1:
                widest.append(list(seen))
            whole = [name for name in seen if seen[name] == total[name]]
            self._merges[node] = tuple(self._hidden.index(cut[name]) for name in whole)
            occurrences[node] = Counter({n: k for n, k in seen.items() if n not in whole})
        self.cost = max((math.prod(self._pieces[n] for n in names) for names in widest), default=1)
        # The work of one bound on a box that is not part of a grid, where a map reads many nodes.
        self.effort = self.cost * (1 + sum(4 ** len(n.args[1:]) for n in nodes if n.op == "map"))

    def __call__(self, boxes: Mapping[str, Interval], dimensions: int) -> np.ndarray:
        count, everything = len(self._hidden) + dimensions, dict(boxes)
        for k, axis in enumerate(self._hidden):
            edges = np.linspace(axis.low, axis.high, self._pieces[axis.name] + 1)
            everything[axis.name] = along(edges[:-1], k, count), along(edges[1:], k, count)
        low = np.array(enclose(self._root, everything, self._merge)[0], ndmin=count)
        return low[(0,) * len(self._hidden)]

    def _merge(self, node: Expr, bounds: Interval) -> Interval:
        if not (merged := self._merges[node]):
            return bounds
        return np.fmin.reduce(bounds[0], merged, keepdims=True), np.fmax.reduce(
            bounds[1], merged, keepdims=True
        )


def project_target(problem: Problem, axes: Sequence[Axis]) -> np.ndarray:
    """A lower bound on the min of the level over all other states: the paper's equation (11).

    The result has a dimension for each of `axes`, of length 1 where the target does not mention it.
    """
    values = project_level(problem, problem.unsafe, axes)
    if values.min() > 0 and not isinstance(problem, IndependentPart):
        raise empty_on_grid(problem)
    return values


def empty_on_grid(problem: Problem) -> ProblemError:
    return ProblemError(
        f"{_named(problem, 'unsafe')} is empty on the grid. "
        "Widen the states' ranges to take it in, or check its bounds."
    )


def _named(problem: Problem, key: str) -> str:
    """A condition as it was written. A reversed game's unsafe set is the initial one."""
    key = "initial" if problem.initial_text else key
    return f"{key} = {getattr(problem, f'{key}_text')!r}"


def project_level(
    problem: Problem, root: Expr, axes: Sequence[Axis], key: str = "unsafe"
) -> np.ndarray:
    """As `project_target`, for any level function of the condition `key`."""
    own = [axis for axis in axes if axis.name in root.variables]
    bound = _LowerBound(problem, root, own)
    values = _over_grid(bound, own, [point(axis.nodes) for axis in own])
    if not np.isfinite(values).all():
        index = np.unravel_index(np.isfinite(values).argmin(), values.shape)
        place = ", ".join(f"{a.name} = {a.nodes[i]:.6g}" for a, i in zip(own, index, strict=True))
        raise ProblemError(f"{_named(problem, key)} is not finite at {place or 'some states'}")
    if own:
        _keep_thin_parts(values, bound, own)
    return values.reshape([axis.points if axis in own else 1 for axis in axes])


def _over_grid(bound: _LowerBound, axes: Sequence[Axis], ends: Sequence[Interval]) -> np.ndarray:
    """The lower bound on every box of a grid. `ends` gives the boxes' extents along each axis."""
    result = np.empty([len(low) for low, _ in ends], np.float32)
    for slab in slabs(result.shape, bound.cost):
        boxes = {}
        for k, (axis, (low, high)) in enumerate(zip(axes, ends, strict=True)):
            lows, highs = (along(end[slab[k]], k, len(axes)) for end in (low, high))
            boxes[axis.name] = point(lows) if low is high else (lows, highs)
        with np.errstate(over="ignore"):
            result[slab] = bound(boxes, len(axes))
    return result


def _with_next(flags: np.ndarray, axes: Sequence[Axis], combine: Callable, step: int) -> Any:
    """Combine each entry with the one `step` further along each axis in turn."""
    for k, axis in enumerate(axes):
        index = np.arange(flags.shape[k]) + step
        flags = combine(flags, flags.take(index, k, mode="wrap" if axis.periodic else "clip"))
    return flags


def _keep_thin_parts(values: np.ndarray, bound: _LowerBound, axes: Sequence[Axis]) -> None:
    """Lower the nodes around parts of the target so thin that interpolation misses them."""
    cells = tuple(slice(axis.cells) for axis in axes)
    near_full_cell = _with_next(values <= 0, axes, np.logical_and, 1)[cells]
    for step in (1, -1, 1, -1):
        near_full_cell = _with_next(near_full_cell, axes, np.logical_or, step)
    touched = _over_grid(bound, axes, [(a.edges[:-1], a.edges[1:]) for a in axes]) <= 0
    unseen = _with_next(values > 0, axes, np.logical_and, 1)[cells]
    thin = np.argwhere(touched & (unseen | ~near_full_cell))
    if len(thin) == 0:
        return
    corners = np.array(list(itertools.product((0, 1), repeat=len(axes))))
    nodes = tuple(np.moveaxis((thin[:, None] + corners) % values.shape, -1, 0))
    before = values[nodes]
    affordable = (_MOST_ENTRIES / 4 / len(thin) / bound.effort) ** (1 / len(axes))
    parts = int(np.clip(affordable, 1, _MOST_SUBCELLS))
    for (cut,) in slabs([len(thin)], parts ** len(axes) * bound.cost):
        excess = _excess_over_target(bound, axes, thin[cut], before[cut], parts)
        # Beside a thick part, a small excess is only that part's curved edge.
        excess[near_full_cell[tuple(thin[cut].T)] & (excess < np.ptp(before[cut], axis=1) / 2)] = 0
        np.minimum.at(values, tuple(index[cut] for index in nodes), before[cut] - excess[:, None])


def _excess_over_target(
    bound: _LowerBound, axes: Sequence[Axis], cells: np.ndarray, corners: np.ndarray, parts: int
) -> np.ndarray:
    """For each cell, the most by which interpolation can exceed the level inside the target."""
    count, fractions = 1 + len(axes), np.linspace(0, 1, parts + 1)
    highest, boxes = corners.reshape(-1, *[2] * len(axes)), {}
    for k, axis in enumerate(axes):
        starts, ends = along(fractions[:-1], 1 + k, count), along(fractions[1:], 1 + k, count)
        origin = along(axis.edges[cells[:, k]], 0, count)
        boxes[axis.name] = origin + axis.spacing * starts, origin + axis.spacing * ends
        first, rise = highest.take([0], 1 + k), np.diff(highest, axis=1 + k)
        highest = first + np.maximum(rise * starts, rise * ends)
    lowest = bound(boxes, count)
    excess = np.where(lowest <= 0, highest - np.nan_to_num(lowest, neginf=0), 0)
    return excess.reshape(len(cells), -1).max(axis=1).clip(min=0).astype(np.float32)
