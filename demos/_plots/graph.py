"""The state dependency graph, beside the part of it that each subsystem solves."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch, Patch

from safefilter._problem.edges import watched_states
from safefilter._problem.problem import Problem
from safefilter.demos._plots import style
from safefilter.envs._palette import BLUE, INK, MUTED, PANEL, PAPER, SKY, UNSAFE
from safefilter.precompute._decomposition.graph import DependencyGraph
from safefilter.precompute._decomposition.subsystems import label

Edge = tuple[str, str]

_STATE = {"facecolor": style.blend(SKY, 0.35), "edgecolor": BLUE, "linewidth": 1.2}
_JUDGED = {"facecolor": style.blend(UNSAFE, 0.3), "edgecolor": UNSAFE, "linewidth": 3.0}
_MISSING = {"facecolor": PAPER, "edgecolor": MUTED, "linewidth": 1.2, "linestyle": "dashed"}


def draw_graph(problem: Problem, subsystems: Sequence[Sequence[str]]) -> np.ndarray:
    """Draw the graph, and each subsystem's part if it is decomposed. Return the panels' axes."""
    graph = DependencyGraph(problem)
    parts = [] if set(subsystems[0]) == set(graph.states) and len(subsystems) == 1 else subsystems
    rows, columns = style.panel_shape(len(parts)) if parts else (1, 0)
    widest = max(len(graph.states), *(len(part) + len(graph.missing(part)) for part in subsystems))
    letters = max(map(len, graph.states))
    side = 2.2 + 0.09 * letters + 0.015 * letters * min(widest, 6)
    whole = max(3.4 + 0.22 * len(graph.states) + 0.14 * letters, 0 if parts else 6.6)
    figure = style.new_figure(whole + side * columns, max(3.0 * rows + 0.6, 0.75 * whole + 0.8))
    grid = figure.add_gridspec(rows, 1 + columns, width_ratios=[whole, *[side] * columns])

    ax = figure.add_subplot(grid[:, 0])
    _draw_part(ax, problem, graph, graph.states, size=14)
    title = f"{problem.name}, dependency graph"
    style.set_title(ax, title, *_inputs(problem, graph.states), width=int(10.5 * whole))
    for index, part in enumerate(parts):
        ax = figure.add_subplot(grid[index // columns, 1 + index % columns], facecolor=PANEL)
        _draw_part(ax, problem, graph, part, size=11)
        style.set_title(ax, label(part), *_inputs(problem, part), width=int(10.5 * side))

    entries: dict[str, Artist] = {
        "used by the unsafe set": Patch(**_JUDGED),  # type: ignore[arg-type]
        "other state": Patch(**_STATE),  # type: ignore[arg-type]
        "missing state": Patch(**_MISSING),  # type: ignore[arg-type]
        "its rate depends on": Line2D([], [], color=INK, marker=r"$\rightarrow$", ms=20, lw=0),
    }
    if not any(graph.missing(part) for part in parts):
        del entries["missing state"]
    style.add_figure_legend(figure, entries)
    return np.array(figure.axes, dtype=object)


def _draw_part(
    ax: Axes, problem: Problem, graph: DependencyGraph, states: Sequence[str], size: int
) -> None:
    edges = [(state, used) for state in states for used in graph.uses[state]]
    places = _ring([*states, *graph.missing(states)], edges)
    boxes = {}
    for name, (x, y) in places.items():
        look = _JUDGED if name in watched_states(problem) else _STATE
        box = {
            "boxstyle": "round,pad=0.45,rounding_size=0.8",
            **(look if name in states else _MISSING),
        }
        node = ax.text(x, y, name, size=size, color=INK, ha="center", va="center", bbox=box)
        node.set(gid="state" if name in states else "missing", zorder=2)
        boxes[name] = node.get_bbox_patch()
    for state, used in edges:
        length = np.hypot(*np.subtract(places[state], places[used]))
        bend = 0.12 / max(length, 1) if (used, state) in edges else 0
        arrow = FancyArrowPatch(
            places[state],
            places[used],
            patchA=boxes[state],
            patchB=boxes[used],
            arrowstyle="-|>",
            connectionstyle=f"arc3,rad={bend}",
            mutation_scale=size + 3,
            shrinkA=3,
            shrinkB=3,
            color=INK if used in states else MUTED,
            linestyle="solid" if used in states else (0, (3, 2)),
            linewidth=1.3,
            zorder=3,  # After the boxes, whose size is known only once they are drawn.
            gid=f"{state} -> {used}",
        )
        arrow.set_in_layout(False)
        ax.add_artist(arrow)
    reach = 1.3 + 0.04 * max(map(len, places))
    ax.set(xlim=(-reach, reach), ylim=(-1.35, 1.35), xticks=[], yticks=[])
    ax.spines[:].set_visible(False)


def _ring(names: list[str], edges: list[Edge]) -> Mapping[str, tuple[float, float]]:
    """Positions for the states on a circle, so that no edge passes through a state."""
    angles = np.pi * (1 - (2 * np.arange(len(names)) + (len(names) > 2)) / len(names))
    ring = np.column_stack([np.cos(angles), np.sin(angles)]) * (len(names) > 1)
    seats = dict(zip(names, map(tuple, ring), strict=True))

    def length(seats: Mapping[str, tuple]) -> float:
        return sum(float(np.hypot(*np.subtract(seats[a], seats[b]))) for a, b in edges)

    while True:
        swaps = [seats | {a: seats[b], b: seats[a]} for a, b in combinations(names, 2)]
        best = min(swaps, key=length, default=seats)
        if length(best) > length(seats) - 1e-9:
            return seats
        seats = best


def _inputs(problem: Problem, states: Sequence[str]) -> list[str]:
    """The controls and disturbances that act on `states`."""
    rates = [problem.dynamics[problem.states.index(state)] for state in states]
    lines = []
    for kind, inputs in (("control", problem.controls), ("disturbance", problem.disturbances)):
        if acting := [name for name in inputs.names if any(name in r.variables for r in rates)]:
            lines.append(f"{kind}{'s' * (len(acting) > 1)}: {', '.join(acting)}")
    return ["; ".join(lines) or "no input"]
