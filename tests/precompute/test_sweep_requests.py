"""What a sweep is asked for is checked before any worker starts."""

import sys

import pytest
from small_tables import braking_problem

import safefilter as sf
from safefilter._cli import main
from safefilter.precompute._sweep import tasks
from safefilter.precompute._sweep.combinations import combinations

pytest.importorskip("distributed")

PROBLEM = braking_problem()


@pytest.fixture(autouse=True)
def no_cluster(monkeypatch):
    for name in ("local_client", "given_client"):
        monkeypatch.setattr(tasks, name, lambda _: pytest.fail("a cluster was asked for"))


def test_a_finished_sweep_starts_no_workers(tmp_path):
    sf.solve(PROBLEM, parameters={"grip": 0.5}).save(tmp_path / "braking_grip=0.5.h5")
    assert sf.sweep(PROBLEM, {"grip": [0.5]}, tmp_path) == {
        (0.5,): tmp_path / "braking_grip=0.5.h5"
    }


def test_values_that_nearly_agree_get_files_of_their_own():
    first, second = combinations(PROBLEM, {"grip": [0.3, 0.1 + 0.2]})
    assert first.file_name != second.file_name


def test_a_number_is_a_balls_radius_and_a_parameter_reaches_the_bounds():
    problem = sf.Problem(
        states={name: {"range": (-1, 1), "points": 9} for name in "xv"},
        parameters={"grip": 1},
        unsafe="x > 0.5",
        horizon=1,
        controls={"a": ("-grip", "grip")},
        disturbances={"wind": {"ball": ["p", "q"], "radius": 0.1}},
        dynamics={"x": "v + p", "v": "a + q"},
    )
    (item,) = combinations(problem, {"wind": [0.25], "grip": [3]})
    assert list(item.problem.disturbances.high) == [0.25, 0.25]
    assert list(item.problem.controls.low) == [-3]


@pytest.mark.parametrize(
    ("vary", "options", "cause"),
    [
        ({}, {}, "say what to vary"),
        ({"gripp": [1]}, {}, "Did you mean 'grip'"),
        ({"grip": 1}, {}, "expected a list"),
        ({"grip": []}, {}, "expected a list"),
        ({"grip": ["1"]}, {}, "expected a number"),
        ({"grip": [1, 1.0]}, {}, "listed 2 times"),
        ({"grip": [(0, 1)]}, {}, "takes a pair"),
        ({"grip": [1, float("nan")]}, {}, "grip=nan"),
        ({"a": [1, (1, -1)]}, {}, r"a=1\.\.-1"),
        ({"grip": range(101), "wall": range(100)}, {}, "10,100 combinations"),
        ({"grip": [1]}, {"workers": 0}, "workers"),
        ({"grip": [1]}, {"workers": 1, "scheduler": "unused"}, "either"),
        ({"grip": [1]}, {"shceme": "weno3"}, "shceme"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_made(tmp_path, vary, options, cause):
    with pytest.raises(sf.SafeFilterError, match=cause):
        sf.sweep(PROBLEM, vary, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_a_destination_that_cannot_be_written_is_found_first(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "braking_grip=2.h5").mkdir()
    for folder, cause in [(tmp_path / "file", "cannot make the folder"), (tmp_path, "is a folder")]:
        with pytest.raises(sf.SafeFilterError, match=cause):
            sf.sweep(PROBLEM, {"grip": [1, 2]}, folder)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [("--vary speed=1 --vary speed=2", "twice"), ("--vary speed=1 --set speed=2", "both")],
)
def test_flags_that_contradict_each_other_are_refused(tmp_path, capsys, flags, cause):
    assert main(["sweep", "air3d", "-o", str(tmp_path), *flags.split()]) == 1
    assert cause in capsys.readouterr().err


def test_without_dask_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(sf.SafeFilterError, match="`sweep` extra"):
        sf.sweep(PROBLEM, {"grip": [1]}, tmp_path)
