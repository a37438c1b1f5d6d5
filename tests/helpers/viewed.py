"""Tables and episodes whose pictures are known, and ways to find things in pictures."""

import numpy as np
from small_tables import braking_problem, braking_values

import safefilter as sf
from safefilter.demos._episode import Episode
from safefilter.demos._viewing.player import Replay
from safefilter.envs import _palette as palette

DT = 0.05


def cart_table():
    problem = braking_problem((61, 41))
    return sf.Table(problem, (braking_values(problem, [9.0]),), times=[9.0], converged=True)


def disc_table():
    """Not the bicycle's tube, but one that is easy to find: a disc of radius 8 - vx at (3, -5).

    A second subsystem takes over where omega is large.
    """
    problem = sf.Problem.load("bicycle")
    nodes = {axis.name: axis.nodes for axis in problem.axes}
    x, y, vx = np.meshgrid(nodes["X"], nodes["Y"], nodes["vx"], indexing="ij")
    _, omega = np.meshgrid(nodes["psi"], nodes["omega"], indexing="ij")
    values = np.hypot(x - 3, y + 5) - (8 - vx), 100 * omega - 50
    return sf.Table(
        problem,
        tuple(array[None].astype(np.float32) for array in values),
        subsystems=(("X", "Y", "vx"), ("psi", "omega")),
        times=[1.0],
        converged=True,
    )


def episode_through(problem, states, table=None, **columns):
    states = np.array(states, dtype=float)
    steps, controls = len(states) - 1, len(problem.controls)
    defaults = {
        "goals": np.zeros((steps + 1, 0)),
        "values": table.subsystem_values(states) if table else np.zeros((steps + 1, 0)),
        "proposed": np.zeros((steps, controls)),
        "applied": np.zeros((steps, controls)),
        "intervened": np.zeros(steps, bool),
        "status": np.full(steps, b"safe", "S16"),
        "cost": np.zeros(steps),
        "reward": np.zeros(steps),
    }
    columns = defaults | {name: np.array(column) for name, column in columns.items()}
    return Episode(problem, DT, table.subsystems if table else (), 2.0, states, **columns)


def at_the_end(episode, table=None, axes=None):
    """The last frame, and its column."""
    player = Replay([episode], table, axes)
    player.seek(player.end)
    player.draw()
    return player.dashboard.canvas.rgb(), player.dashboard.columns[0]


def is_colour(image, colour, tolerance=12):
    rgb = palette.rgb(colour) if isinstance(colour, str) else colour
    return np.abs(image.astype(int) - rgb).max(axis=-1) <= tolerance


def find(image, colour, rect, across, up, tolerance=12):
    """The centres of the pixels of a colour in `rect`, in coordinates that span `across`, `up`."""
    inside = image[rect.top : rect.bottom, rect.left : rect.right]
    rows, columns = np.nonzero(is_colour(inside, colour, tolerance))
    x = np.interp(columns + 0.5, [0, rect.w], across)
    return np.column_stack([x, np.interp(rows + 0.5, [0, rect.h], up[::-1])])


def find_in(image, colour, scene, tolerance=12):
    spans = {axis.name: (axis.low, axis.high) for axis in scene.problem.axes}
    return find(image, colour, scene.plane.rect, *map(spans.get, scene.names), tolerance)
