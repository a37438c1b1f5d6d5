"""Adapters between Gymnasium's classic-control environments and the problems that model them."""

import math

import numpy as np


def pendulum_state(observation: np.ndarray) -> tuple[float, float]:
    """Pendulum-v1's observation as the state `(theta, omega)` of the problem "pendulum"."""
    cosine, sine, omega = observation
    return math.atan2(sine, cosine), omega


def cartpole_control(action: int) -> float:
    """CartPole-v1's action as the force, in newtons, of the problem "cartpole"."""
    return 10.0 if action == 1 else -10.0
