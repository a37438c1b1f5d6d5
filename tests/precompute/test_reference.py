"""The fast solver gives the table of the plain NumPy reference."""

import numpy as np
import pytest
from random_systems import random_problem
from small_tables import assert_same_table, braking_problem, braking_values

import safefilter as sf
from safefilter.precompute._reference import algorithm
from safefilter.precompute._settings import SCHEMES


def axis(low, high, points, **more):
    return {"range": (low, high), "points": points, **more}


def assert_matches_reference(problem, least_fall=0.5, threads=None, **settings):
    """Return the fast solver's table, whose values must have moved for the match to count."""
    fast = sf.solve(problem, slices=2, threads=threads, **settings)
    plain = algorithm.solve(problem, **settings)
    assert fast.subsystems == plain.subsystems
    assert max((start - end).max() for start, end in fast.values) > least_fall
    pairs = zip(fast.values, plain.values, strict=True)
    errors = np.concatenate([np.abs(ours[1] - theirs[1]).ravel() for ours, theirs in pairs])
    # Rounding can put a cell on the other side of a range's threshold, which moves a few nodes.
    assert np.quantile(errors, 0.99) < 5e-5 and errors.max() < 2e-3
    return fast


@pytest.mark.filterwarnings("ignore::safefilter.SafeFilterWarning")  # many of these are loose
@pytest.mark.parametrize("seed", range(48))
def test_random_decomposed_problems(seed):
    problem = random_problem(seed)
    assert_matches_reference(
        problem.replace(points=dict(zip(problem.states, (11, 9, 10, 7), strict=False)), horizon=1),
        scheme=list(SCHEMES)[seed % len(SCHEMES)],
        ranges="zero" if seed // len(SCHEMES) % 4 == 3 else "own",
    )


@pytest.mark.parametrize("scheme", SCHEMES)
def test_shared_inputs_and_a_periodic_axis(scheme):
    problem = sf.Problem.load("air3d").replace(points={"x": 19, "y": 13, "psi": 10}, horizon=0.7)
    assert_matches_reference(problem, least_fall=3, scheme=scheme)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("points", [(9, 17), (35, 17), (16, 33)])
def test_separate_inputs_whichever_axis_is_innermost(scheme, points):
    problem = sf.Problem(
        states={"x": axis(-3, 3, points[0]), "v": axis(-2, 2, points[1])},
        controls={"a": (-1, 1)},
        disturbances={"d": (-0.25, 0.25)},
        dynamics={"x": "v + d", "v": "a"},
        unsafe="sqrt((x - 0.3)**2 + v**2 + 1) < 1.5",
        horizon=1.0,
    )
    assert_matches_reference(problem, scheme=scheme)


@pytest.mark.parametrize("keys", [{}, {"max_dim": 2}])
@pytest.mark.filterwarnings("ignore::safefilter.SafeFilterWarning")
def test_walls_on_every_axis(keys):
    states = {f"z{k}": axis(k - 5, 5 - k, 9 + 2 * k, edge="wall") for k in (1, 2, 3)}
    problem = sf.Problem(
        states=states,
        controls={"u": (-1, 1)},
        dynamics={"z1": "z2", "z2": "z3", "z3": "u + 0.7 * z3"},
        **{"unsafe": "z1 > 3", "horizon": 0.8} | keys,
    )
    assert_matches_reference(problem)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_chain_of_integrators_from_its_projected_target(scheme):
    problem = sf.Problem(
        states={"z1": axis(-4, 4, 17), "z2": axis(-3, 3, 19), "z3": axis(-2, 2, 13)},
        controls={"u": (-1, 1)},
        dynamics={"z1": "z2", "z2": "z3", "z3": "u"},
        unsafe="z1 < 0.13 and z2 < -0.71 and z3 < -0.29",
        subsystems=[["z1", "z2"], ["z2", "z3"]],
        horizon=0.8,
    )
    z1, z2, z3 = (a.nodes for a in problem.axes)
    first = np.maximum(np.maximum(z1[:, None] - 0.13, z2 + 0.71), z3.min() + 0.29)
    second = np.maximum(np.maximum(z2[:, None] + 0.71, z3 + 0.29), z1.min() - 0.13)
    table = assert_matches_reference(problem, scheme=scheme)
    for found, start in zip(table.values, (first, second), strict=True):
        np.testing.assert_allclose(found[0], start, atol=1e-6)


def test_a_subsystem_of_one_state():
    problem = sf.Problem(
        states={"z1": axis(-4, 4, 37), "z2": axis(-3, 3, 19)},
        dynamics={"z1": "z2", "z2": "-2"},
        unsafe="z1 < 0.13 and z2 > -0.71",
        subsystems=[["z1"], ["z1", "z2"]],
        horizon=0.6,
    )
    assert all((start - end).max() > 0.5 for start, end in assert_matches_reference(problem).values)


@pytest.mark.parametrize("periodic", range(4))
@pytest.mark.parametrize("points", [(5, 4, 37, 80), (7, 5, 6, 31), (4, 9, 4, 16)])
@pytest.mark.slow
def test_four_axes_that_share_a_control_on_any_threads(points, periodic):
    """The axes take each role: along the rows, across them in one band or two, and beyond."""
    states = zip("abcd", points, strict=True)
    problem = sf.Problem(
        states={
            z: axis(-np.pi, np.pi, n, periodic=k == periodic) for k, (z, n) in enumerate(states)
        },
        controls={"u": {"values": [-1, 0.5]}},
        dynamics={"a": "u + sin(b)", "b": "u * cos(c)", "c": "sin(a) - u", "d": "0.3 * u - 0.2"},
        unsafe="sin(a + 1) + sin(b + 2) + cos(c + 0.3) + sin(d - 1) < -1",
        horizon=0.3,
    )
    table = assert_matches_reference(problem, least_fall=0.1, threads=1)
    assert_same_table(table, sf.solve(problem, slices=2, threads=5))


def test_the_reference_itself_finds_the_braking_distance():
    problem = braking_problem((61, 41))
    (exact,) = braking_values(problem, [2.0])
    assert np.abs(algorithm.solve(problem).values[0][1] - exact).max() < problem.axes[0].spacing / 4


def test_the_reference_refuses_to_converge():
    with pytest.raises(sf.SafeFilterError, match="horizon in seconds"):
        algorithm.solve(braking_problem(horizon="converge"))
