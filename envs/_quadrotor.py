"""A planar quadrotor that flies between goals near the floor and near the ceiling."""

import math

import numpy as np

from safefilter.envs._waypoints import WaypointEnv


class PlanarQuadrotorEnv(WaypointEnv):
    """Fly to goals near the floor and the ceiling in turn. The quickest way hits one of them.

    The observation holds the goal's offset, and then the state, each over its range.
    """

    problem_name = "planar_quadrotor"
    goal_radius = 0.8
    feature_count = 8

    def _draw_start(self, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform([-3, 3.5, -1, -1, -0.1, -0.2], [3, 6.5, 1, 1, 0.1, 0.2])

    def _draw_goal(self, rng: np.random.Generator) -> np.ndarray:
        height = 5 + math.copysign(rng.uniform(3.3, 3.8), 5 - self.state[1])
        return np.array([rng.uniform(-3, 3), height])

    def _features(self) -> list[float]:
        span = self._high - self._low
        offset = (self.goal - self.state[:2]) / span[:2]
        return [*offset.tolist(), *(2 * (self.state - self._low) / span - 1).tolist()]
