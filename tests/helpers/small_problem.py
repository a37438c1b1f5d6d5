"""A small problem to vary one key of, with two plain states and an angle."""

import numpy as np

import safefilter as sf

STATES = {
    "x": {"range": (-5, 5), "points": 11},
    "y": {"range": (-5, 5), "points": 11},
    "psi": {"range": (0, "2*pi"), "points": 12, "periodic": True},
}
KEYS = {
    "states": STATES,
    "controls": {"u": (-1, 1)},
    "dynamics": {"x": "y", "y": "u", "psi": 1},
    "unsafe": "x > 4",
    "horizon": 1,
}
SAMPLES = np.random.default_rng(0).uniform([-5, -5, 0], [5, 5, 2 * np.pi], (400, 3))


def problem(**changes):
    return sf.Problem(**KEYS | changes)


def with_rate(expression, **changes):
    return problem(dynamics={"x": expression, "y": "u", "psi": 1}, **changes)


def rate(expression, states=SAMPLES, **changes):
    return with_rate(expression, **changes).derivative(states, [0.5])[..., 0]
