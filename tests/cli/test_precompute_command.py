"""`safefilter precompute` saves what `solve` gives, and says when that is of little use."""

import errno
import os
import tempfile
from pathlib import Path

import pytest
from small_tables import assert_same_table, braking_problem

import safefilter as sf
from safefilter._cli import main
from safefilter.precompute import _solve

PROBLEM = braking_problem((21, 21))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("cart.toml").write_text(PROBLEM.to_toml())


def precompute(flags):
    return main(["precompute", "cart.toml", *flags.split()])


def test_the_table_is_the_one_that_solve_gives(capsys):
    assert precompute("-o cart.h5 --set grip=2 --scheme weno3 --slices 3 --horizon converge") == 0
    changes = {"parameters": {"grip": 2}, "scheme": "weno3", "slices": 3, "horizon": "converge"}
    assert_same_table(sf.Table.load("cart.h5"), sf.solve(PROBLEM, **changes))
    output, errors = capsys.readouterr()
    assert output.startswith("Saved cart.h5") and ", converged" in output
    assert "warning" not in errors
    assert sorted(os.listdir()) == ["cart.h5", "cart.toml"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("-o absent/cart.h5", "cannot write absent/cart.h5: its folder does not exist"),
        ("-o .", "it is a folder"),
        ("-o cart.h5 --checkpoint absent/file", "cannot write absent/file"),
        ("-o ./cart.toml", "different files"),
        ("-o cart.h5 --checkpoint cart.h5", "different files"),
    ],
)
def test_a_bad_destination_is_found_before_the_solve(monkeypatch, capsys, flags, cause):
    monkeypatch.setattr(_solve, "solve", lambda *_, **__: pytest.fail("it began to solve"))
    assert precompute(flags) == 1
    assert cause in capsys.readouterr().err
    assert os.listdir() == ["cart.toml"]


def test_a_disk_that_fills_during_the_solve_does_not_lose_the_table(tmp_path, monkeypatch, capsys):
    replace = os.replace

    def full_here(source, destination):
        if Path(destination).name == "cart.h5":
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, destination)

    monkeypatch.setattr(os, "replace", full_here)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    assert precompute("-qo cart.h5") == 1
    (rescued,) = tmp_path.glob("*.h5")
    assert f"No space left on device. The table was saved as {rescued}" in capsys.readouterr().err
    assert_same_table(sf.Table.load(rescued), sf.solve(PROBLEM))


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize(
    ("changes", "flags", "fault"),
    [
        # Stopping from the top speed takes 2 s.
        ({"horizon": "converge"}, "--max-horizon 1", "did not converge"),
        # Nothing holds back a drift of at least 1 m/s, and the wall is at most 5 m away.
        ({"horizon": 6, "dynamics": {"x": "2 + a", "v": "0"}}, "", "swallows the grid"),
        # Without brakes or drag, every cart ends up at the wall.
        ({"horizon": "converge", "controls": {"a": (0.5, 1)}}, "", "swallows the grid"),
    ],
)
def test_a_tube_of_little_use_is_warned_of_and_still_saved(capsys, changes, flags, fault):
    Path("cart.toml").write_text(PROBLEM.replace(**changes).to_toml())
    assert precompute(f"-qo cart.h5 {flags}") == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith(f"safefilter: warning: the tube of braking {fault}")
    assert sf.Table.load("cart.h5").converged == (fault != "did not converge")
