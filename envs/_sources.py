"""Tells a table from a problem, where either will do."""

from os import PathLike
from pathlib import Path

from safefilter._problem.problem import Problem
from safefilter._table.table import Table

Source = Problem | Table | str | PathLike[str]


def load_source(source: Source) -> tuple[Problem, Table | None]:
    """The problem, and its table if `source` is a table or the file of one."""
    if isinstance(source, str | PathLike) and _holds_table(Path(source)):
        source = Table.load(source)
    if isinstance(source, Table):
        return source.problem, source
    return source if isinstance(source, Problem) else Problem.load(source), None


def _holds_table(path: Path) -> bool:
    if path.suffix.lower() in (".h5", ".hdf5"):
        return True
    if not path.is_file():
        return False
    import h5py

    return bool(h5py.is_hdf5(path))
