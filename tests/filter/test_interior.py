"""An action that passes with no prediction must be one that a prediction would pass."""

import numpy as np
import pytest
from random_systems import random_problem, solve_quietly

import safefilter as sf
from safefilter._filter.cushions import cushions
from safefilter._problem.motion import runge_kutta_step
from safefilter._runtime.kernels.layout import NO_CUSHION
from safefilter._table.boundary import random_states
from safefilter.precompute._verify.adversary import extremes


def cushioned(table, dt, margin, states):
    problem, each = table.problem, table.subsystem_values(states)
    cells = {
        axis.name: np.minimum((x - axis.low) // axis.spacing, axis.cells - 1).astype(int)
        for axis, x in zip(problem.axes, states.T, strict=True)
    }
    found = np.zeros(len(states), bool)
    for k, (units, unit) in enumerate(cushions(table, dt, margin, 0.0)):
        needed = units[tuple(map(cells.get, table.subsystems[k]))]
        found |= (needed < NO_CUSHION) & (each[:, k] > margin + needed * unit)
    return found


@pytest.mark.parametrize("dt", [0.05, 0.3])
@pytest.mark.parametrize("seed", range(8))
def test_no_step_from_a_cushioned_state_reaches_the_margin(seed, dt):
    problem, rng = random_problem(seed).replace(points=13), np.random.default_rng(seed)
    table = solve_quietly(problem, slices=2)
    states = random_states(problem, rng, 4000)
    values = table.value(states)
    margin = np.quantile(values[values > 0], 0.2)
    states = states[cushioned(table, dt, margin, states)]
    inputs = [extremes(s, rng, len(states)) for s in (problem.controls, problem.disturbances)]
    assert len(states) > 50
    stayed = np.ones(len(states), bool)
    for _ in range(6):
        states = runge_kutta_step(problem, states, *inputs, dt / 6)
        stayed &= problem.on_grid(states)
        assert (table.value(states[stayed]) > margin).all()


def test_the_cushion_on_a_ramp_is_what_a_step_loses():
    problem = sf.Problem(
        states={"x": {"range": (0, 10), "points": 11}},
        controls={"v": (-5, 2)},
        dynamics={"x": "v"},
        unsafe="x > 10",
        horizon="converge",
    )
    values = np.tile(10 - problem.axes[0].nodes, (2, 1))
    table = sf.Table(problem, [values], times=[0, 1], converged=True)
    assert cushioned(table, 0.1, 4.5, np.array([[5.28], [5.31]])).tolist() == [True, False]
    assert sf.SafetyFilter(table, 0.1, margin=4.5).admits([[5.28], [5.31]], [2]).tolist() == [1, 0]


def test_a_corner_between_the_nodes_is_not_cut_even_with_no_margin():
    axis = {"range": (-4, 4), "points": 9}
    problem = sf.Problem(
        states={"x": axis, "y": axis},
        controls={"v": (-1, 1)},
        dynamics={"x": "v", "y": 0},
        unsafe="2 * abs(x - 0.5) + y < 0.9",
        horizon="converge",
    )
    nodes = np.stack(np.meshgrid(*(a.nodes for a in problem.axes), indexing="ij"), axis=-1)
    table = sf.Table(problem, [[problem.level(nodes)] * 2], times=[0, 1], converged=True)
    guard = sf.SafetyFilter(table, 0.1, margin=0)
    assert not guard.admits([0.4, 0.85], [1]) and guard.admits([0.4, 0.85], [-1])


def slider(unsafe):
    return sf.Problem(
        states={"x": {"range": (-1, 1), "points": 21}},
        controls={"v": (-1, 1)},
        dynamics={"x": "v"},
        unsafe=unsafe,
        horizon=1,
    )


@pytest.mark.parametrize("margin", [0.1, 0.45])
def test_a_level_that_is_undefined_between_nodes_is_not_entered(margin):
    table = solve_quietly(slider("sqrt((x - 0.05)**2 - 0.0009) < -1 or x < -0.55"))
    guard = sf.SafetyFilter(table, 0.05, margin=margin, finite_horizon=True)
    assert not guard.admits([0], [1]) and guard.admits([0.2], [1])


def test_a_step_over_the_edge_into_the_unsafe_set_does_not_pass():
    table = solve_quietly(slider("min(x - 0.75, 50 * (1.01 - x)) < 0"))
    guard = sf.SafetyFilter(table, 0.03, margin=0.06, finite_horizon=True)
    assert not guard.admits([0.99], [1]) and guard.admits([0.99], [-1])


def test_a_value_that_goes_on_falling_past_the_edge_counts():
    problem = slider("x > 9")
    table = sf.Table(problem, [[1.1 - problem.axes[0].nodes] * 2], times=[0, 1], converged=True)
    guard = sf.SafetyFilter(table, 0.1, margin=0.05)
    assert not guard.admits([0.99], [1]) and guard.admits([0.94], [1])


def test_a_step_is_judged_in_the_slice_in_which_it_ends():
    problem = slider("x < -0.9")
    x = problem.axes[0].nodes
    table = sf.Table(problem, [[x - 5, x]], times=[0, 1])
    guard = sf.SafetyFilter(table, 0.01, margin=0.05, finite_horizon=True)
    assert guard.admits([0.08], [-1]) and not guard.admits([0.08], [-1], time_to_go=1)
