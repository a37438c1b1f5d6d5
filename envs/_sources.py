"""Read an argument that may be a table, a problem, or the file of either."""

from os import PathLike

from safefilter._problem.problem import Problem
from safefilter._table.storage.file import names_table
from safefilter._table.table import Table

Source = Problem | Table | str | PathLike[str]


def load_source(source: Source) -> tuple[Problem, Table | None]:
    """The problem, and its table if `source` is a table or the file of one."""
    if isinstance(source, str | PathLike) and names_table(source):
        source = Table.load(source)
    if isinstance(source, Table):
        return source.problem, source
    return source if isinstance(source, Problem) else Problem.load(source), None
