"""Solve one problem for many parameter values, on Dask."""

import os
import threading
import warnings
from collections.abc import Generator, Iterable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import psutil
from tqdm import tqdm

from safefilter._errors import (
    SafeFilterError,
    SafeFilterWarning,
    TableError,
    UsageError,
    at_least,
)
from safefilter._problem.problem import Problem
from safefilter._table.file import check_is_path, check_writable
from safefilter._table.table import Table
from safefilter.precompute._cache import checkpoint_if_writable, entry_path, load_if_solved
from safefilter.precompute._cluster import given_client, import_distributed, local_client
from safefilter.precompute._combinations import Value, combinations
from safefilter.precompute._estimate import estimate
from safefilter.precompute._settings import Settings, resolve, thread_count
from safefilter.precompute._solve import solve

_WORKER_BYTES = 400e6  # An interpreter with Dask and, while it compiles, Numba.
_FAILURES_SHOWN = 10
# A solve uses all of its worker's threads, and warnings can be caught only process-wide.
_one_solve_at_a_time = threading.Lock()


def sweep(
    problem: Problem | str | os.PathLike[str],
    vary: Mapping[str, Iterable[Any]],
    folder: str | os.PathLike[str],
    *,
    scheduler: Any = None,
    workers: int | None = None,
    threads: int | None = None,
    progress: bool = False,
    **keywords: Any,
) -> dict[tuple[Value, ...], Path]:
    """Save a table in `folder` for each combination of values, skipping those that are there.

    Args:
        vary: The values of each parameter or input. For an input, a pair gives its bounds, and
            a number gives a symmetric bound or a ball's radius.
        scheduler: A Dask scheduler's address, or a `Client`. Its workers need safefilter but no
            access to `folder`. Without one, `workers` local processes are started, so a script
            must call this under `if __name__ == "__main__":`.
        keywords: Settings and overrides, as for `solve`.

    Returns:
        The path of each table, by its values in the order of `vary`.
    """
    import_distributed()
    if workers is not None and scheduler is not None:
        raise UsageError("pass either `workers` or `scheduler`: a scheduler has its own workers")
    workers = None if workers is None else at_least("workers", workers, 1)
    threads = None if threads is None else thread_count(threads)
    problem, settings = resolve(problem, keywords)
    wanted = combinations(problem, vary)
    folder = _make_folder(folder)
    problems = {folder / item.file_name: item.problem for item in wanted}
    pending = {
        path: item for path, item in problems.items() if not load_if_solved(path, item, settings)
    }
    for path in pending:
        check_writable(path)

    failures = []
    finished = len(problems) - len(pending)
    with (
        tqdm(total=len(problems), initial=finished, unit="table", disable=not progress) as bar,
        closing(_outcomes(pending, settings, scheduler, workers, threads)) as outcomes,
    ):
        for path, outcome in outcomes:
            if isinstance(outcome, str):
                failures.append(f"{path.name}: {outcome}")
                continue
            table, cautions = outcome
            table.save(path)
            bar.update()
            for caution in cautions:
                warnings.warn(f"{path.name}: {caution}", SafeFilterWarning, stacklevel=2)
    if failures:
        summary = f"{len(failures)} of {len(problems)} tables failed; any others are in {folder}"
        raise SafeFilterError("\n  ".join([summary, *sorted(failures)[:_FAILURES_SHOWN]]))
    return {item.values: folder / item.file_name for item in wanted}


def _make_folder(folder: str | os.PathLike[str]) -> Path:
    check_is_path(folder)
    try:
        os.makedirs(folder, exist_ok=True)
    except OSError as error:
        raise TableError(f"cannot make the folder {folder}: {error.strerror}") from error
    return Path(folder)


def _outcomes(
    pending: dict[Path, Problem],
    settings: Settings,
    scheduler: Any,
    workers: int | None,
    threads: int | None,
) -> Generator[tuple[Path, tuple[Table, list[str]] | str], None, None]:
    """Each table with its warnings as soon as it is solved, or else the reason that it was not."""
    if not pending:
        return
    if scheduler is None:
        workers = min(
            workers or _affordable_workers([*pending.values()][0], settings), len(pending)
        )
        threads = threads or max(thread_count(None) // workers, 1)
        connection = local_client(workers)
    else:
        connection = given_client(scheduler)
    with connection as client:
        if not client.nthreads():
            warnings.warn("waiting: the scheduler has no workers", SafeFilterWarning, stacklevel=3)
        paths = {
            client.submit(_solve_on_worker, problem, settings, threads, pure=False): path
            for path, problem in pending.items()
        }
        try:
            for future in import_distributed().as_completed(paths, loop=client.loop):
                yield paths[future], _outcome(future)
                del paths[future]
                future.release()  # Frees the worker's copy.
        finally:
            for future in paths:
                future.release()


def _outcome(future: Any) -> tuple[Table, list[str]] | str:
    try:
        return future.result()
    except SafeFilterError as error:
        return str(error)
    except import_distributed().KilledWorker:
        return "every worker that tried it died, perhaps for lack of memory"
    except Exception as error:  # Anything can go wrong on another machine.
        return f"{type(error).__name__}: {error}"


def _affordable_workers(problem: Problem, settings: Settings) -> int:
    with warnings.catch_warnings(action="ignore"):  # Each solve gives its own.
        needed = estimate(problem, **vars(settings)).memory_bytes + _WORKER_BYTES
    return max(min(thread_count(None), int(psutil.virtual_memory().available // needed)), 1)


def _solve_on_worker(
    problem: Problem, settings: Settings, threads: int | None
) -> tuple[Table, list[str]]:
    threads = threads or import_distributed().get_worker().state.nthreads
    with (
        _one_solve_at_a_time,
        warnings.catch_warnings(record=True, action="always") as caught,
        checkpoint_if_writable(entry_path(problem, settings)) as checkpoint,
    ):
        table = solve(problem, threads=threads, checkpoint=checkpoint, **vars(settings))
    return table, [str(item.message) for item in caught if item.category is SafeFilterWarning]
