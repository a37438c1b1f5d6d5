"""What a user must be told of a table, whether it was just solved or was found on disk."""

from safefilter._table.table import Table


def faults(table: Table) -> list[str]:
    problem, found = table.problem, []
    if problem.horizon == "converge" and not table.converged:
        found.append(
            f"did not converge: it was still growing at {table.horizon:.3g} s, so the table "
            "protects for that long only. Raise max_horizon, or refine the grid"
        )
    if all(values[-1].max() <= 0 for values in table.values):
        found.append(
            "swallows the grid: no state is safe. Check the unsafe set and the input bounds, or "
            "try wider ranges, a larger max_dim or a shorter horizon"
        )
    return [f"the tube of {problem.name} {fault}" for fault in found]
