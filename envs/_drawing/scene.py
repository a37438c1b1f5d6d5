"""The phase plane, which shows any problem and which the vehicles' scenes extend."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.path import Path
from pygame import Rect

from safefilter.envs import _palette as palette
from safefilter.envs._drawing.canvas import Canvas, circle
from safefilter.envs._drawing.plane import Plane
from safefilter.envs._drawing.regions import (
    BAND,
    proved_region,
    tube_region,
    unsafe_projection,
    unsafe_region,
)

if TYPE_CHECKING:
    from safefilter._problem.problem import Problem
    from safefilter._table.table import Table

# Keywords of `Canvas.shape`, by the names that a legend gives them.
AREAS: dict[str, dict[str, Any]] = {
    "tube": {"fill": palette.TUBE, "opacity": 0.3, "edge": palette.TUBE, "width": 1.5},
    "proved": {"fill": palette.SKY, "opacity": 0.2},
    "unsafe now": {"edge": palette.UNSAFE, "width": 1.5, "hatched": True},
    "unsafe at times": {"edge": palette.UNSAFE, "dashes": (4, 4)},
    "one-way road": {"fill": palette.ROAD},
    "goal": {"fill": palette.GOAL, "opacity": 0.15, "edge": palette.GOAL, "width": 2},
}
TRAIL_WIDTH = 3
VIOLATION_WIDTH = 10


@dataclass(frozen=True)
class Moment:
    """What a scene shows. The flags have one entry for each step of the trail."""

    trail: np.ndarray  # (steps + 1, n), ending at the present state
    overridden: np.ndarray
    violated: np.ndarray
    control: np.ndarray
    goal: np.ndarray  # values of the first states: none, a finish line, or a position
    goal_radius: float
    rows: Mapping[str, np.ndarray] = field(default_factory=dict)  # of a joint filter's constraints
    seen_from: np.ndarray | None = None  # the state at which they were, if not the present one
    joined: Sequence[bool] | bool = True  # false for a step at which the trail jumps

    @property
    def state(self) -> np.ndarray:
        return self.trail[-1]

    @property
    def colour(self) -> str:
        """The colour that shows whether the policy or the filter is in control."""
        return palette.OVERRIDE if self.overridden[-1:].any() else palette.NOMINAL


class Scene:
    unit = ""  # Set where both axes are lengths, which are then drawn to one scale.
    projection = "unsafe at times"  # How to show where states off the plane decide what is unsafe.

    def __init__(self, problem: Problem, names: tuple[str, ...], room: Rect) -> None:
        self.problem, self.names = problem, names
        self._columns = [problem.states.index(name) for name in names]
        self._axes = [problem.axes[column] for column in self._columns]
        across, up = (*((axis.low, axis.high) for axis in self._axes), BAND)[:2]
        if self.unit:
            aspect = np.ptp(up) / np.ptp(across)
            room = Rect(0, 0, 10_000, round(10_000 * aspect)).fit(room)
        self.plane = Plane(room, across, up)
        self._unsafe_moves = not problem.unsafe.variables <= set(names)
        self._unsafe = unsafe_projection(problem, names)
        self.areas = {"unsafe now", *([self.projection] if self._unsafe_moves else [])}

    def draw_background(self, canvas: Canvas) -> None:
        """Draw what never changes."""
        canvas.box(self.plane.rect, palette.PANEL)
        with canvas.clipped(self.plane.rect):
            self._draw_ground(canvas)
            if self._unsafe_moves and self._unsafe is not None:
                self._draw_projection(canvas, self._unsafe)
        self.plane.draw_border(canvas)
        labels = [f"{name} ({self.unit})" if self.unit else name for name in self.names]
        self.plane.label_across(canvas, labels[0])
        if len(labels) > 1:
            self.plane.label_up(canvas, labels[1])

    def draw(self, canvas: Canvas, moment: Moment, table: Any = None) -> None:
        with canvas.clipped(self.plane.rect):
            self._draw_sets(canvas, moment, table)
            self._draw_goal(canvas, moment)
            self._draw_trail(canvas, moment)
            self._draw_body(canvas, moment)

    def pixels(self, states: np.ndarray) -> np.ndarray:
        """Where `(..., n)` states are drawn."""
        points = np.zeros((*states.shape[:-1], 2))
        points[..., : len(self._columns)] = states[..., self._columns]
        return self.plane.pixels(points)

    def shows_goal(self, size: int) -> bool:
        """Whether the plane holds all of the first `size` states."""
        return size > 0 and set(range(size)) <= set(self._columns)

    def _draw_sets(self, canvas: Canvas, moment: Moment, table: Table | None) -> None:
        if table is not None and table.proof:
            self._draw_area(canvas, "proved", proved_region(table.proof, self.names, moment.state))
        if table is not None:
            self._draw_area(canvas, "tube", tube_region(table, self.names, moment.state))
        unsafe = self._unsafe
        if self._unsafe_moves:
            unsafe = unsafe_region(self.problem, self.names, moment.state)
        self._draw_area(canvas, "unsafe now", unsafe)

    def _draw_ground(self, canvas: Canvas) -> None:
        self.plane.draw_grid(canvas)

    def _draw_body(self, canvas: Canvas, moment: Moment) -> None:
        canvas.shape(circle(self.pixels(moment.state), 7), moment.colour, palette.INK, width=1.5)

    def _draw_projection(self, canvas: Canvas, region: Path) -> None:
        self._draw_area(canvas, self.projection, region)

    def _draw_area(self, canvas: Canvas, name: str, region: Path | None) -> None:
        if region is not None:
            canvas.shape(self.plane.path(region), **AREAS[name])

    def _draw_goal(self, canvas: Canvas, moment: Moment) -> None:
        goal, rect = moment.goal, self.plane.rect
        if not self.shows_goal(len(goal)):
            return
        x, y = self.pixels(np.concatenate([goal, moment.state[len(goal) :]]))
        if len(goal) == 1:
            upright = self._columns[0] == 0
            ends = [(x, rect.top), (x, rect.bottom)] if upright else [(rect.x, y), (rect.right, y)]
            canvas.line(ends, palette.GOAL, 3)
        else:
            ring = circle((0, 0), moment.goal_radius)
            ring = Path(np.asarray(ring.vertices) * self.plane.scale + (x, y), ring.codes)
            canvas.shape(ring, **AREAS["goal"])

    def _draw_trail(self, canvas: Canvas, moment: Moment) -> None:
        points = self.pixels(moment.trail)
        joined = np.full(len(points) - 1, moment.joined, dtype=bool)
        for axis, column in zip(self._axes, self._columns, strict=True):
            if axis.periodic:  # A step across the periodic boundary is not a line across the plane.
                joined &= np.abs(np.diff(moment.trail[:, column])) < (axis.high - axis.low) / 2
        draw_steps(canvas, points, joined & moment.violated, palette.UNSAFE, VIOLATION_WIDTH)
        draw_steps(canvas, points, joined & ~moment.overridden, palette.NOMINAL, TRAIL_WIDTH)
        draw_steps(canvas, points, joined & moment.overridden, palette.OVERRIDE, TRAIL_WIDTH)


def draw_steps(
    canvas: Canvas, points: np.ndarray, chosen: np.ndarray, colour: str, width: float
) -> None:
    """Join `points[k]` to `points[k + 1]` wherever `chosen[k]`."""
    arrives, leaves = np.append(False, chosen), np.append(chosen, False)
    kept = arrives | leaves
    if kept.any():
        codes = np.where(arrives, Path.LINETO, Path.MOVETO)[kept]
        canvas.shape(Path(points[kept], codes), edge=colour, width=width)
