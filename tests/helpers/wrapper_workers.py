"""Run as a script with a start method: subprocess workers against the same environments here."""

import multiprocessing
import sys

import numpy as np
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from wall_cart import DT, PROBLEM, WallCart

import safefilter as sf


def rollout(env):
    env.reset(seed=0, options={"state": (2.0, 1.0)})
    steps = [env.step(np.full((env.num_envs, 1), 2, np.float32)) for _ in range(25)]
    env.close()
    assert steps[-1][4]["episode_interventions"].all()
    return steps


def report(title, makers, method):
    workers = rollout(AsyncVectorEnv(makers, context=method))
    same = data_equivalence(workers, rollout(SyncVectorEnv(makers)), exact=True)
    print(f"{title}: {'equal' if same else 'different'}")


def main(method):
    # Fine enough for the solver to use its threads, which a fork does not inherit.
    problem = sf.Problem.from_toml(PROBLEM.replace("points = 57", "points = 141"))
    table = sf.solve(problem, threads=2)
    report("parent solved first", [lambda: sf.SafetyWrapper(WallCart(), table, dt=DT)] * 2, method)

    # A vector builds its first member in the parent too, so that one leaves the cache empty.
    built = []

    def make():
        if not built and multiprocessing.parent_process() is None:
            built.append(True)
            return WallCart()
        return sf.SafetyWrapper(WallCart(), sf.cached_table(problem, threads=2), dt=DT)

    report("empty cache", [make] * 3, method)


if __name__ == "__main__":
    main(sys.argv[1])
