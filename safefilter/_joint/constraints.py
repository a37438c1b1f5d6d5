"""A joint filter's constraints, and the one set of controls that they share."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from safefilter._errors import UsageError
from safefilter._filter.filter import SafetyFilter
from safefilter._filter.rule import Rule, spread
from safefilter._problem.candidates import all_controls
from safefilter._problem.expressions.expression import walk
from safefilter._problem.inputs import Input, InputSet
from safefilter._problem.problem import Problem
from safefilter._table.table import Table

_MOST_CANDIDATES = 128


class Constraint(NamedTuple):
    """One table, or one independent part of one."""

    name: str
    guard: SafetyFilter  # for one row alone
    controls: list[int]  # where its controls lie among the joint ones
    states: list[int] | None  # where its states lie in the caller's rows, if it is a part

    @property
    def rule(self) -> Rule:
        return self.guard._rule.rule

    def is_rough(self) -> bool:
        """Whether its rates may jump, or read a map."""
        nodes = walk(self.guard.table.problem.dynamics)
        return any(node.op in ("where", "sign", "map") for node in nodes)

    def acting(self) -> set[int]:
        """The joint controls on which any of its subsystems depends."""
        each = map(self.rule.acting_on, range(len(self.guard.table.subsystems)))
        return {self.controls[j] for j in np.flatnonzero(np.any([*each], axis=0))}


def shared_controls(tables: Mapping[str, Table]) -> InputSet:
    """Every table's controls, matched by name, in order of first appearance."""
    factors: dict[str, tuple[str, frozenset[Input]]] = {}
    inputs: dict[str, Input] = {}
    balls: dict[frozenset, tuple[str, ...]] = {}
    for name, table in tables.items():
        controls = table.problem.controls
        if not len(controls):
            raise UsageError(f"the table {name!r} has no controls, so no action can keep it")
        for item in controls.inputs:
            factor = frozenset(next(f for f in controls.factors() if item in f))
            other, before = factors.setdefault(item.name, (name, factor))
            if before != factor:
                raise UsageError(
                    f"the tables {other!r} and {name!r} give the control {item.name} different "
                    f"sets: {_words(before)} and {_words(factor)}. Solve both with the system's "
                    "own, or rename one if they are different controls"
                )
            inputs[item.name] = item
        balls |= {frozenset(ball): ball for ball in controls.balls}
    return InputSet(tuple(inputs.values()), tuple(balls.values()))


def _words(factor: frozenset[Input]) -> str:
    ranges = sorted(f"{u.name} in {set(u.values) or [u.low, u.high]}" for u in factor)
    return ranges[0] if len(ranges) == 1 else f"a ball with {', '.join(ranges)}"


def constraints_of(name: str, guard: SafetyFilter, controls: InputSet) -> list[Constraint]:
    def one(own: SafetyFilter, states: Any) -> Constraint:
        names = own.table.problem.controls.names
        return Constraint(name, own, list(map(controls.names.index, names)), states)

    if not guard.table.parts:
        return [one(guard, None)]
    return [one(part, part.table.problem.state_columns) for part in guard._parts]  # type: ignore


def relied_on(problems: Sequence[Problem], controls: InputSet) -> np.ndarray:
    """`(K, m)`: the controls that each table's solve used, with the others at rest."""
    found = []
    for problem in problems:
        own = all_controls(problem)
        found.append(controls.clip(np.zeros((len(own), len(controls)))))
        found[-1][:, [*map(controls.names.index, problem.controls.names)]] = own
    return np.vstack(found)


def candidates_for(constraints: Sequence[Constraint], controls: InputSet) -> np.ndarray:
    """`(K, m)`: combinations of the controls that the tables' own filters try, resting first."""
    found = np.zeros((1, len(controls)))
    for factor in controls.factors():
        columns = [controls.inputs.index(item) for item in factor]
        tried = (
            np.unique(c.rule.controls[:, [c.controls.index(j) for j in columns]], axis=0)
            for c in constraints
            if columns[0] in c.controls
        )
        points = max(tried, key=len)
        found = np.repeat(found, len(points), axis=0)
        found[:, columns] = np.tile(points, (len(found) // len(points), 1))
        found = spread(found, _MOST_CANDIDATES)
    return found
