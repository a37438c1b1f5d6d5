"""Compare what was recorded with the function itself, on numbers.

A function can tell a symbol from a number, as by `isinstance` or `np.isscalar`, and then compute
something else. No stand-in can notice that.
"""

import operator
import warnings
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np

from safefilter._errors import ProblemError
from safefilter._problem.expressions.expression import Expr, evaluate, fold, variable
from safefilter._problem.expressions.functions import FUNCTIONS
from safefilter._problem.parsing.document import Document
from safefilter._problem.tracing.branches import Results
from safefilter._problem.tracing.trace import parts

_PROBES = 8
_TOLERANCE = 1e-3  # far above the rounding of single precision
_LOGIC: dict[str, Callable[..., Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "where": np.where,
}


def spot_check(
    key: str, function: Callable, arguments: Mapping[str, str], results: Results, document: Document
) -> None:
    """Refuse `results` if they differ from `function` at more than one of a few random points."""
    rng, differences = np.random.default_rng(0), []
    maps = document["maps"]
    numbers = [name for name in arguments.values() if name not in maps]
    columns = {name: _samples(document, name, rng) for name in numbers}
    for probe, recorded in enumerate(_evaluate(results, columns, maps).T):
        values = {name: float(column[probe]) for name, column in columns.items()}
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                known = values | maps
                result = function(**{given: known[name] for given, name in arguments.items()})
                found = parts(key, result, list(document["states"]))
                expected = [float(np.asarray(found[name]).item()) for name in results]
        except Exception:  # The point may lie outside the function's domain.
            continue
        for name, ours, theirs in zip(results, recorded.tolist(), expected, strict=True):
            if abs(ours - theirs) > _TOLERANCE * (abs(theirs) + _TOLERANCE):
                differences.append((values, name, ours, theirs))
                break
    if len(differences) > 1:
        values, name, ours, theirs = differences[0]
        place = ", ".join(f"{given}={value:.4g}" for given, value in values.items())
        raise ProblemError(
            f"the function treats symbols and numbers differently: at {place} it gives "
            f"{theirs:.6g} for {name}, but traced it gives {ours:.6g}. It must not test their "
            "type, and must join conditions with & and |"
        )


def _samples(document: Document, name: str, rng: np.random.Generator) -> np.ndarray:
    """Values within the name's bounds, if those are plain numbers. Any value tests the trace."""
    if isinstance(value := document["parameters"].get(name), float):
        return np.full(_PROBES, value)
    state, inputs = document["states"].get(name), document["controls"] | document["disturbances"]
    bounds = state["range"] if state else inputs.get(name)
    plain = isinstance(bounds, list) and all(isinstance(end, float) for end in bounds)
    low, high = bounds if plain and bounds else (-1.0, 1.0)
    return low + (high - low) * rng.random(_PROBES)


def _evaluate(results: Results, columns: Mapping[str, np.ndarray], maps: Mapping) -> np.ndarray:
    def visit(node: Expr, args: list[Any]) -> Any:
        if node.op == "leaf":
            return columns[node.name] if node.name in columns else float(node.name)
        if node.op in maps:
            return maps[node.op](*args)
        if node.op in _LOGIC:
            return 1.0 * _LOGIC[node.op](*args)
        return evaluate([_formula(node.op, len(args))], dict(zip("abc", args, strict=False)))[0]

    return np.array([np.broadcast_to(x, _PROBES) for x in fold(list(results.values()), visit)])


@cache
def _formula(op: str, count: int) -> Expr:
    return FUNCTIONS[op][1](*map(variable, "abc"[:count]))
