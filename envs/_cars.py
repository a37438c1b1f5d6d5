"""Cars that shuttle between goals on either side of an unsafe place."""

import math
from typing import ClassVar

import numpy as np

from safefilter.envs._waypoints import WaypointEnv


class CarEnv(WaypointEnv):
    """The states are a position, a heading, a forward speed and then other rates.

    The observation holds the goal's bearing (cosine, sine) and distance as the driver sees them,
    the position, the heading (cosine, sine) and the rates.
    """

    goal_distances: ClassVar[tuple[float, float]]  # from the centre

    def _draw_goal(self, rng: np.random.Generator) -> np.ndarray:
        across = math.atan2(-self.state[1], -self.state[0]) + rng.uniform(-0.5, 0.5)
        return rng.uniform(*self.goal_distances) * np.array([math.cos(across), math.sin(across)])

    def _features(self) -> list[float]:
        x, y, heading = self.state[:3].tolist()
        goal_x, goal_y = self.goal.tolist()
        bearing = math.atan2(goal_y - y, goal_x - x) - heading
        distance = math.hypot(goal_x - x, goal_y - y) / self._high[0]
        scaled = (self.state / self._high).tolist()
        return [
            *(math.cos(bearing), math.sin(bearing), math.tanh(distance)),
            *scaled[:2],
            *(math.cos(heading), math.sin(heading)),
            *scaled[3:],
        ]


def _start_on_ring(rng: np.random.Generator, radii: tuple[float, float]) -> list[float]:
    """A position at some distance from the centre, and any heading."""
    radius, angle = rng.uniform(*radii), rng.uniform(0, math.tau)
    return [radius * math.cos(angle), radius * math.sin(angle), rng.uniform(0, math.tau)]


class BicycleEnv(CarEnv):
    """A car park, with each goal across a one-way road. Reversing over it is often quickest."""

    problem_name = "bicycle"
    goal_radius = 2.0
    goal_distances = (7.0, 11.0)
    feature_count = 10

    def _draw_start(self, rng: np.random.Generator) -> np.ndarray:
        x, y = rng.uniform(-8, 8), rng.choice([-1, 1]) * rng.uniform(5.5, 10)
        rates = rng.uniform([-2, -0.3, -0.2], [2, 0.3, 0.2])
        return np.array([x, y, rng.uniform(0, math.tau), *rates])

    def _draw_goal(self, rng: np.random.Generator) -> np.ndarray:
        side = -math.copysign(1, self.state[1])
        return np.array([rng.uniform(-6, 6), side * rng.uniform(*self.goal_distances)])


class ObstacleBicycleEnv(CarEnv):
    """The same car, with a rectangular obstacle between it and each goal."""

    problem_name = "bicycle_obstacle"
    goal_radius = 2.0
    goal_distances = (9.0, 12.0)
    feature_count = 10

    def _draw_start(self, rng: np.random.Generator) -> np.ndarray:
        return np.array([*_start_on_ring(rng, (9, 12)), *rng.uniform(-1, 1, 3) * [1, 0.1, 0.1]])


class Car5DEnv(CarEnv):
    """A car steered by its angular acceleration, with an obstacle between it and each goal."""

    problem_name = "car5d"
    goal_radius = 1.0
    goal_distances = (4.5, 6.0)
    feature_count = 9

    def _draw_start(self, rng: np.random.Generator) -> np.ndarray:
        return np.array([*_start_on_ring(rng, (4.5, 6)), *rng.uniform(-1, 1, 2) * [1, 0.3]])
