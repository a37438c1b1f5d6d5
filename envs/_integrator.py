"""The quadruple integrator, as a sprint through a zone with a speed limit."""

import gymnasium as gym
import numpy as np

from safefilter.envs._problem_env import DT, Disturbance
from safefilter.envs._starts import Starts
from safefilter.envs._walls import WalledEnv

FINISH = -8.0
FINISH_BONUS = 10.0
EXIT_PENALTY = 10.0
COST_PER_SECOND = 1.0
STARTS = ((6.0, -1.5, -0.3, -0.1), (9.0, -0.5, 0.1, 0.1))  # the corners of a box


class QuadIntegratorEnv(WalledEnv):
    """Bring z1 down to the finish, soon. Full throttle is unsafe in the zone -6 < z1 < 6.

    The observation is the state over its range. The reward is the distance gained, less the time
    taken, and a bonus at the finish. It takes no account of the unsafe set.
    """

    def __init__(
        self,
        *,
        dt: float = DT,
        starts: Starts | None = None,
        disturbance: Disturbance | None = None,
        render_mode: str | None = None,
    ) -> None:
        super().__init__(
            "quad_integrator",
            self._sprint,
            dt=dt,
            starts=starts,
            success=_finished,
            disturbance=disturbance,
            duration=None,
            exit_penalty=EXIT_PENALTY,
            render_mode=render_mode,
        )
        self.observation_space = gym.spaces.Box(-1.0, 1.0, (4,), np.float32)
        self.goal = np.array([FINISH])

    def _draw_start(self, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(*STARTS)

    def _sprint(self, state: np.ndarray, control: np.ndarray, next_state: np.ndarray) -> float:
        gain = state[0] - next_state[0]
        return gain - COST_PER_SECOND * self.dt + FINISH_BONUS * _finished(next_state)

    def _observe(self) -> np.ndarray:
        return (super()._observe() / self._high).astype(np.float32)


def _finished(state: np.ndarray) -> bool:
    return bool(state[0] <= FINISH)
