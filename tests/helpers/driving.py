"""Two drives of the 6D bicycle, integrated apart from the filter's own prediction."""

import numpy as np

import safefilter as sf
from safefilter._problem.motion import runge_kutta_step
from safefilter._table.boundary import random_states


def bicycle_under_optimal_control(table, count):
    """The paper's experiment, from `count` random poses outside the tube, nearest to it first."""
    problem, dt = table.problem, 0.01
    states = random_states(problem, np.random.default_rng(0), 20 * count)
    states[:, 3:] = -10, 1, 0.8
    values = table.value(states)
    outside = np.flatnonzero(values > 0)
    starts = states[outside[np.argsort(values[outside])[:count]]]

    def lowest_levels(steer):
        states, lowest, calm = starts, problem.level(starts), np.zeros((len(starts), 0))
        for to_go in np.arange(2.0, dt / 2, -dt):
            states = runge_kutta_step(problem, states, steer(states, to_go), calm, dt)
            lowest = np.minimum(lowest, problem.level(states))
        return lowest

    guarded = lowest_levels(lambda z, t: table.optimal_control(z, t, off_grid="ignore"))
    reversing = lowest_levels(lambda z, t: np.tile([0.0, -3.0], (len(z), 1)))
    return {
        "starts": len(starts),
        "share of poses outside the tube": len(outside) / len(states),
        "violations": int(np.sum(guarded <= 0)),
        "least level": guarded.min(),
        "violations at full reverse": int(np.sum(reversing <= 0)),
    }


def laps_of_the_obstacle(table, cars, seconds):
    """Cars circle the obstacle at full lock, cutting its corners, with the filter and without."""
    problem, dt, substeps = table.problem, 0.05, 3
    guard, rng = sf.SafetyFilter(table, dt), np.random.default_rng(0)
    starts = rng.uniform([-1, -8, -0.2, 0, 0, 0], [1, -6, 0.2, 1, 0, 0], (cars, 6))
    states, calm = np.vstack([starts, starts]), np.zeros((2 * cars, 0))
    lowest, turned = problem.level(states), np.zeros(2 * cars)
    for _ in range(round(seconds / dt)):
        place = states[:, 0] + 1j * states[:, 1]
        actions = np.stack([np.full(2 * cars, 0.5), 2 * (3 - states[:, 3])], axis=1)
        actions = problem.controls.clip(actions)
        actions[:cars] = guard(states[:cars], actions[:cars]).action
        for _ in range(substeps):
            states = runge_kutta_step(problem, states, actions, calm, dt / substeps)
            lowest = np.minimum(lowest, problem.level(states))
        turned += np.angle((states[:, 0] + 1j * states[:, 1]) / place)
    return {
        "collisions, filtered": int(np.sum(lowest[:cars] <= 0)),
        "collisions, unfiltered": int(np.sum(lowest[cars:] <= 0)),
        "saved, and a lap done": int(np.sum((lowest[cars:] <= 0) & (turned[:cars] >= 2 * np.pi))),
        "short of a lap, filtered": int(np.sum(turned[:cars] < 2 * np.pi)),
        "median laps, filtered": np.median(turned[:cars]) / (2 * np.pi),
        "least clearance, filtered": lowest[:cars].min(),
    }
