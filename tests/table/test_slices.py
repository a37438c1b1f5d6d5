import math

import numpy as np
import pytest
from drawn import ball_table

import safefilter as sf
from safefilter._table.slices import default_names, make_slice

TABLE = ball_table({"a": 1, "b": -2, "c": 0.5})


def test_results_are_indexed_in_the_order_of_the_names():
    cut = make_slice(TABLE.problem, ("c", "a"), {"b": -1}, points=(11, 21))
    c, a = np.meshgrid(np.linspace(-5, 5, 11), np.linspace(-5, 5, 21), indexing="ij")
    level = np.sqrt((a - 1) ** 2 + 1 + (c - 0.5) ** 2) - 1
    np.testing.assert_allclose(cut.level(), level, atol=1e-12)
    np.testing.assert_allclose(cut.value(TABLE), level - 2, atol=1e-5)
    np.testing.assert_allclose(cut.value(TABLE, 0.5), level - 0.5, atol=1e-5)


def test_another_table_is_matched_by_name_whatever_its_order_of_states():
    reordered = ball_table({"c": 0.5, "a": 1, "b": -2})
    cut = make_slice(TABLE.problem, ("a", "b"), {"c": 1}, points=21)
    np.testing.assert_allclose(cut.value(reordered), cut.value(TABLE), atol=1e-5)


def test_a_window_is_kept_to_the_grid():
    cut = make_slice(TABLE.problem, ("a", "b"), window={"a": (2, 99)}, points=4)
    np.testing.assert_allclose(cut.coordinates[0], [2, 3, 4, 5])


def test_a_periodic_state_may_be_fixed_at_any_turn():
    bicycle = sf.Problem.load("bicycle")
    unsafe = {
        psi: (make_slice(bicycle, ("X", "Y"), {"psi": psi, "vx": -1}).level() < 0).any()
        for psi in (0, math.pi, -math.pi, 6 * math.pi)
    }
    assert list(unsafe.values()) == [False, True, True, False]


def test_default_axes_are_those_of_the_target():
    problem = sf.Problem.load("quad_integrator").replace(unsafe="z4 < 0 and z2 < 0")
    assert default_names(problem, 2) == ("z2", "z4")
    assert default_names(problem, 2, without=["z2"]) == ("z1", "z4")


@pytest.mark.parametrize(
    ("names", "at", "message"),
    [
        (("a", "B"), {}, "unknown state 'B'. Did you mean 'b'\\? Valid: a, b, c"),
        (("a", "b"), {"speed": 0}, "unknown state 'speed'.*Valid: a, b, c"),
        (("a", "a"), {}, "a is named twice"),
        (("a", "b"), {"a": 0}, "cannot be fixed too. States that can be: c"),
        (("a", "b"), {"c": 5.01}, "c = 5.01 is off the grid. Valid: -5 <= c <= 5"),
        (("a", "b"), {"c": math.nan}, "off the grid"),
        (("a", "b"), {"c": "fast"}, "c must be fixed at a number"),
    ],
)
def test_a_wrong_slice_is_refused_with_what_is_valid(names, at, message):
    with pytest.raises(sf.SafeFilterError, match=message):
        make_slice(TABLE.problem, names, at)
