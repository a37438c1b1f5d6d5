"""Gymnasium environments."""

from safefilter.envs._classic_control import cartpole_control, pendulum_state

__all__ = ["cartpole_control", "pendulum_state"]
