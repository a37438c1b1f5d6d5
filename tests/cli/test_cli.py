"""What every command shares: help, errors, warnings and the exit status."""

import argparse
import io
import os
import subprocess
import sys
import warnings

import pytest

import safefilter as sf
from safefilter._cli import COMMANDS, main, options, precompute


def test_help_lists_every_command_and_imports_nothing_heavy():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "safefilter", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert all(f"    {command}" in result.stdout for command in COMMANDS)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "safefilter._cli" in imported
    heavy = {"numba", "llvmlite", "h5py", "scipy", "matplotlib", "pygame", "dask"}
    assert not imported & (heavy | {"torch"})


@pytest.mark.parametrize(
    ("arguments", "start"),
    [(["--version"], f"safefilter {sf.__version__}\n")]
    + [([command, "--help"], f"usage: safefilter {command}") for command in COMMANDS],
)
def test_version_and_each_commands_help(arguments, start, capsys):
    with pytest.raises(SystemExit) as caught:
        main(arguments)
    assert caught.value.code == 0
    assert capsys.readouterr().out.startswith(start)


def test_no_command_gets_the_help_and_fails(capsys):
    assert main([]) == 2
    assert "precompute" in capsys.readouterr().err


def test_a_misspelt_flag_gets_the_nearest_and_its_commands_usage(capsys):
    with pytest.raises(SystemExit) as caught:
        main(["precompute", "air3d", "-o", "unused.h5", "--shceme=weno3"])
    error = capsys.readouterr().err
    assert caught.value.code == 2
    assert error.startswith("usage: safefilter precompute")
    assert error.endswith("Did you mean --scheme?\n")


def run_with(monkeypatch, body):
    monkeypatch.setattr(precompute, "run", body)
    return main(["precompute", "air3d", "-o", "unused.h5"])


@pytest.mark.parametrize(
    ("error", "status", "line"),
    [
        (sf.SafeFilterError("no such state"), 1, "error: no such state"),
        (PermissionError(13, "Denied", "file"), 1, "error: [Errno 13] Denied: 'file'"),
        (MemoryError(), 1, "error: out of memory. Use fewer points or a smaller max_dim."),
        (KeyboardInterrupt(), 130, "interrupted."),
    ],
)
def test_an_error_is_one_line_on_standard_error(monkeypatch, capsys, error, status, line):
    def fail(args):
        raise error

    assert run_with(monkeypatch, fail) == status
    assert capsys.readouterr() == ("", f"safefilter: {line}\n")


@pytest.mark.filterwarnings("default")
def test_a_warning_is_one_plain_line(monkeypatch, capsys):
    def warn(args):
        warnings.warn("the tube\n  swallows the grid", sf.SafeFilterWarning, stacklevel=1)
        return 0

    assert run_with(monkeypatch, warn) == 0
    assert capsys.readouterr() == ("", "safefilter: warning: the tube swallows the grid\n")


def test_a_name_that_the_terminal_cannot_show_is_escaped(monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), encoding="cp1252", newline="")
    monkeypatch.setattr(sys, "stdout", stream)
    assert run_with(monkeypatch, lambda args: print("θ") or 0) == 0
    assert stream.buffer.getvalue() == b"\\u03b8\n"


@pytest.mark.skipif(os.name != "posix", reason="other systems report a closed pipe otherwise")
def test_a_reader_that_has_gone_causes_no_traceback():
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "safefilter", "inspect", "double_integrator"]
    result = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, text=True)
    os.close(writing)
    assert (result.returncode, result.stderr) == (1, "")


def parse(*arguments):
    parser = argparse.ArgumentParser()
    options.add_problem_arguments(parser)
    return parser.parse_args(["air3d", *arguments])


def test_flags_override_the_problem():
    flags = "--points y=9 --points 11 --set speed=2 --horizon converge --max-dim 2 --unsafe x<0"
    problem = options.load_problem(parse(*flags.split()))
    assert [axis.points for axis in problem.axes] == [11, 9, 11]
    assert (problem.parameters["speed"], problem.horizon, problem.max_dim) == (2, "converge", 2)
    assert problem.level([3, 0, 0]) == 3
    assert options.load_problem(parse()) == sf.Problem.load("air3d")


@pytest.mark.parametrize("flag", ["--points=x", "--points=x=1.5", "--set=speed", "--horizon=soon"])
def test_a_malformed_flag_shows_its_form(flag, capsys):
    with pytest.raises(SystemExit):
        parse(flag)
    assert f"argument {flag.partition('=')[0]}: expected" in capsys.readouterr().err
