"""The ball of gymnasium-robotics' medium PointMaze, kept off the walls on its way to the goal."""

from collections import Counter
from typing import Any

import gymnasium as gym
import numpy as np
from scipy.sparse.csgraph import shortest_path

import safefilter as sf

ID = "gymnasium_robotics:PointMaze_Medium-v3"
REACH = 0.5 + 0.1 + 0.004  # from a wall's centre: half its width, the ball, and MuJoCo's margin


def cells(env: gym.Env, wall: bool) -> np.ndarray:
    """The centres of the maze's walls, or of its free cells."""
    maze = env.unwrapped.maze  # type: ignore[attr-defined]
    places = np.argwhere((np.array(maze.maze_map) == 1) == wall)
    return np.array([maze.cell_rowcol_to_xy(place) for place in places])


def filtered(env: gym.Env) -> sf.SafetyWrapper:
    walls = cells(env, wall=True)

    def unsafe(x: Any, y: Any, vx: Any, vy: Any) -> Any:
        touching = np.abs(np.array([x, y]) - walls).max(axis=1).min() < REACH
        # The simulator clips each speed at 5 m/s, and the model holds below that.
        return touching | (max(abs(vx), abs(vy)) / 5 > 1)

    place, speed = {"range": (-3.1, 3.1), "points": 41}, {"range": (-5.4, 5.4), "points": 11}
    problem = sf.Problem(
        name="point_maze",
        states={"x": place, "y": place, "vx": speed, "vy": speed},
        controls={"ux": (-1, 1), "uy": (-1, 1)},
        dynamics={"x": "vx", "y": "vy", "vx": "100 * ux / 4.19", "vy": "100 * uy / 4.19"},
        unsafe=unsafe,
        horizon=0.5,  # twice what the ball needs to stop
    )
    options: dict[str, Any] = {"dt": 0.01, "state": "observation"}  # a key of the observation
    problem = sf.fit_disturbances(problem, env, **options)
    return sf.SafetyWrapper(env, sf.cached_table(problem), finite_horizon=True, **options)


def run(env: gym.Env, episodes: int, at_random: bool = False) -> Counter:
    """Steer from cell to cell along the shortest way, too fast for the corners."""
    rng, counts, free = np.random.default_rng(0), Counter[str](), cells(env, wall=False)
    _, previous = shortest_path(np.abs(free[:, None] - free).sum(axis=2) == 1, "D", True, True)
    data = env.unwrapped.point_env.data  # type: ignore[attr-defined]
    for episode in range(episodes):
        (seen, _), touched, done, push = env.reset(seed=episode), False, False, np.zeros(2)
        while not done:
            place, speed, goal = *np.split(seen["observation"], 2), seen["desired_goal"]
            here, there = (np.abs(free - point).max(axis=1).argmin() for point in (place, goal))
            waypoint = goal if here == there else free[previous[there, here]]
            push = rng.choice([-1.0, 0.0, 1.0], 2) if rng.random() < 0.05 else push
            action = push if at_random else np.clip(10 * (waypoint - place) - speed / 4, -1, 1)
            seen, _, _, done, info = env.step(action.astype(np.float32))
            counts[str(info.get("safety_status", "unfiltered"))] += 1
            touched |= data.contact.geom.all(axis=1).any()  # geom 0 is the floor
            if info["success"] and not at_random:
                counts["arrivals"], done = counts["arrivals"] + 1, True
        counts["violations"] += int(touched)
    return counts


if __name__ == "__main__":
    for each in (gym.make(ID), filtered(gym.make(ID))):
        print("waypoints:", dict(run(each, 200)))
        print("at random:", dict(run(each, 50, at_random=True)))
