"""The paper's figures of the bicycle: slices of its tube, and a safe and an unsafe trajectory."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from safefilter._table.slices import make_slice
from safefilter._table.table import Table
from safefilter.demos._paper_rollouts import START, Rollouts
from safefilter.demos._plots import style
from safefilter.demos._plots.regions import ALONE, TARGET, draw_region
from safefilter.demos._plots.surfaces import draw_solids, new_space, solid_swatch
from safefilter.demos._plots.view import View
from safefilter.envs._palette import BLUE, INK, MUTED

SLICES = tuple({"psi": math.pi / 4, "vy": vy, "omega": -1.1} for vy in (0.0, 18.0))
POSE = ("X", "Y", "psi")


@dataclass(frozen=True)
class _Path:
    """A rollout as far as it is drawn: to the horizon, or until it enters the target."""

    label: str
    colour: str
    dashes: str
    times: np.ndarray
    states: np.ndarray
    values: np.ndarray
    entered: bool

    @property
    def line(self) -> dict[str, Any]:
        return {"color": self.colour, "ls": self.dashes, "lw": 2.5, "gid": self.label, "zorder": 9}


def draw_slices(table: Table) -> Figure:
    """The paper's two slices, each over the flat cuts through its middle."""
    figure = style.new_poster(13, 10, f"Bicycle, {table.horizon:g} s to go")
    above = figure.add_gridspec(1, 2, left=0, right=0.98, bottom=0.35, top=0.88, wspace=0)
    below = figure.add_gridspec(1, 4, left=0.07, right=0.97, bottom=0.12, top=0.3, wspace=0.42)
    for index, at in enumerate(SLICES):
        cut = View((table,), names=("X", "Y", "vx"), at=at).cut()
        ax, values = new_space(figure, above[index]), cut.value(table)
        draw_solids(ax, cut, [(values, ALONE), (cut.level(), TARGET)])
        share = f"The tube fills {(values <= 0).mean():.0%} of this slice."
        style.set_title(ax, style.describe_fixed(cut), share)
        for offset, (along, held) in enumerate((("X", "Y"), ("Y", "X"))):
            flat = View((table,), names=(along, "vx"), at={**at, held: 0.0}).cut()
            plane = figure.add_subplot(below[2 * index + offset])
            draw_region(plane, flat, flat.value(table), ALONE)
            draw_region(plane, flat, flat.level(), TARGET)
            style.name_axes(plane, flat, ticks=4)
            style.set_title(plane, style.describe_fixed(flat, [held, "vy"]))
    style.add_figure_legend(figure, {"unsafe set": solid_swatch(TARGET), "tube": ALONE.swatch()})
    return figure


def draw_trajectories(table: Table, rollouts: Rollouts) -> Figure:
    """Both examples in (X, Y, psi) at four times, then from above, and their values."""
    paths = _examples(rollouts)
    velocities = ", ".join(f"{name} = {style.number(value)}" for name, value in START.items())
    figure = style.new_poster(16, 11, f"Bicycle under the optimal control, from {velocities}")
    left = figure.add_gridspec(2, 2, left=0, right=0.62, bottom=0.07, top=0.89, hspace=0.24)
    right = figure.add_gridspec(2, 1, left=0.7, right=0.98, bottom=0.11, top=0.89, hspace=0.36)
    left.update(wspace=0)
    for index, time in enumerate(np.linspace(0, table.horizon, 6)[[0, 1, 3, 5]]):
        _draw_moment(new_space(figure, left[index]), table, paths, time)
    _draw_from_above(figure.add_subplot(right[0]), table, paths)
    _draw_values(figure.add_subplot(right[1]), paths)
    entries: dict[str, Artist] = {path.label: Line2D([], [], **path.line) for path in paths}
    entries["enters the unsafe set"] = Line2D([], [], color=INK, marker="X", ms=11, lw=0)
    entries |= {"unsafe set": solid_swatch(TARGET), "tube": ALONE.swatch()}
    style.add_figure_legend(figure, entries)
    return figure


def _examples(rollouts: Rollouts) -> list[_Path]:
    paths = []
    for index, label, colour, dashes in (
        (rollouts.safe_example(), "starts outside the tube", BLUE, "solid"),
        (rollouts.unsafe_example(), "starts inside the tube", INK, "dashed"),
    ):
        if index is not None:
            entered = bool(rollouts.entered[index])
            drawn = slice(rollouts.entry_steps[index] + 1 if entered else None)
            course = rollouts.states[index, drawn], rollouts.values[index, drawn]
            paths.append(_Path(label, colour, dashes, rollouts.times[drawn], *course, entered))
    return paths


def _draw_moment(ax: Any, table: Table, paths: list[_Path], time: float) -> None:
    """Draw the paths up to one time, and the remaining tube at the first path's velocities."""
    states = table.problem.states
    pose = [states.index(name) for name in POSE]
    so_far = [path.states[path.times <= time + 1e-9] for path in paths]
    at = {name: round(so_far[0][-1, states.index(name)], 2) for name in START} if paths else START
    cut = make_slice(table.problem, POSE, at, points=61)
    tube = cut.value(table, table.horizon - time)
    draw_solids(ax, cut, [(tube, ALONE), (cut.level(), TARGET)])
    for path, course in zip(paths, so_far, strict=True):
        wraps = np.flatnonzero(np.abs(np.diff(course[:, pose[2]])) > math.pi) + 1
        ax.plot(*np.insert(course[:, pose], wraps, np.nan, axis=0).T, **path.line)
        _mark(ax, path, course[-1, pose], ended=len(course) == len(path.states))
    style.set_title(ax, f"{table.horizon - time:.3g} s to go", style.describe_fixed(cut))


def _draw_from_above(ax: Axes, table: Table, paths: list[_Path]) -> None:
    states = table.problem.states
    place = [states.index(name) for name in POSE[:2]]
    first = dict(zip(states, paths[0].states[0], strict=True)) if paths else START
    at = {name: value for name, value in first.items() if name not in POSE[:2]}
    cut = View((table,), names=POSE[:2], at=at).cut()
    draw_region(ax, cut, cut.value(table), ALONE)
    draw_region(ax, cut, cut.level(), TARGET)
    for path in paths:
        ax.plot(*path.states[:, place].T, **path.line)
        ax.plot(*path.states[0, place], marker="o", color=path.colour, mfc="white", ms=8, zorder=10)
        _mark(ax, path, path.states[-1, place], ended=True)
    style.name_axes(ax, cut)
    style.set_title(ax, "From above, with the tube at the start", style.describe_fixed(cut))


def _draw_values(ax: Axes, paths: list[_Path]) -> None:
    ax.axhline(0, color=MUTED, linewidth=1)
    for path in paths:
        ax.plot(path.times, path.values, **path.line)
        _mark(ax, path, np.array([path.times[-1], path.values[-1]]), ended=True)
    ax.set_xlabel("time since the start (s)", fontsize=style.LABEL_SIZE)
    ax.set_ylabel("value", fontsize=style.LABEL_SIZE)
    ax.tick_params(labelsize=style.TEXT_SIZE)
    style.set_title(ax, "The value along each path", "at or below zero is inside the tube")


def _mark(ax: Any, path: _Path, point: np.ndarray, ended: bool) -> None:
    marker, size = ("X", 12) if ended and path.entered else ("o", 8)
    ax.plot(*point[:, None], marker=marker, ms=size, color=path.colour, mec="white", zorder=10)
