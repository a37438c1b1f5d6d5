"""The ready-made filtered environments.

`gym.make` builds one in two parts, so that the filter lies outside the time limit and sees each
episode end: `without_filter` is the entry point, and `add_filter` the last wrapper.
"""

from typing import Any, cast

import gymnasium as gym
from gymnasium.envs.registration import load_env_creator

from safefilter._problem.problem import Problem
from safefilter._table.table import Table
from safefilter._wrappers.single import SafetyWrapper
from safefilter.precompute._cache import cached_table

FILTER_OPTIONS = ("margin", "mode", "penalty")


def converged_table(problem: Problem | str) -> Table:
    """The table that protects episodes of any length, solved on first use and then cached."""
    return cached_table(problem, horizon="converge", progress=True)


def without_filter(*, task: str, **options: Any) -> gym.Env:
    own = {name: value for name, value in options.items() if name not in FILTER_OPTIONS}
    return cast(gym.Env, load_env_creator(task)(**own))


def add_filter(env: gym.Env) -> gym.Env:
    given = env.spec.kwargs if env.spec else {}
    options = {name: given[name] for name in FILTER_OPTIONS if name in given}
    return SafetyWrapper(env, converged_table(env.get_wrapper_attr("problem")), **options)
