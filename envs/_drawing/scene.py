"""The phase plane, which shows any problem and which the vehicles' scenes extend."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.path import Path
from pygame import Rect

from safefilter.envs import _palette as palette
from safefilter.envs._drawing.canvas import Canvas, circle
from safefilter.envs._drawing.plane import Plane
from safefilter.envs._drawing.regions import BAND, tube_region, unsafe_region

if TYPE_CHECKING:
    from safefilter._problem.problem import Problem
    from safefilter._table.table import Table

TUBE_OPACITY = 0.3
UNSAFE_OPACITY = 0.6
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

    @property
    def state(self) -> np.ndarray:
        return self.trail[-1]

    @property
    def colour(self) -> str:
        """Of whoever is in control."""
        return palette.OVERRIDE if self.overridden[-1:].any() else palette.NOMINAL


class Scene:
    unit = ""  # Set where both axes are lengths, which are then drawn to one scale.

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

    def draw_background(self, canvas: Canvas) -> None:
        """Draw what never changes."""
        canvas.box(self.plane.rect, palette.PANEL)
        with canvas.clipped(self.plane.rect):
            self._draw_ground(canvas)
        self.plane.draw_border(canvas)
        labels = [f"{name} ({self.unit})" if self.unit else name for name in self.names]
        self.plane.label_across(canvas, labels[0])
        if len(labels) > 1:
            self.plane.label_up(canvas, labels[1])

    def draw(self, canvas: Canvas, moment: Moment, table: Table | None = None) -> None:
        with canvas.clipped(self.plane.rect):
            if table is not None:
                tube = tube_region(table, self.names, moment.state)
                self._draw_region(canvas, tube, palette.TUBE, TUBE_OPACITY)
            self._draw_region(canvas, self._unsafe(moment.state), palette.UNSAFE, UNSAFE_OPACITY)
            self._draw_goal(canvas, moment)
            self._draw_trail(canvas, moment)
            self._draw_body(canvas, moment)

    def pixels(self, states: np.ndarray) -> np.ndarray:
        """Where `(..., n)` states are drawn."""
        points = np.zeros((*states.shape[:-1], 2))
        points[..., : len(self._columns)] = states[..., self._columns]
        return self.plane.pixels(points)

    def _draw_ground(self, canvas: Canvas) -> None:
        self.plane.draw_grid(canvas)

    def _draw_body(self, canvas: Canvas, moment: Moment) -> None:
        canvas.shape(circle(self.pixels(moment.state), 7), moment.colour, palette.INK, width=1.5)

    def _unsafe(self, state: np.ndarray) -> Path | None:
        if self._unsafe_moves or not hasattr(self, "_last_unsafe"):
            self._last_unsafe = unsafe_region(self.problem, self.names, state)
        return self._last_unsafe

    def _draw_region(self, canvas: Canvas, region: Path | None, colour: str, opacity: float) -> None:
        if region is not None:
            canvas.shape(self.plane.path(region), colour, colour, width=1.5, opacity=opacity)

    def _draw_goal(self, canvas: Canvas, moment: Moment) -> None:
        goal, rect = moment.goal, self.plane.rect
        if not len(goal) or not set(range(len(goal))) <= set(self._columns):
            return
        x, y = self.pixels(np.concatenate([goal, moment.state[len(goal) :]]))
        if len(goal) == 1:
            upright = self._columns[0] == 0
            ends = [(x, rect.top), (x, rect.bottom)] if upright else [(rect.x, y), (rect.right, y)]
            canvas.line(ends, palette.GOAL, 2.5, dashes=(8, 5))
        else:
            ring = circle((0, 0), moment.goal_radius)
            ring = Path(np.asarray(ring.vertices) * self.plane.scale + (x, y), ring.codes)
            canvas.shape(ring, palette.GOAL, palette.GOAL, width=2, opacity=0.15, dashes=(6, 4))

    def _draw_trail(self, canvas: Canvas, moment: Moment) -> None:
        points = self.pixels(moment.trail)
        joined = np.ones(len(points) - 1, dtype=bool)
        for axis, column in zip(self._axes, self._columns, strict=True):
            if axis.periodic:  # A step across the seam is not a line across the plane.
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
