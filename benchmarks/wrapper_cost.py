"""What `SafetyWrapper` adds to a step of the bicycle, its call of the filter included.

The steps of a filtered run are replayed from their own states, through the wrapper and without it,
so that both do the same physics. Each step counts with its least thread time over the repeats.
"""

import time

import gymnasium as gym
import numpy as np

import safefilter as sf

Step = tuple[np.ndarray, np.ndarray, np.ndarray]  # the state, the proposed and the applied action


def recorded_steps(env: sf.SafetyWrapper, count: int) -> dict[str, list[Step]]:
    """`count` steps of each kind, under random actions that are held for a second."""
    steps: dict[str, list[Step]] = {"passed": [], "overridden": []}
    env.reset(seed=0)
    env.action_space.seed(0)
    while min(map(len, steps.values())) < count:
        action = env.action_space.sample()
        for _ in range(20):
            state = env.physical_state
            _, _, terminated, truncated, info = env.step(action)
            kind = "overridden" if info["intervened"] else "passed"
            steps[kind].append((state, action, info["applied_action"]))
            if terminated or truncated:
                env.reset()
    rng = np.random.default_rng(0)
    return {
        kind: [found[k] for k in rng.choice(len(found), count, replace=False)]
        for kind, found in steps.items()
    }


def timed_step(env: gym.Env, state: np.ndarray, action: np.ndarray) -> int:
    env.unwrapped.state = state
    start = time.thread_time_ns()
    env.step(action)
    return time.thread_time_ns() - start


def microseconds(env: sf.SafetyWrapper, steps: list[Step], repeats: int) -> np.ndarray:
    """The mean time of a step without the wrapper, and with it."""
    times = [
        [
            [timed_step(env.env, state, applied) for state, _, applied in steps],
            [timed_step(env, state, proposed) for state, proposed, _ in steps],
        ]
        for _ in range(repeats)
    ]
    return np.min(times, axis=0).mean(axis=1) / 1e3


def report() -> None:
    for mode in ("switch", "nearest"):
        env = gym.make("safefilter/SafeBicycle-v0", mode=mode)
        for kind, steps in recorded_steps(env, 200).items():
            bare, wrapped = microseconds(env, steps, repeats=30)
            print(f"{mode:8}{kind:11} adds {wrapped - bare:6.1f} us to a step of {bare:.1f} us")
