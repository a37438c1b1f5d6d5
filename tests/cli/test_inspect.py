import re

import safefilter as sf
from safefilter._cli import main


def inspect(capsys, *arguments):
    status = main(["inspect", *map(str, arguments)])
    out, err = capsys.readouterr()
    return status, re.sub(" +", " ", out), err


def test_a_problem_shows_its_graph_subsystems_sources_and_cost(capsys):
    status, out, err = inspect(capsys, "quad_integrator")
    assert (status, err) == (0, "")
    assert "z1 -> z2\n" in out and "z4 -> no other state" in out
    assert "1 (z1, z2) 10,201 nodes z3 from 2\n" in out
    assert "3 (z3, z4) 10,201 nodes self-contained" in out
    assert re.search(r"memory [\d.]+ ?[kM]i?B\n time about [\d.]+ s", out)


def test_a_loose_decomposition_is_warned_of_once(capsys):
    status, out, err = inspect(capsys, "quad_integrator", "--unsafe", "z1 < 0")
    assert status == 0 and "z3 from its whole range" in out
    assert "does not vary with z3, z4" in out
    assert err.count("max_dim=4") == 1


def test_a_problem_too_large_to_solve_is_still_described(capsys):
    status, out, _ = inspect(capsys, "bicycle", "--max-dim", 6, "--points", 101)
    assert status == 0 and re.search(r"memory [\d.]+ ?Ti?B", out)


def test_a_table_shows_how_it_was_made_and_its_volume(capsys, tmp_path):
    path = tmp_path / "no_suffix"
    sf.solve("double_integrator", scheme="weno3").save(path)
    status, out, _ = inspect(capsys, path)
    assert status == 0
    assert sf.__version__ in out and "scheme=weno3" in out and "converged yes" in out
    assert abs(float(re.search(r"tube volume ([\d.]+)%", out)[1]) - 100 * (8 + 64 / 6) / 80) < 1

    status, _, err = inspect(capsys, path, "--max-dim", 1)
    assert status == 1 and "no overrides" in err
