"""Small problems whose answers are known, and tables made from those and not by solving."""

import numpy as np

import safefilter as sf

WALL = 2.0


def braking_problem(points=(13, 9), **changes):
    problem = sf.Problem(
        name="braking",
        states={
            "x": {"range": (-3, 3), "points": points[0]},
            "v": {"range": (-2, 2), "points": points[1]},
        },
        controls={"a": (-1, 1)},
        parameters={"wall": WALL, "grip": 1.0},
        dynamics={"x": "v", "v": "grip * a"},
        unsafe="x > wall",
        horizon=2.0,
    )
    return problem.replace(**changes)


def braking_values(problem, times, deceleration=1.0):
    """The least distance to the wall while braking fully for each of `times`."""
    x, v = np.meshgrid(*(axis.nodes for axis in problem.axes), indexing="ij")
    t = np.minimum(np.reshape(times, (-1, 1, 1)), v.clip(min=0) / deceleration)
    return (problem.parameters["wall"] - x - v * t + deceleration * t**2 / 2).astype(np.float32)


def braking_table(points=(13, 9), **changes):
    problem, times = braking_problem(points, **changes), np.array([0.0, 1.0, 2.0])
    values = (braking_values(problem, times),)
    return sf.Table(problem, values, times=times, converged=True, settings={"scheme": "exact"})


def assert_same_table(first, second):
    for name in ("problem", "subsystems", "converged", "settings", "version"):
        assert getattr(first, name) == getattr(second, name), name
    np.testing.assert_array_equal(first.times, second.times, strict=True)
    for ours, theirs in zip(first.values, second.values, strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


def weir(current, gust=0.0):
    """A boat that rows at 1, in a `current` from x = 2 that becomes a torrent at 7.

    The torrent soon makes a cliff in the values, which then moves upstream only slowly.
    """
    return sf.Problem(
        states={"x": {"range": (0, 14), "points": 101}},
        controls={"u": (-1, 1)},
        disturbances={"d": (-gust, gust)},
        dynamics={"x": f"{current} * clip(x - 1, 0, 1) + 3 * clip(10 * (x - 7), 0, 1) + u + d"},
        unsafe="x > 12",
        horizon="converge",
    )
