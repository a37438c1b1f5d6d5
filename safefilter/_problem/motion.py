"""A problem's motion in plain NumPy, for the code that must not rely on the compiled integrator."""

import numpy as np

from safefilter._problem.problem import Problem


def runge_kutta_step(
    problem: Problem, states: np.ndarray, controls: np.ndarray, disturbances: np.ndarray, h: float
) -> np.ndarray:
    """The wrapped states after `h` seconds, by the classical fourth-order method."""
    k1 = problem.derivative(states, controls, disturbances)
    k2 = problem.derivative(states + h / 2 * k1, controls, disturbances)
    k3 = problem.derivative(states + h / 2 * k2, controls, disturbances)
    k4 = problem.derivative(states + h * k3, controls, disturbances)
    return problem.wrap(states + h / 6 * (k1 + 2 * (k2 + k3) + k4))
