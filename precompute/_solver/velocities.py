"""Tabulate one axis's velocity over the nodes and the cases of its game."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from safefilter._errors import ProblemError
from safefilter._problem.expressions.intervals import Interval, along, enclose, point, slabs
from safefilter._problem.grid import Axis
from safefilter._problem.problem import Problem
from safefilter.precompute._solver.terms import Game, Move, Term

_FASTEST = 1e30  # cells per second that float32 can still multiply by a slope


def table_shape(axes: Sequence[Axis], game: Game, term: Term) -> tuple[int, ...]:
    """The game's moves and then the axes, with 1 for each that the term does not depend on."""
    used = term.rate.variables
    return (
        *(1 if used.isdisjoint(move.names) else move.options for move in game.moves),
        *(axis.points if axis.name in used else 1 for axis in axes),
    )


def tabulate(problem: Problem, axes: Sequence[Axis], game: Game, term: Term) -> np.ndarray:
    """Cells per second, with the shape (2, *table_shape), or (1, ...) if the two are the same.

    First is the highest velocity that the term's own controls can ensure, second the lowest.
    """
    shape = table_shape(axes, game, term)
    moves = [*term.own_moves, *game.moves]
    # The dimensions are each move's boxes, then each move's options, then the axes.
    count, lead = 2 * len(moves) + len(axes), len(moves) + len(term.own_moves)
    kinds = [move.kind for move in term.own_moves]
    controls = tuple(len(moves) + k for k, kind in enumerate(kinds) if kind == "control")
    adversary = tuple(d for d in range(lead) if d not in controls)
    used = [move for move in moves if not term.rate.variables.isdisjoint(move.names)]
    cost = math.prod(m.low.shape[1] * (m.options if m in term.own_moves else 1) for m in used)

    table = np.empty((2, *shape), np.float32)
    for slab in slabs(shape, cost):
        cuts = (slice(None),) * len(term.own_moves) + slab
        boxes = {
            axis.name: point(along(axis.nodes[cuts[len(moves) + k]], 2 * len(moves) + k, count))
            for k, axis in enumerate(axes)
        }
        for k, move in enumerate(moves):
            boxes |= _boxes(move, cuts[k], k, len(moves) + k, count)
        low, high = (np.array(b, ndmin=count, copy=None) for b in enclose(term.rate, boxes))
        if (
            not -_FASTEST
            < low.min() / term.axis.spacing
            <= high.max() / term.axis.spacing
            < _FASTEST
        ):
            raise _not_finite(problem, term, boxes, low, high)
        rising = low.min(adversary, keepdims=True).max(tuple(range(lead)))
        falling = high.max(adversary, keepdims=True).min(tuple(range(lead)))
        table[0][slab], table[1][slab] = rising / term.axis.spacing, falling / term.axis.spacing
    return table[:1] if np.array_equal(table[0], table[1]) else table


def _boxes(move: Move, cut: slice, boxes: int, options: int, count: int) -> dict[str, Interval]:
    def laid_out(ends: np.ndarray, k: int) -> np.ndarray:
        part = ends[cut, :, k].T
        return np.expand_dims(part, tuple(d for d in range(count) if d not in (boxes, options)))

    lows = {name: laid_out(move.low, k) for k, name in enumerate(move.names)}
    return {
        name: (low, low if move.low is move.high else laid_out(move.high, k))
        for k, (name, low) in enumerate(lows.items())
    }


def _not_finite(
    problem: Problem, term: Term, boxes: Mapping[str, Interval], low: np.ndarray, high: np.ndarray
) -> ProblemError:
    size = np.nan_to_num(np.maximum(np.abs(low), np.abs(high)), nan=np.inf)
    worst = np.unravel_index(size.argmax(), size.shape)
    places = []
    for name in (name for name in boxes if name in term.rate.variables):
        ends = dict.fromkeys(f"{np.broadcast_to(e, size.shape)[worst]:.6g}" for e in boxes[name])
        places.append(f"{name} = {' to '.join(ends)}")
    name = term.axis.name
    return ProblemError(
        f"dynamics.{name} = {problem.equations[name]!r} is not finite at {', '.join(places)}. "
        "Guard the expression, or narrow the ranges to where it holds."
    )
