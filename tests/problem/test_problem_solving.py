"""What is read from a problem is what the solver solves."""

import numpy as np
import pytest

import safefilter as sf

BRAKING = """
unsafe = "x > 4"
horizon = 4
[states]
x = { range = [-5, 5], points = 51 }
v = { range = [-3, 3], points = 31 }
[controls]
a = [-2, 2]
[dynamics]
x = "v"
v = "clip(a, -1, 1)"
"""


def test_a_function_gives_the_table_of_the_file():
    def dynamics(v, a):
        return np.array([[1, 0], [0, 1]]) @ [v, np.clip(a, -1, 1)]

    written = sf.Problem.from_toml(BRAKING)
    traced = written.replace(dynamics=dynamics, unsafe=lambda x: x > 4)
    states = np.random.default_rng(0).uniform([-4, -2], [2, 2], (200, 2))
    values = sf.solve(traced).value(states)
    np.testing.assert_array_equal(values, sf.solve(written).value(states))
    x, v = states.T
    np.testing.assert_allclose(values, 4 - x - np.maximum(v, 0) ** 2 / 2, atol=0.1)


@pytest.mark.parametrize("unsafe", ["x > 6", "hypot(x - 9, v) < 1", "x + v > 7 and v < 0"])
def test_a_target_that_is_empty_on_the_grid_is_named(unsafe):
    with pytest.raises(sf.SafeFilterError, match="unsafe = .* is empty on the grid"):
        sf.solve(sf.Problem.from_toml(BRAKING).replace(unsafe=unsafe))
