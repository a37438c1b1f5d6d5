"""Adapters between Gymnasium's classic-control environments and the problems that model them."""

import math

import numpy as np


def pendulum_state(observation: np.ndarray) -> tuple[float, float]:
    """Convert an observation of Pendulum-v1 to a state of the built-in problem "pendulum".

    Args:
        observation: The angle's cosine and sine, and the angular velocity.

    Returns:
        `(theta, omega)`, in radians from upright and radians per second.
    """
    cosine, sine, omega = observation
    return math.atan2(sine, cosine), omega


def cartpole_control(action: int) -> float:
    """Convert an action of CartPole-v1 to the control of the built-in problem "cartpole".

    Args:
        action: 1 to push right, or 0 to push left.

    Returns:
        The force on the cart, in newtons.
    """
    return 10.0 if action == 1 else -10.0
