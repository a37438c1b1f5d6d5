"""Which of the grid's edges matter, and where a state stands with them."""

from collections.abc import Iterable

import numpy as np

from safefilter._problem.problem import Problem


def driving(problem: Problem, states: Iterable[str]) -> tuple[str, ...]:
    """`states` and all that their motion depends on, however indirectly, in the problem's order."""
    rates, found = dict(zip(problem.states, problem.dynamics, strict=True)), set(states)
    while more := {z for x in found for z in rates[x].variables if z in rates} - found:
        found |= more
    return tuple(state for state in problem.states if state in found)


def relevant_states(problem: Problem) -> tuple[str, ...]:
    """The states on which safety depends. Any other, such as an odometer, has no edge."""
    return driving(problem, problem.unsafe.variables)


def clamped(problem: Problem, states: np.ndarray) -> np.ndarray:
    """The states, brought back to any clamped edge that they have passed."""
    return np.clip(states, *np.transpose([axis.ends("clamp") for axis in problem.axes]))
