"""Cars among discs, with tables that are quick to solve and a simulator written by hand."""

import functools
import math

import gymnasium as gym
import numpy as np

import safefilter as sf

RADIUS = 0.6


@functools.cache
def disc_table(kind="dubins", edge="open"):
    """In the driver's frame. A "dubins" car keeps 1 m/s, and a "windy" one is pushed about too."""
    place = {"range": (-3, 3), "points": 49, "edge": edge}
    keys = {
        "states": {"x": place, "y": place},
        "controls": {"w": (-1, 1)},
        "dynamics": {"x": "w * y - 1", "y": "-w * x"},
    }
    if kind == "braking":
        keys["states"]["v"] = {"range": (0, 1.5), "points": 7, "edge": "clamp"}
        keys["controls"] = {"a": (-1, 1), "w": (-1, 1)}
        keys["dynamics"] |= {"x": "w * y - v", "v": "a"}
    if kind == "windy":
        keys["disturbances"] = {"d": (-0.05, 0.05)}
        keys["dynamics"]["y"] += " + d"
    return sf.cached_table(
        sf.Problem(name=kind, unsafe=f"hypot(x, y) < {RADIUS}", horizon="converge", **keys)
    )


@functools.cache
def road_table(half_width=0.9):
    """For the Dubins car: too narrow to turn round in."""
    states = {
        "y": {"range": (-1.3 * half_width, 1.3 * half_width), "points": 41},
        "heading": {"range": (-math.pi, math.pi), "points": 64, "periodic": True},
    }
    problem = sf.Problem(
        name="road",
        states=states,
        controls={"w": (-1, 1)},
        dynamics={"y": "sin(heading)", "heading": "w"},
        unsafe=f"abs(y) > {half_width}",
        horizon="converge",
    )
    return sf.cached_table(problem)


class DiscWorld(gym.Env):
    """The observation is the car's position, heading and speed. The last action is the turn."""

    dt = 0.1

    def __init__(self, discs=None, braking=False, slip=0.0):
        self.given, self.braking, self.slip = discs, braking, slip
        self.action_space = gym.spaces.Box(-1, 1, (1 + braking,), np.float32)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (4,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        discs = self.np_random.uniform(-6, 6, (22, 2)) if self.given is None else self.given
        self.discs = np.array(discs, float)
        if self.given is None:
            self.discs = self.discs[np.hypot(*(self.discs - [0, 1]).T) > 2]
        self.car, self.closest = np.array([0.0, 0.0, 0.0, 1.0]), math.inf
        return self.car.copy(), {}

    def step(self, action):
        x, y, heading, speed = self.car
        for _ in range(5):
            h, turn = self.dt / 5, float(action[-1]) * (1 + self.slip)
            after = min(max(speed + h * float(action[0]), 0), 1.5) if self.braking else speed
            way, middle = h * (speed + after) / 2, heading + h * turn / 2
            x, y = x + way * math.cos(middle), y + way * math.sin(middle)
            heading, speed = heading + h * turn, after
            self.closest = min(self.closest, np.hypot(*(self.discs - [x, y]).T).min())
        self.car = np.array([x, y, heading, speed])
        return self.car.copy(), 0.0, False, False, {}

    @property
    def seen(self):
        """Every disc, in the driver's frame."""
        cosine, sine = math.cos(self.car[2]), math.sin(self.car[2])
        return (self.discs - self.car[:2]) @ [[cosine, -sine], [sine, cosine]]

    @property
    def rows(self):
        """Those within 5 m, in an order that changes from step to step."""
        rows = self.seen
        rows = rows[np.hypot(*rows.T) < 5]
        rows = rows[np.argsort(np.sin(1e3 * rows[:, 0]))]
        return np.column_stack([rows, [self.car[3]] * len(rows)]) if self.braking else rows

    def towards(self, point):
        x, y = np.subtract(point, self.car[:2])
        turn = np.clip(3 * math.remainder(math.atan2(y, x) - self.car[2], math.tau), -1, 1)
        return np.array([1.0, turn][not self.braking :], np.float32)
