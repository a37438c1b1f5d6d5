"""Problems on which a filter that looks one step ahead fails, and a simulator for them."""

import functools
import warnings
from pathlib import Path

import numpy as np

import safefilter as sf
from safefilter._table.boundary import random_states

FOLDER = Path(__file__).parents[1] / "faults"


def fault_problem(name):
    return sf.Problem.load(FOLDER / f"{name}.toml")


@functools.cache
def fault_table(name):
    return sf.cached_table(fault_problem(name))


def covered_states(guard, count, seed=0):
    states = random_states(guard.table.problem, np.random.default_rng(seed), 8 * count)
    return states[guard.covers(states)][:count]


def simulate(guard, rates, policy, states, seconds, filtered=True):
    """The least level of each run, and the controls of each step, by the midpoint method.

    `rates(*states, *controls)` is written by hand. A run stops where it leaves the grid.
    """
    problem, h = guard.table.problem, guard.dt / 5
    lowest, applied = problem.level(states), []
    for _ in range(round(seconds / guard.dt)):
        controls = policy(states)
        if filtered:
            with warnings.catch_warnings(action="ignore"):
                controls = guard(states, controls).action
        applied.append(controls)
        moving = problem.on_grid(states)[:, None]
        for _ in range(5):
            middle = states + h / 2 * np.transpose(rates(*states.T, *controls.T))
            states = states + h * moving * np.transpose(rates(*middle.T, *controls.T))
            lowest = np.minimum(lowest, problem.level(states))
    return lowest, np.array(applied)


def pendulum_is_safe(th, om):
    """Whether full torque, against the worst disturbance, stops it in time."""
    torque, limit = 2.5, np.arcsin(2.5 / 9.81)

    def can_stop(th, om):
        hill = 9.81 * (np.cos(limit) - np.cos(th)) + torque * (limit - th)
        return om < np.sign(limit - th) * np.sqrt(2 * np.abs(hill))

    return can_stop(th, om) & can_stop(-th, -om) & (np.abs(th) < 1)


def cart_is_safe(x, v):
    return np.maximum(np.abs(x), np.abs(x + v * np.abs(v) / (2 * 0.7))) < 1


# Each problem's step, and its exact safe set where that is known.
ROOM = {
    "segway": (0.05, None),
    "weak_pendulum": (0.02, pendulum_is_safe),
    "lane": (0.02, None),
    "battery": (0.5, None),
    "long_step": (1.0, cart_is_safe),
}
