"""What release 0.1.0 wrote still loads. Pickles and specs name modules, so those cannot move."""

import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec, load_env_creator
from small_tables import braking_problem, braking_values

import safefilter as sf
from safefilter.demos._episode_file import load_episodes

FOLDER = Path(__file__).parent / "fixtures" / "release_0_1"
SPECS = [EnvSpec.from_json(line) for line in (FOLDER / "specs.jsonl").read_text().splitlines()]


def unpickled(name):
    pytest.importorskip("numpy._core", reason="NumPy 1.26.0 cannot read NumPy 2's pickles")
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def test_a_pickled_problem_loads():
    assert unpickled("problem") == braking_problem()


def test_a_pickled_table_loads():
    table = unpickled("table")
    assert isinstance(table, sf.Table) and table.version == "0.1.0"
    np.testing.assert_array_equal(table.values[0], braking_values(table.problem, [0, 1, 2]))


def test_a_pickled_filter_loads_and_brakes():
    guard = unpickled("filter")
    assert (guard.dt, guard.margin) == (0.05, 0.25)
    assert guard([1.5, 1.0], [1.0]).action.tolist() == [-1]


def test_a_pickled_environment_steps_as_a_new_one_does():
    ends = []
    for env in (unpickled("environment"), gym.make("safefilter/QuadIntegrator-v0")):
        env.reset(seed=0, options={"state": np.zeros(4)})
        ends.append(env.step(env.action_space.high)[0])
    np.testing.assert_array_equal(*ends)


def test_a_stored_episode_loads():
    (episode,) = load_episodes(FOLDER / "episode.h5")
    assert episode.problem == braking_problem()
    np.testing.assert_allclose(episode.states[:, 1], 0.05 * np.arange(6))


@pytest.mark.parametrize("spec", SPECS, ids=lambda spec: spec.name)
def test_the_entry_points_of_a_stored_spec_resolve(spec):
    wrappers = [wrapper.entry_point for wrapper in spec.additional_wrappers]
    for name in (spec.entry_point, *wrappers, *spec.kwargs.values()):
        assert callable(load_env_creator(name))
