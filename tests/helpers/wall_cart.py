"""An environment that the package did not write: a cart between two walls, stepped exactly."""

import functools

import gymnasium as gym
import numpy as np

import safefilter as sf

DT = 0.05
WALL = 4.0
PROBLEM = """
name = "wall_cart"
unsafe = "abs(x) > 4"
horizon = "converge"

[states]
x = { range = [-6, 6], points = 61 }
v = { range = [-7, 7], points = 57 }

[controls]
a = [-2, 2]

[dynamics]
x = "v"
v = "a"
"""


@functools.cache
def cart_table(controls="[-2, 2]"):
    return sf.cached_table(sf.Problem.from_toml(PROBLEM.replace("[-2, 2]", controls)))


class WallCart(gym.Env):
    """Its observation is `(x, v)`, and it keeps every action that it is given in `received`."""

    def __init__(self, space=None, acceleration=None, length=60):
        self.action_space = gym.spaces.Box(-2, 2, (1,), np.float32) if space is None else space
        self.observation_space = gym.spaces.Box(-1e3, 1e3, (2,), np.float64)
        self.acceleration, self.length = acceleration, length
        self.received = []

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.array((options or {}).get("state", self.np_random.uniform(-2, 2, 2)), float)
        self.steps_left = int(self.np_random.integers(self.length // 2, self.length + 1))
        return self.state.copy(), {}

    def step(self, action):
        assert self.action_space.contains(action), action
        self.received.append(np.copy(action))
        a = np.ravel(self.acceleration(action) if self.acceleration else action)[0].item()
        x, v = self.state
        self.state = np.array([x + v * DT + a * DT**2 / 2, v + a * DT])
        self.steps_left -= 1
        return self.state.copy(), 1.0, False, self.steps_left <= 0, {}


def filtered_cart(env=None, **options):
    return sf.SafetyWrapper(env or WallCart(), cart_table(), **{"dt": DT, **options})


def push(size=2.0):
    return np.array([size], np.float32)


def drive(env, action, steps=120, start=(0.0, 0.0)):
    """Hold `action` from `start`, heedless of truncation. Returns the furthest |x|, and infos."""
    env.reset(seed=0, options={"state": start})
    furthest, infos = 0.0, []
    for _ in range(steps):
        infos.append(env.step(action)[4])
        furthest = max(furthest, abs(env.unwrapped.state[0]))
    return furthest, infos
