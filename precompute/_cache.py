"""Tables that are solved on first use and kept in the user's cache."""

import hashlib
import os
import warnings
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import filelock

from safefilter._errors import SafeFilterWarning, TableError
from safefilter._paths import cache_directory
from safefilter._problem.problem import Problem
from safefilter._table.table import Table


def cached_table(
    problem: Problem | str | os.PathLike[str], *, progress: bool = False, **keywords: Any
) -> Table:
    """Return `solve(problem, **keywords)`, solving only if the cache does not hold it."""
    problem = problem if isinstance(problem, Problem) else Problem.load(problem)
    key = hashlib.sha256(repr((problem.to_toml(), sorted(keywords.items()))).encode())
    for folder in (Path(__file__).parent,):
        for source in sorted(folder.glob("*.py")):
            key.update(source.read_bytes())
    path = cache_directory() / "tables" / f"{key.hexdigest()[:32]}.h5"
    with suppress(TableError):
        return Table.load(path)
    with ExitStack() as stack:
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(filelock.FileLock(path.with_suffix(".lock")))
        with suppress(TableError):
            return Table.load(path)
        from safefilter.precompute._solve import solve

        table = solve(problem, progress=progress, **keywords)
        try:
            table.save(path)
        except TableError as error:
            warnings.warn(f"the table is not cached: {error}", SafeFilterWarning, stacklevel=2)
        return table
