"""Tables with known values, and ways to read a Matplotlib picture back."""

from itertools import combinations

import numpy as np
from matplotlib.text import Text

import safefilter as sf


def ball_table(centre, *, radius=1.0, speed=1.0, points=41, reach=5.0, subsystems=None):
    """A ball that grows by `speed` for 2 s: the value is distance - radius - speed * time to go.

    `centre` maps the states to its coordinates. Each state's rate is the next state.
    """
    names = list(centre)
    distance = " + ".join(f"({name} - {at})**2" for name, at in centre.items())
    problem = sf.Problem(
        name="ball",
        states={name: {"range": (-reach, reach), "points": points} for name in names},
        controls={"u": (-1, 1)},
        dynamics=dict(zip(names, [*names[1:], "u"], strict=True)),
        unsafe=f"sqrt({distance}) < {radius}",
        horizon=2.0,
    )
    times, values = np.linspace(0, 2, 5), []
    for states in subsystems or [names]:
        mesh = np.meshgrid(*[problem.axes[0].nodes - centre[n] for n in states], indexing="ij")
        level = np.sqrt(sum(offset**2 for offset in mesh)) - radius
        values.append(np.stack([level - speed * time for time in times]))
    return sf.Table(problem, values, subsystems=subsystems, times=times)


def artists(ax, gid):
    return [artist for artist in ax.get_children() if artist.get_gid() == gid]


def contour(ax, gid):
    """The `(N, 2)` points of a drawn contour."""
    (drawn,) = artists(ax, gid)
    lines = [line for path in drawn.get_paths() for line in path.to_polygons(closed_only=False)]
    return np.concatenate(lines)


def corners(ax, gid):
    """The `(N, 3)` corners of a drawn surface. Matplotlib has no public way to ask for them."""
    (surface,) = artists(ax, gid)
    faces = surface._faces if hasattr(surface, "_faces") else surface._vec[:3].T
    return np.asarray(faces).reshape(-1, 3)


def details(ax):
    """The small print under the title."""
    return " ".join(" ".join(text.get_text() for text in artists(ax, "details")).split())


def fixed_states(ax):
    pairs = [pair.split(" = ") for pair in details(ax).split(", ") if pair]
    return {name: float(value.replace("−", "-")) for name, value in pairs}


def colour_at(ax, point):
    """The RGB pixel that a point of the data is rendered to."""
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())
    column, row = ax.transData.transform(point).astype(int)
    return pixels[-1 - row, column, :3].astype(int)


def layout_faults(figure):
    """The texts, as they are rendered, that are cut off or that overlap another."""
    boxes, draw = [], Text.draw

    def record(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text().strip():
            boxes.append((text.get_text(), text.get_window_extent(renderer).padded(-1.5)))

    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    Text.draw = record
    try:
        figure.draw_without_rendering()
    finally:
        Text.draw = draw
    assert boxes
    cut_off = [name for name, box in boxes if figure.bbox.count_contains(box.corners()) < 4]
    return cut_off + [(a, b) for (a, one), (b, two) in combinations(boxes, 2) if one.overlaps(two)]
