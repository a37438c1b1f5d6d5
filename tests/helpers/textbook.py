"""A slow level-set solver in float64 that follows Osher and Fedkiw's book, and shares no code."""

import math

import numpy as np


def extended(values, axis, periodic):
    """`values` with `axis` first, and three ghost nodes at each end."""
    v = np.moveaxis(values, axis, 0)
    if periodic:
        return np.concatenate([v[-3:], v, v[:3]])
    before = [v[0] + k * (v[0] - v[1]) for k in (3, 2, 1)]
    after = [v[-1] + k * (v[-1] - v[-2]) for k in (1, 2, 3)]
    return np.concatenate([before, v, after])


def weno5(v1, v2, v3, v4, v5):
    candidates = [
        v1 / 3 - 7 * v2 / 6 + 11 * v3 / 6,
        -v2 / 6 + 5 * v3 / 6 + v4 / 3,
        v3 / 3 + 5 * v4 / 6 - v5 / 6,
    ]
    smoothness = [
        13 / 12 * (v1 - 2 * v2 + v3) ** 2 + (v1 - 4 * v2 + 3 * v3) ** 2 / 4,
        13 / 12 * (v2 - 2 * v3 + v4) ** 2 + (v2 - v4) ** 2 / 4,
        13 / 12 * (v3 - 2 * v4 + v5) ** 2 + (3 * v3 - 4 * v4 + v5) ** 2 / 4,
    ]
    return blend(candidates, smoothness, (0.1, 0.6, 0.3))


def weno3(_, v2, v3, v4, __):
    candidates = [(3 * v3 - v2) / 2, (v3 + v4) / 2]
    return blend(candidates, [(v3 - v2) ** 2, (v4 - v3) ** 2], (1 / 3, 2 / 3))


def blend(candidates, smoothness, ideal):
    weights = [w / (s + 1e-9) ** 2 for w, s in zip(ideal, smoothness, strict=True)]
    return sum(w * c for w, c in zip(weights, candidates, strict=True)) / sum(weights)


SLOPES = {"weno5": weno5, "weno3": weno3, "upwind1": lambda *v: v[2]}


def one_sided(values, k, axis, scheme):
    """The backward and forward derivatives along dimension `k`."""
    d = np.diff(extended(values, k, axis.periodic), axis=0)
    v = [d[i : i + axis.points] for i in range(6)]
    sides = SLOPES[scheme](*v[:5]), SLOPES[scheme](*v[:0:-1])
    return [np.moveaxis(side, 0, k) / axis.spacing for side in sides]


def upwind(velocity, backward, forward):
    return velocity * np.where(velocity > 0, forward, backward)


def runge_kutta(values, rate, dt, scheme):
    def euler(v):
        return v + dt * np.minimum(rate(v), 0)

    if scheme == "upwind1":
        return euler(values)
    if scheme == "weno3":
        return (values + euler(euler(values))) / 2
    return values / 3 + 2 / 3 * euler(3 / 4 * values + euler(euler(values)) / 4)


def solve_full_grid(axes, level, dynamics, controls, disturbances, horizon, scheme):
    """`dynamics(*states, control, disturbance)` gives the velocities."""
    mesh = np.meshgrid(*(axis.nodes for axis in axes), indexing="ij")
    motion = np.array(
        [
            [np.broadcast_arrays(*dynamics(*mesh, u, d), mesh[0])[:-1] for d in disturbances]
            for u in controls
        ]
    )
    cells = sum(np.abs(motion[:, :, k]).max((0, 1)) / axis.spacing for k, axis in enumerate(axes))
    steps = math.ceil(horizon * cells.max() / 0.75)

    def rate(values):
        terms = [
            upwind(motion[:, :, k], *one_sided(values, k, a, scheme)) for k, a in enumerate(axes)
        ]
        return sum(terms).min(axis=1).max(axis=0)

    values = level(*mesh)
    for _ in range(steps):
        values = runge_kutta(values, rate, horizon / steps, scheme)
    return values


def solve_triple_integrator(axes, first, second, horizon, scheme):
    """Algorithm 1 for z1' = z2, z2' = z3, z3' = u in [-1, 1], on (z1, z2) and (z2, z3)."""
    z1, z2, z3 = axes
    fastest = max(np.abs(z2.nodes).max() / z1.spacing, 1 / z3.spacing)
    steps = math.ceil(horizon * (fastest + np.abs(z3.nodes).max() / z2.spacing) / 0.75)

    def second_rate(values):
        pushes = [upwind(np.array(u), *one_sided(values, 1, z3, scheme)) for u in (-1, 0, 1)]
        return upwind(z3.nodes, *one_sided(values, 0, z2, scheme)) + np.max(pushes, axis=0)

    for _ in range(steps):
        ends = np.empty((2, *first.shape))
        for i, j in np.ndindex(first.shape):
            floors = np.minimum(second[j, :-1], second[j, 1:])
            cells = np.flatnonzero(floors <= max(first[i, j], floors.min()) + 1e-4)
            ends[:, i, j] = z3.nodes[cells[0]], z3.nodes[cells[-1] + 1]

        def first_rate(values, low=ends[0], high=ends[1]):
            backward, forward = one_sided(values, 1, z2, scheme)
            backward[:, 0] = forward[:, -1] = 0  # the missing state cannot push z2 off the grid
            worst = [upwind(z, backward, forward) for z in (low, high, np.clip(0, low, high))]
            return upwind(z2.nodes, *one_sided(values, 0, z1, scheme)) + np.min(worst, axis=0)

        first = runge_kutta(first, first_rate, horizon / steps, scheme)
        second = runge_kutta(second, second_rate, horizon / steps, scheme)
    return first, second


def solve_double_integrator(axes, first, second, horizon):
    """Algorithm 1 for z1' = z2, z2' = -2, on (z1) and (z1, z2)."""
    z1, z2 = axes
    steps = math.ceil(horizon * (np.abs(z2.nodes).max() / z1.spacing + 2 / z2.spacing) / 0.75)

    def second_rate(values):
        along_z1, along_z2 = (one_sided(values, k, a, "weno5") for k, a in enumerate(axes))
        return upwind(z2.nodes, *along_z1) + upwind(-2, *along_z2)

    for _ in range(steps):
        ends = np.empty((2, z1.points))
        for i, floors in enumerate(np.minimum(second[:, :-1], second[:, 1:])):
            cells = np.flatnonzero(floors <= max(first[i], floors.min()) + 1e-4)
            ends[:, i] = z2.nodes[cells[0]], z2.nodes[cells[-1] + 1]

        def first_rate(values, low=ends[0], high=ends[1]):
            backward, forward = one_sided(values, 0, z1, "weno5")
            backward[0] = forward[-1] = 0
            worst = [upwind(z, backward, forward) for z in (low, high, np.clip(0, low, high))]
            return np.min(worst, axis=0)

        first = runge_kutta(first, first_rate, horizon / steps, "weno5")
        second = runge_kutta(second, second_rate, horizon / steps, "weno5")
    return first, second
