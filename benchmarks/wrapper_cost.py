"""What `SafetyWrapper` adds to a step of the bicycle, its call of the filter included.

Reckless episodes are replayed from their own states, through the wrapper and without it, so that
both do the same physics. Each step counts with its least thread time over the repeats.
"""

import time

import gymnasium as gym
import numpy as np

from safefilter.demos._policies import make_policy

EPISODES, REPEATS = 20, 5
FAR = 3.0  # a value, in metres


def reckless_steps(env):
    """The state, the proposed action and the info of each step."""
    steps = []
    for seed in range(EPISODES):
        observation, _ = env.reset(seed=seed)
        policy, ended = make_policy(env, "reckless", seed), False
        while not ended:
            state, action = env.physical_state, policy(observation)
            observation, _, terminated, truncated, info = env.step(action)
            steps.append((state, action, info))
            ended = terminated or truncated
    return steps


def timed_step(env, state, action):
    env.unwrapped.state = state
    start = time.thread_time_ns()
    env.step(action)
    return time.thread_time_ns() - start


def report():
    for mode in ("switch", "nearest"):
        env = gym.make("safefilter/SafeBicycle-v0", mode=mode)
        steps = reckless_steps(env)
        times = [
            [
                [timed_step(env.env, state, info["applied_action"]) for state, _, info in steps],
                [timed_step(env, state, proposed) for state, proposed, _ in steps],
            ]
            for _ in range(REPEATS)
        ]
        bare, wrapped = np.min(times, axis=0) / 1e3
        added = wrapped - bare
        overridden = np.array([info["intervened"] for *_, info in steps])
        far = np.array([info["safety_value"] > FAR for *_, info in steps]) & ~overridden
        print(
            f"{mode}: {len(steps):,} steps of {bare.mean():.1f} us. It adds {added.mean():.1f} us "
            f"on average, and under {np.quantile(added, 0.999):.0f} us to 999 in 1,000"
        )
        kinds = {"passed far": far, "passed near": ~far & ~overridden, "overridden": overridden}
        for kind, rows in kinds.items():
            print(f"  {kind:12}{rows.mean():4.0%} of the steps, {added[rows].mean():6.1f} us")


if __name__ == "__main__":
    report()
