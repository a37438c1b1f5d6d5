"""Environments with their own equations and integrator, which act late and measure badly."""

from collections import Counter, deque
from typing import NamedTuple

import gymnasium as gym
import numpy as np

import safefilter as sf


class System(NamedTuple):
    problem: sf.Problem
    rates: object  # of the state, the control and the disturbance, written apart from `problem`
    unsafe: object
    start: tuple
    dt: float
    hostile: object  # a policy that ends in the unsafe set
    harmless: object


def grid(**axes):
    return {name: {"range": (-end, end), "points": points} for name, (end, points) in axes.items()}


CART = System(
    sf.Problem(
        name="cart",
        states=grid(x=(6, 61), v=(7, 57)),
        controls={"a": (-2, 2)},
        dynamics={"x": "v", "v": "a"},
        unsafe="abs(x) > 4",
        horizon="converge",
    ),
    lambda x, u, d: (x[1], u),
    lambda x: abs(x[0]) > 4,
    (0, 0),
    0.1,
    lambda x: 2 * np.sign(x[1] + 0.01),
    lambda x: 1.2 - x[0] - 2 * x[1],
)
# Unstable, in gusts, and in units a million apart: microradians, and radians a second.
POLE = System(
    sf.Problem(
        name="pole",
        states=grid(tilt=(7e5, 61), omega=(3.5, 61)),
        controls={"torque": (-6e-3, 6e-3)},
        disturbances={"gust": (-1, 1)},
        dynamics={"tilt": "1e6 * omega", "omega": "10 * sin(tilt / 1e6) + 1e3 * torque + gust"},
        unsafe="abs(tilt) > 5e5",
        horizon="converge",
    ),
    lambda x, u, d: (1e6 * x[1], 10 * np.sin(x[0] / 1e6) + 1e3 * u + d),
    lambda x: abs(x[0]) > 5e5,
    (0, 0),
    0.04,
    lambda x: 6e-3 * np.sign(x[0] + 1),
    lambda x: -3e-8 * x[0] - 6e-3 * x[1],
)
# The safe set is not convex: states that a measurement cannot tell apart pass on different sides.
PILLAR = System(
    sf.Problem(
        name="pillar",
        states=grid(x=(7, 43), y=(7, 43))
        | {"psi": {"range": (-np.pi, np.pi), "points": 32, "periodic": True}},
        controls={"turn": (-1, 1)},
        dynamics={"x": "cos(psi)", "y": "sin(psi)", "psi": "turn"},
        unsafe="hypot(x, y) < 1",
        horizon="converge",
    ),
    lambda x, u, d: (np.cos(x[2]), np.sin(x[2]), u),
    lambda x: np.hypot(x[0], x[1]) < 1,
    (-3.5, 0, 0),
    0.1,
    lambda x: 3 * np.sin(np.arctan2(-x[1], -x[0]) - x[2]),
    lambda x: 3 * np.sin(np.arctan2(2.5 - x[1], 2) - x[2]),
)


class Plant(gym.Env):
    """Each error of measurement, and the disturbance, jumps between its bounds now and then."""

    def __init__(self, system, delay=0, error=None, rates=None):
        self.system, self.dt, self.delay = system, system.dt, delay
        self.rates, problem = rates or system.rates, system.problem
        self.error = np.array([(error or {}).get(name, 0) for name in problem.states])
        self.action_space = gym.spaces.Box(problem.controls.low, problem.controls.high, dtype=float)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, self.error.shape, float)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.truth, self.violated = np.array(self.system.start, float), False
        self.waiting = deque([0.0] * self.delay)
        self.signs = self.np_random.choice([-1, 1], len(self.truth) + 1)
        self.restlessness = self.np_random.choice([0.02, 0.2, 1.0])
        return self.measure(), {}

    def step(self, action):
        self.waiting.append(float(action[0]))
        u, d, h = self.waiting.popleft(), self.signs[-1], self.dt / 4
        for _ in range(4):
            middle = self.truth + h / 2 * np.array(self.rates(self.truth, u, d))
            self.truth = self.truth + h * np.array(self.rates(middle, u, d))
            self.violated |= bool(self.system.unsafe(self.truth))
        return self.measure(), 0.0, self.violated, False, {"cost": float(self.violated)}

    def measure(self):
        self.signs[self.np_random.random(len(self.signs)) < self.restlessness] *= -1
        return self.truth + self.error * self.signs[:-1]


def episodes(env, policy, count, steps):
    """Counts of the statuses, and under "violations" of the episodes that had one."""
    counts = Counter()
    for seed in range(count):
        observation, _ = env.reset(seed=seed)
        for _ in range(steps):
            action = np.clip([policy(observation)], env.action_space.low, env.action_space.high)
            observation, _, violated, _, info = env.step(action)
            counts[str(info.get("safety_status"))] += 1
            if violated:
                counts["violations"] += 1
                break
    return counts
