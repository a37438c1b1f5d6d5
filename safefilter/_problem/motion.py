"""A problem's motion in plain NumPy, for the code that must not rely on the compiled integrator."""

import numpy as np

from safefilter._problem.edges import clamped
from safefilter._problem.problem import Problem


def runge_kutta_step(
    problem: Problem,
    states: np.ndarray,
    controls: np.ndarray,
    disturbances: np.ndarray,
    h: float,
    time: float | None = None,
) -> np.ndarray:
    """The wrapped states after `h` seconds, by the classical fourth-order method."""

    def rates(at: np.ndarray, later: float) -> np.ndarray:
        now = None if time is None else time + later
        return problem.derivative(clamped(problem, at), controls, disturbances, time=now)

    k1 = rates(states, 0)
    k2 = rates(states + h / 2 * k1, h / 2)
    k3 = rates(states + h / 2 * k2, h / 2)
    k4 = rates(states + h * k3, h)
    return problem.wrap(clamped(problem, states + h / 6 * (k1 + 2 * (k2 + k3) + k4)))
