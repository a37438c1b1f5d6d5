"""Split a subsystem's Hamiltonian into independent games, one for each set of coupled axes."""

import itertools
import math
from collections import Counter
from dataclasses import dataclass
from typing import Literal

import numpy as np

from safefilter._native.memory import whole_vectors
from safefilter._problem.candidates import Factor, affine_in, control_points, disturbance_points
from safefilter._problem.expressions.expression import Expr, is_affine
from safefilter._problem.grid import Axis
from safefilter._problem.inputs import InputSet
from safefilter._problem.problem import Problem
from safefilter.precompute._decomposition.subsystems import Subsystem

_MOST_PIECES = 4096
_MOST_TABLE_ENTRIES = 1 << 25
_OWN_DISTURBANCE_PIECES = 128
_SHARED_DISTURBANCE_PIECES = 32


@dataclass(frozen=True, eq=False)
class Move:
    """One choice in a game. Each option is a set of boxes, of which the adversary gets the worst.

    `low` and `high` have the shape (options, boxes, names).
    """

    kind: Literal["missing", "control", "disturbance"]
    names: tuple[str, ...]
    low: np.ndarray
    high: np.ndarray

    @property
    def options(self) -> int:
        return len(self.low)


@dataclass(frozen=True)
class Term:
    axis: Axis
    rate: Expr
    own_moves: tuple[Move, ...]  # inputs that no other axis feels
    walled: bool  # driven by a missing state, which may not push it off the grid


@dataclass(frozen=True)
class Game:
    terms: tuple[Term, ...]
    moves: tuple[Move, ...]  # missing states, then shared controls, then shared disturbances
    piece_edges: dict[str, np.ndarray]  # for each missing state, the nodes that bound its pieces

    def options(self, kind: str) -> int:
        return math.prod(move.options for move in self.moves if move.kind == kind)

    @property
    def cases(self) -> int:
        return math.prod(move.options for move in self.moves)


@dataclass(frozen=True)
class Arrangement:
    """A subsystem's axes in storage order, inner one last, and its games in the same order."""

    axes: tuple[Axis, ...]
    games: tuple[Game, ...]

    @property
    def padded_shape(self) -> tuple[int, ...]:
        return (*(axis.points for axis in self.axes[:-1]), whole_vectors(self.axes[-1].points))


def arrange(problem: Problem, subsystem: Subsystem) -> Arrangement:
    axes = [axis for axis in problem.axes if axis.name in subsystem.states]
    rates = dict(zip(problem.axes, problem.dynamics, strict=True))

    def merit(axis: Axis) -> float:
        """Padding is wasted work, and velocities that vary along a row take up the cache."""
        varying = sum(axis.name in rates[other].variables for other in axes)
        return axis.points / (whole_vectors(axis.points) + 4) * 0.97**varying

    inner = max(reversed(axes), key=merit)
    axes = [axis for axis in axes if axis is not inner] + [inner]
    rates = {axis: rates[axis] for axis in axes}
    missing = [(axis,) for axis in problem.axes if axis not in axes]
    factors: list[tuple] = [*missing, *problem.controls.factors(), *problem.disturbances.factors()]
    feels = {
        axis: [f for f in factors if any(item.name in rate.variables for item in f)]
        for axis, rate in rates.items()
    }
    components: list[list[Axis]] = []
    for axis in axes:
        linked = [c for c in components if any(f in feels[a] for a in c for f in feels[axis])]
        components = [c for c in components if c not in linked]
        components.append([*itertools.chain(*linked), axis])
    games = [_game(problem, axes, {a: rates[a] for a in c}, feels) for c in components]
    return Arrangement(tuple(axes), tuple(games))


def _game(problem: Problem, axes: list[Axis], rates: dict[Axis, Expr], feels: dict) -> Game:
    users = Counter(factor for axis in rates for factor in feels[axis])
    missing = [axis for axis in problem.axes if (axis,) in users]
    disturbances = [f for f in problem.disturbances.factors() if f in users]
    controls = [f for f in problem.controls.factors() if f in users]
    shared = {f for f in controls + disturbances if users[f] > 1}
    for axis in rates:
        # Settling a control inside the min over a disturbance would let it see the disturbance.
        if shared.intersection(feels[axis], disturbances):
            shared.update(f for f in feels[axis] if f in controls)
    moves = {f: _points("control", f, control_points(problem, f)) for f in controls}
    moves |= {f: _disturbance(problem, f, f in shared) for f in disturbances}

    widest = max(math.prod(a.points for a in axes if a.name in r.variables) for r in rates.values())
    others = math.prod(moves[f].options for f in shared)
    edges = _piece_edges(missing, min(_MOST_PIECES, _MOST_TABLE_ENTRIES // (widest * others)))
    pieces = [_pieces(axis, edges[axis.name], list(rates.values())) for axis in missing]
    terms = tuple(
        Term(
            axis,
            rate,
            tuple(move for f, move in moves.items() if f in feels[axis] and f not in shared),
            walled=not axis.periodic and any(a.name in rate.variables for a in missing),
        )
        for axis, rate in rates.items()
    )
    return Game(terms, (*pieces, *(move for f, move in moves.items() if f in shared)), edges)


def _points(kind: Literal["control", "disturbance"], factor: Factor, points: np.ndarray) -> Move:
    boxes = points[:, None]
    return Move(kind, tuple(item.name for item in factor), boxes, boxes)


def _disturbance(problem: Problem, factor: Factor, shared: bool) -> Move:
    box = InputSet(factor)
    if factor[0].values or affine_in(problem, factor):
        points = disturbance_points(problem, factor)
        if shared and not factor[0].values:  # the centre lets it hold the state in a valley
            points = np.unique(np.vstack([points, (box.low + box.high) / 2]), axis=0)
        return _points("disturbance", factor, points)
    budget = _SHARED_DISTURBANCE_PIECES if shared else _OWN_DISTURBANCE_PIECES
    ticks = max(round((budget * len(factor) ** 2) ** (1 / len(factor))), 2)
    low = np.array(list(itertools.product(range(ticks), repeat=len(factor)))) * 2 / ticks - 1
    high = low + 2 / ticks
    meets_ball = np.linalg.norm(np.clip(0, low, high), axis=1) <= 1
    ends = (box.low + (box.high - box.low) * (u[meets_ball, None] + 1) / 2 for u in (low, high))
    return Move("disturbance", box.names, *ends)


def _piece_edges(missing: list[Axis], budget: int) -> dict[str, np.ndarray]:
    """One piece for each cell, or wider ones where several missing states would make too many."""
    counts = {axis: axis.cells for axis in missing}
    while math.prod(counts.values()) > max(budget, 1):
        counts[max(counts, key=lambda axis: counts[axis])] -= 1
    return {a.name: np.linspace(0, a.cells, n + 1).round().astype(int) for a, n in counts.items()}


def _pieces(axis: Axis, edges: np.ndarray, rates: list[Expr]) -> Move:
    ends = np.stack([axis.edges[edges[:-1]], axis.edges[edges[1:]]], axis=1)[..., None]
    if is_affine(rates, [axis.name]):  # the extremes are at the ends
        return Move("missing", (axis.name,), ends, ends)
    return Move("missing", (axis.name,), ends[:, :1], ends[:, 1:])
