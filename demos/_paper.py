"""Run the experiments of Li and Chen (2020), and print the results beside theirs."""

from pathlib import Path
from time import perf_counter
from typing import Any

from matplotlib.figure import Figure

from safefilter._problem.problem import Problem
from safefilter._table.table import Table
from safefilter.demos._paper_bicycle import draw_slices, draw_trajectories
from safefilter.demos._paper_integrator import compare_tubes, draw_tubes
from safefilter.demos._paper_rollouts import START, random_starts, roll_out
from safefilter.demos._plots.saving import save_figure
from safefilter.precompute._solve import solve

# The paper's seconds, with ToolboxLS on a Ryzen 9 3900X.
_DECOMPOSED_SECONDS, _FULL_SECONDS, _BICYCLE_SECONDS = 2.5, 420.0, 17 * 60.0
_DPI = 150


def run_integrator(folder: Path, points: int, **settings: Any) -> bool:
    """Run the quadruple integrator's experiment, and return whether it passed.

    It passes if the decomposed tube contains the full grid's to within a cell, leaving aside the
    states whose paths leave the grid.
    """
    problem = Problem.load("quad_integrator").replace(points=points)
    decomposed, decomposed_seconds = _timed_solve(problem, slices=2, **settings)
    full, full_seconds = _timed_solve(problem.replace(max_dim=4), slices=2, **settings)
    tubes = compare_tubes(decomposed, full)
    _print(
        f"Quadruple integrator, {points} points an axis",
        ("decomposed solve", f"{decomposed_seconds:.3g} s", f"{_DECOMPOSED_SECONDS:g} s"),
        ("full-grid solve", f"{full_seconds:.3g} s", f"{_FULL_SECONDS:g} s"),
        (
            "full grid over decomposed",
            f"{full_seconds / decomposed_seconds:.0f}x",
            f"{_FULL_SECONDS / _DECOMPOSED_SECONDS:.0f}x",
        ),
        ("decomposed tube, share of the grid", f"{tubes.decomposed / tubes.nodes:.1%}", ""),
        ("full-grid tube, share of the grid", f"{tubes.full / tubes.nodes:.1%}", ""),
        ("volume over the full grid's", f"{tubes.decomposed / tubes.full:.2f}", "slightly over 1"),
        ("full-grid tube's nodes left out", f"{tubes.missed:,} of {tubes.full:,}", ""),
        ("  by over a cell, path leaves the grid", f"{tubes.missed_off_grid:,}", ""),
        ("  by over a cell, path stays on it", f"{tubes.missed_on_grid:,}", "0"),
    )
    _save(draw_tubes(decomposed, full), folder / "integrator.png")
    return tubes.missed_on_grid == 0


def run_bicycle(folder: Path, points: int | None, starts: int, seed: int, **settings: Any) -> bool:
    """Run the bicycle's experiment, and return whether it passed.

    It passes if some starts lie outside the tube, and all of those that keep to the grid stay safe.
    """
    problem = Problem.load("bicycle_paper")
    problem = problem if points is None else problem.replace(points=points)
    table, seconds = _timed_solve(problem, **settings)
    paths = roll_out(table, random_starts(table, starts, seed))
    outside, inside = paths.began_outside, ~paths.began_outside
    failed = outside & paths.entered
    _print(
        f"Bicycle, {max(axis.points for axis in problem.axes)} points an axis",
        ("solve", f"{seconds:.3g} s", f"{_BICYCLE_SECONDS:,g} s"),
        (
            f"starts at ({', '.join(START)}) = ({', '.join(f'{v:g}' for v in START.values())})",
            f"{starts:,}",
            "2",
        ),
        ("outside the tube", f"{outside.sum():,}", "1"),
        ("  entered the unsafe set", f"{failed.sum():,}", "0"),
        ("  left the grid", f"{(outside & ~paths.stayed).sum():,}", ""),
        ("inside the tube", f"{inside.sum():,}", "1"),
        ("  entered the unsafe set", f"{(inside & paths.entered).sum():,}", "1"),
    )
    _save(draw_slices(table), folder / "bicycle_slices.png")
    _save(draw_trajectories(table, paths), folder / "bicycle_trajectories.png")
    return bool((outside & paths.stayed).any() and not (failed & paths.stayed).any())


def _timed_solve(problem: Problem, **settings: Any) -> tuple[Table, float]:
    # A brief solve comes first, so that compiling and loading the kernels are not timed.
    solve(problem.replace(points=11, horizon=0.01), **settings)
    began = perf_counter()
    table = solve(problem, progress=True, **settings)
    return table, perf_counter() - began


def _print(heading: str, *rows: tuple[str, str, str]) -> None:
    for name, here, paper in ((heading, "here", "paper"), *((f"  {a}", b, c) for a, b, c in rows)):
        print(f"{name:<44}{here:>20}{paper:>18}".rstrip(), flush=True)


def _save(figure: Figure, path: Path) -> None:
    save_figure(figure, path, _DPI)
    print(f"  wrote {path}", flush=True)
