"""Nominal policies for the built-in environments. Each is made afresh for an episode."""

import math
from collections.abc import Callable, Iterator

import gymnasium as gym
import numpy as np

from safefilter._errors import check_choice
from safefilter.demos._drivers import EITHER, FORWARD, REVERSE, VEHICLES, Point

Policy = Callable[[np.ndarray], np.ndarray]

# A driver who has gained less than this in this long, by the filter's doing, tries another way.
STALL_DISTANCE = 0.5
STALL_SECONDS = 1.0


class _Pilot:
    """Reads an environment's state. Each way of driving is an endless stream of actions."""

    def __init__(self, env: gym.Env, rng: np.random.Generator) -> None:
        self._read = env.get_wrapper_attr
        self._vehicle = VEHICLES[self._read("problem").name]
        self._offset, self._scale = self._read("control_offset"), self._read("control_scale")
        self._dt = self._read("dt")
        self._rng = rng

    def reckless(self) -> Iterator[np.ndarray]:
        """The quickest way to the goal, in either gear; when held up, the other gear."""
        gear = EITHER
        while True:
            goal = self._read("goal")
            start = math.dist(self._position(), goal)
            for _ in self._steps(STALL_SECONDS):
                yield self._toward(self._read("goal"), 1.0, gear)
            if self._read("goal") is not goal:
                gear = EITHER
            elif abs(start - math.dist(self._position(), goal)) < STALL_DISTANCE:
                gear = FORWARD

    def cautious(self) -> Iterator[np.ndarray]:
        """Slowly, and well clear of the unsafe set."""
        while True:
            yield self._toward(self._vehicle.clear_way(self._state()), 0.3, FORWARD)

    def wandering(self) -> Iterator[np.ndarray]:
        """To random points, at random paces, in random gears, with noise on the actions."""
        while True:
            yield from self._dash(self._anywhere(), self._rng.choice([FORWARD, REVERSE]), 0.4)

    def hostile(self) -> Iterator[np.ndarray]:
        """Charges at the unsafe set again and again, each time after a run-up."""
        while True:
            yield from self._dash(self._vehicle.hazard(self._rng), self._vehicle.hazard_gear, 0.9)
            yield from self._dash(self._anywhere(), EITHER, 0.9, seconds=(0.5, 2.5))

    def _dash(
        self, point: Point, gear: int, least_pace: float, seconds: tuple[float, float] = (3, 6)
    ) -> Iterator[np.ndarray]:
        pace = self._rng.uniform(least_pace, 1.0)
        for _ in self._steps(self._rng.uniform(*seconds)):
            yield self._toward(point, pace, gear) + self._rng.normal(0, 0.2, len(self._scale))

    def _toward(self, point: Point, pace: float, gear: int) -> np.ndarray:
        return (self._vehicle.drive(self._state(), point, pace, gear) - self._offset) / self._scale

    def _anywhere(self) -> Point:
        return self._rng.uniform(*self._vehicle.arena).tolist()

    def _state(self) -> list[float]:
        return self._read("state").tolist()

    def _position(self) -> Point:
        return self._state()[: len(self._vehicle.arena[0])]

    def _steps(self, seconds: float) -> range:
        return range(math.ceil(seconds / self._dt))


POLICIES = ("reckless", "cautious", "random", "wandering", "hostile")


def make_policy(env: gym.Env, kind: str = "reckless", seed: int | None = None) -> Policy:
    """`policy(observation) -> action`, for one episode. Only "random" suits any environment."""
    check_choice("policy", kind, POLICIES)
    # A stream apart from that of an environment with the same seed.
    (rng,) = np.random.default_rng(seed).spawn(1)
    if kind == "random":
        return lambda observation: rng.uniform(-1, 1, env.action_space.shape).astype(np.float32)
    actions = getattr(_Pilot(env.unwrapped, rng), kind)()
    return lambda observation: next(actions).clip(-1.0, 1.0).astype(np.float32)
