"""The full-grid problems on which the two solvers race, and each solver's way through one."""

from collections.abc import Callable
from typing import Any

import numpy as np

import safefilter as sf

CASES = {
    "air3d": ("air3d", {}),
    "integrator": ("quad_integrator", {"points": 41, "max_dim": None}),
    "car5d": (
        "car5d",
        {
            "points": {"x": 31, "y": 31, "theta": 24, "v": 15, "omega": 11},
            "horizon": 1.0,
            "max_dim": None,
        },
    ),
}


def problem_of(case: str) -> sf.Problem:
    name, changes = CASES[case]
    return sf.Problem.load(name).replace(**changes)


def our_solver(case: str) -> Callable[[], np.ndarray]:
    solve, problem = sf.solve, problem_of(case)
    return lambda: solve(problem, slices=2).values[0][-1]


def peer_solver(case: str) -> Callable[[], np.ndarray]:
    """WENO5, third order in time, a CFL number of 0.75 and float32, as in ours."""
    import hj_reachability as hj
    import jax.numpy as jnp

    problem, (dynamics, target) = problem_of(case), peer_model(case)
    settings = hj.SolverSettings.with_accuracy(
        "very_high", hamiltonian_postprocessor=hj.solver.backwards_reachable_tube
    )

    def solve() -> np.ndarray:
        grid = peer_grid(problem)
        final = target(*jnp.moveaxis(grid.states, -1, 0))
        return np.asarray(hj.step(settings, dynamics, grid, 0.0, final, -problem.horizon, False))

    return solve


def peer_grid(problem: sf.Problem) -> Any:
    import hj_reachability as hj

    low, high = np.array([(axis.low, axis.high) for axis in problem.axes]).T
    return hj.Grid.from_lattice_parameters_and_boundary_conditions(
        hj.sets.Box(low, high),
        tuple(axis.points for axis in problem.axes),
        periodic_dims=tuple(k for k, axis in enumerate(problem.axes) if axis.periodic),
    )


def peer_dynamics(drift: Callable, steering: Any, pushing: Any, u: Any, d: Any) -> Any:
    """`drift(*state) + steering @ control + pushing @ disturbance`, with each input's bound."""
    import hj_reachability as hj
    import jax.numpy as jnp

    class Affine(hj.ControlAndDisturbanceAffineDynamics):
        def open_loop_dynamics(self, state: Any, time: Any) -> Any:
            return jnp.array(drift(*state))

        def control_jacobian(self, state: Any, time: Any) -> Any:
            return steering

        def disturbance_jacobian(self, state: Any, time: Any) -> Any:
            return pushing

    return Affine("max", "min", *(hj.sets.Box(-jnp.array(b), jnp.array(b)) for b in (u, d)))


def peer_model(case: str) -> tuple[Any, Callable]:
    """The peer's dynamics and level function, written out apart from our problem files."""
    import hj_reachability as hj
    import jax.numpy as jnp

    if case == "air3d":
        return hj.systems.Air3d(), lambda x, y, _: jnp.hypot(x, y) - 5
    if case == "integrator":
        eye = jnp.eye(4)
        return (
            peer_dynamics(lambda _, b, c, d: [b, c, d, 0.0], eye[:, 3:], eye[:, :1], [1.0], [0.25]),
            lambda a, b, c, _: jnp.maximum(jnp.abs(a) - 6, jnp.maximum(b + 4, c + 2)),
        )

    def car(x: Any, y: Any, theta: Any, v: Any, omega: Any) -> list:
        return [v * jnp.cos(theta), v * jnp.sin(theta), omega, 0.0, 0.0]

    return (
        peer_dynamics(car, jnp.eye(5)[:, 3:], jnp.zeros((5, 1)), [2.0, 3.0], [0.0]),
        lambda x, y, *_: jnp.maximum(jnp.abs(x), jnp.abs(y)) - 1.5,
    )


def peer_filter(values: np.ndarray, batched: bool) -> Callable:
    """The peer's jitted value-and-switch on Air3D, with its gradients computed beforehand."""
    import jax
    import jax.numpy as jnp

    grid, dynamics = peer_grid(problem_of("air3d")), peer_model("air3d")[0]
    table = jnp.asarray(values)
    gradients = grid.grad_values(table)

    def switch(state: Any, action: Any) -> Any:
        value = grid.interpolate(table, state)
        optimal = dynamics.optimal_control(state, 0.0, grid.interpolate(gradients, state))
        return jnp.where(value > 0, action, optimal)

    jitted = jax.jit(jax.vmap(switch) if batched else switch)
    return lambda state, action: np.asarray(jitted(state, action))
