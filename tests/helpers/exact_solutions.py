"""Problems whose value is known, and how far a table is from it."""

import math

import numpy as np

import safefilter as sf
from safefilter._table.boundary import random_states

CHAIN_BOUNDS = (6, -4, -2)  # the paper's; the further states of a longer chain are bounded by 5


def half_space_chain(length, points=101, max_dim=2):
    """The paper's integrator at any length, without the lower bound on z1."""
    names = [f"z{i + 1}" for i in range(length)]
    rates = ["z2 + d", *names[2:], "u"]
    bounds = [*CHAIN_BOUNDS, *[5] * length][: length - 1]
    return sf.Problem.from_toml(
        f"""
        name = "chain"
        unsafe = "{" and ".join(f"{z} < {c}" for z, c in zip(names[:-1], bounds, strict=True))}"
        horizon = 1.0
        max_dim = {max_dim}
        controls.u = [-1, 1]
        disturbances.d = [-0.25, 0.25]
        """
        + "".join(
            f'states.{z} = {{ range = [-10, 10], points = {points} }}\ndynamics.{z} = "{rate}"\n'
            for z, rate in zip(names, rates, strict=True)
        )
    )


def box_chain(points=101):
    """The chain with its inputs fixed, and a box as the target.

    In the half-space chain the worst missing state is always its lowest, so ranges never narrow.
    Here they do.
    """
    return half_space_chain(4, points).replace(
        unsafe="abs(z1) < 3 and abs(z2 + 2) < 2 and abs(z3 - 1) < 2",
        controls={"u": (1, 1)},
        disturbances={"d": (-0.25, -0.25)},
    )


def chain_value(problem, states, instants):
    """The exact value over 1 s, and whether the optimal path stays on the grid.

    The half-space chain is monotone, so u = 1 against d = -0.25 is optimal throughout.
    """
    length = states.shape[1]
    columns = np.vstack([states.T, np.ones(len(states))])  # u is a last, constant state
    value, on_grid = np.full(len(states), np.inf), np.ones(len(states), dtype=bool)
    for t in np.linspace(0, 1, instants):
        flow = sum(np.eye(length + 1, k=k) * t**k / math.factorial(k) for k in range(length + 1))
        flow[0, -1] -= 0.25 * t
        path = flow[:length] @ columns
        value = np.minimum(value, problem.level(path.T))
        on_grid &= np.abs(path).max(axis=0) <= 10
    return value, on_grid


def chain_errors(table, count=100_000):
    states = random_states(table.problem, np.random.default_rng(0), count)
    exact, on_grid = chain_value(table.problem, states, 51)
    near = exact < 2  # Only these need the least over time found finely.
    exact[near], on_grid[near] = chain_value(table.problem, states[near], 501)
    value, spacing = table.value(states), table.problem.axes[0].spacing
    judged, missed = on_grid & (exact < 1), (exact <= 0) & (value > 0)
    return {
        "states judged": int(judged.sum()),
        "excess, cells": (value - exact.clip(min=0))[judged].max() / spacing,
        "volume over exact": np.sum(value <= 0) / np.sum(exact <= 0),
        "unsafe states": int(np.sum(exact <= 0)),
        "unsafe called safe": int(np.sum(missed & on_grid)),
        "largest value of one": value[missed & on_grid].max(initial=0),
        "likewise, leaving the grid": int(np.sum(missed & ~on_grid)),
    }


def grid_nodes(problem):
    mesh = np.meshgrid(*(axis.nodes for axis in problem.axes), indexing="ij")
    return np.stack(mesh, axis=-1).reshape(-1, len(mesh))


def braking_error(table):
    """The largest error near the boundary, against `4 - x - max(v, 0)**2 / 2`."""
    states = random_states(table.problem, np.random.default_rng(0), 50_000)
    x, v = states.T
    exact = 4 - x - v.clip(min=0) ** 2 / 2
    near = np.abs(exact) < 0.5
    return np.abs(table.value(states[near]) - exact[near]).max()


def containment(decomposed, full):
    """How the decomposed tube lies about the full-grid one, at the latter's nodes.

    A node of the full tube counts as missed if it is outside the decomposed one with every node a
    cell away. Those from which a path can leave the grid are counted apart.
    """
    from scipy.ndimage import binary_dilation

    nodes = grid_nodes(full.problem)
    shape = [axis.points for axis in full.problem.axes]
    tube, inner = decomposed.value(nodes) <= 0, full.value(nodes) <= 0
    widened = binary_dilation(tube.reshape(shape), np.ones([3] * len(shape))).ravel()
    outside = nodes[inner & ~widened]
    on_grid = chain_value(full.problem, outside, 101)[1]
    return {
        "nodes in the full tube": int(inner.sum()),
        "missed": int(on_grid.sum()),
        "missed, leaving the grid": int(np.sum(~on_grid)),
        "volume over full": tube.sum() / inner.sum(),
    }


def wave_errors(scheme, grids):
    """Mean errors on a smooth solution, with steps so short that the error is that in space."""
    problem = sf.Problem.from_toml("""
        name = "wave"
        unsafe = "x + 0.2 * sin(2 * x) < 0"
        horizon = 2.0
        states.x = { range = [-12, 12], points = 49 }
        controls.u = [-2, -1]
        dynamics.x = "u"
    """)
    errors = []
    for points in grids:
        table = sf.solve(problem, points=points, scheme=scheme, cfl=0.1, slices=2)
        nodes = grid_nodes(table.problem)
        nodes = nodes[np.abs(nodes[:, 0] - 1) <= math.pi]
        errors.append(np.abs(table.value(nodes) - problem.level(nodes - 2.0)).mean())
    return np.array(errors)


def fitted_order(scheme):
    """The slope of error against spacing, over grids on which float32 does not yet limit it."""
    grids = {"upwind1": (385, 769, 1537), "weno3": (193, 385, 769), "weno5": (73, 97, 145)}[scheme]
    return -np.polyfit(np.log(np.array(grids) - 1), np.log(wave_errors(scheme, grids)), 1)[0]


def air3d_agreement(table):
    """The share of nodes at which hj-reachability's value has the same sign."""
    import hj_reachability as hj

    axes = table.problem.axes
    box = hj.sets.Box(np.array([a.low for a in axes]), np.array([a.high for a in axes]))
    grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(
        box, tuple(axis.points for axis in axes), periodic_dims=2
    )
    settings = hj.SolverSettings.with_accuracy(
        "very_high", hamiltonian_postprocessor=hj.solver.backwards_reachable_tube
    )
    target = np.linalg.norm(grid.states[..., :2], axis=-1) - 5
    peer = hj.step(settings, hj.systems.Air3d(), grid, 0.0, target, -2.8, progress_bar=False)
    return np.mean((np.asarray(peer) <= 0) == (table.values[0][-1] <= 0))
