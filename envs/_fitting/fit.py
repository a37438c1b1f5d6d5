"""Find the disturbances that make a problem's model cover an environment."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from safefilter._errors import SafeFilterWarning, UsageError, at_least
from safefilter._problem.problem import Problem
from safefilter._table.table import Table
from safefilter._wrappers.adapters import Adapter
from safefilter._wrappers.residuals import Residuals
from safefilter._wrappers.single import SafetyWrapper
from safefilter._wrappers.uncertainty import error_bounds
from safefilter.envs._fitting import report
from safefilter.envs._fitting.driving import Drive, Policy, Steps, drive
from safefilter.envs._fitting.errors import Term, new_name, rate_errors, with_terms
from safefilter.envs._fitting.terms import Terms
from safefilter.precompute._cache.tables import cached_table

_FEWEST_STEPS = 100
# A fit exists to answer these, or reports them itself.
_EXPECTED = "the environment strays|the table of|delay and state_error|.*off the grid"


def fit_disturbances(
    problem: Problem | str | os.PathLike[str],
    env: gym.Env,
    *,
    dt: float | None = None,
    state: Adapter | str | None = None,
    control: Adapter | None = None,
    action: Adapter | None = None,
    guarded: Sequence[int] | None = None,
    delay: int = 0,
    state_error: Mapping[str, float] | None = None,
    policy: Policy | None = None,
    steps: int = 10_000,
    seed: int = 0,
    quiet: bool = False,
) -> Problem:
    """Measure how `env` differs from the problem's model, and cover that with disturbances.

    It drives `env` behind the problem's own filter, and gives each state that needs one the
    narrowest disturbance that covers every step outside the tube, widened by a quarter. It then
    tests that on fresh steps behind the new problem's filter, and widens it again if any exceed it.
    Both problems are solved, by `cached_table`. A model that is plainly wrong draws a warning.

    Args:
        problem: A problem, its file or a built-in's name. Its own disturbances are kept.
        env: The environment, with no safety wrapper. It is only reset and stepped.
        dt, state, control, action, guarded, delay, state_error: As for `SafetyWrapper`.
        policy: A function from an observation to an action, to drive in place of random and
            full-force actions. Use it if components that are not guarded must be flown well.
        steps: How many to fit to. Half as many again are taken for the test.
        seed: Of the actions and the episodes.
        quiet: Do not print the sizes and the result of the test.

    Returns:
        The problem with a disturbance such as `v_error` in the equation of each such state.
    """
    problem = problem if isinstance(problem, Problem) else Problem.load(problem)
    if not isinstance(env, gym.Env):
        raise UsageError(f"env must be one Gymnasium environment, not a {type(env).__name__}")
    steps, error = at_least("steps", steps, _FEWEST_STEPS), error_bounds(problem, state_error)
    options: dict[str, Any] = {"dt": dt, "state": state, "control": control, "action": action}
    options |= {"guarded": guarded, "delay": delay, "state_error": state_error}
    rng, nominal = np.random.default_rng(at_least("seed", seed, 0)), cached_table(problem)

    def run(table: Table, count: int) -> tuple[Drive, float]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", _EXPECTED, SafeFilterWarning)
            filtered = SafetyWrapper(env, table, off_grid="ignore", finite_horizon=True, **options)
            return drive(filtered, count, policy, rng), filtered.guard.dt

    first, dt = run(nominal, steps)
    residuals = Residuals(problem, dt, error)
    seen = _that_matter(first.steps, nominal, residuals, delay)
    if len(seen.states) < _FEWEST_STEPS // 2:
        raise UsageError(
            f"only {len(seen.states)} of {steps:,} steps were on the grid and outside the tube, "
            f"which is too few to fit. The first state was {first.steps.states[0].round(4).tolist()}"
            f", for ({', '.join(problem.states)}): check state=, the ranges and the unsafe set"
        )
    terms, faults = _fit(residuals, seen, delay)
    fitted = with_terms(problem, terms)

    table = cached_table(fitted)
    second = run(table, steps // 2)[0]
    fresh = _that_matter(second.steps, nominal, residuals, delay)
    exceeding = 0
    if len(fresh.states):
        left = rate_errors(Residuals(fitted, dt, error), *_acting(fresh, delay)).beyond_slack
        exceeding = int(left.any(axis=1).sum())
    if exceeding:
        terms, faults = _fit(residuals, seen := seen.join(fresh), delay)
        fitted = with_terms(problem, terms)
    elif second.violations:
        faults.append(
            f"{second.violations} of {second.episodes} filtered episodes entered the unsafe set, "
            "though the disturbances cover their steps outside the tube. Test the table with verify"
        )

    lines = [f"Disturbances for {problem.name}, from {len(seen.states):,} steps of {dt:g} s:"]
    lines += [_describe(problem, name, terms.get(name)) for name in problem.states]
    lines.append(
        f"{exceeding:,} of {len(fresh.states):,} fresh steps exceeded "
        + ("the first fit, which was widened to cover them." if exceeding else "them.")
        + f" {second.violations} of {second.episodes} filtered episodes had a violation."
    )
    lines.append(
        f"Safe share of the grid: {report.safe_share(nominal):.1%} before, and "
        f"{report.safe_share(table):.1%} with {'the first fit' if exceeding else 'them'}."
    )
    if gaps := list(report.unvisited(table, np.vstack([seen.states, fresh.states]))):
        lines.append(f"The steps had {', and '.join(gaps)}. Nothing is known of the rest.")
    if not quiet:
        print("\n".join(lines))
    for fault in faults:
        warnings.warn(f"{problem.name}: {fault}", SafeFilterWarning, stacklevel=2)
    return fitted


def _acting(steps: Steps, delay: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return steps.states, steps.histories[:, -1 - delay], steps.reached


def _that_matter(steps: Steps, table: Table, residuals: Residuals, delay: int) -> Steps:
    """Those that the filter relies on: from outside the tube, and predicted to stay clear.

    Where the environment ends up does not count, or the worst surprises would be left out.
    """
    problem, (states, controls, reached) = table.problem, _acting(steps, delay)
    calm = problem.disturbances.clip(np.zeros((len(states), len(problem.disturbances))))
    predicted, lowest = residuals.simulator.step(states, controls, calm, residuals.dt)
    rows = problem.on_grid(states) & problem.on_grid(predicted) & (lowest > 0)
    rows &= np.isfinite(reached).all(axis=1)
    # A decomposed tube is loose, and the filter's plans lead out of it.
    if len(table.subsystems) == 1 and rows.any():
        rows[rows] = table.value(states[rows]) > 0
    return steps.take(rows)


def _fit(residuals: Residuals, steps: Steps, delay: int) -> tuple[dict[str, Term], list[str]]:
    """The term for each state that needs one, and what is plainly wrong with the model."""
    problem, errors = residuals.problem, rate_errors(residuals, *_acting(steps, delay))
    terms = Terms(residuals, *_acting(steps, delay), errors)
    chosen = {name: term for k, name in enumerate(problem.states) if (term := terms.choose(k))}
    faults = list(report.wrong_delay(residuals, steps, delay))
    return chosen, faults or list(report.wrong_rates(problem, steps.states, errors, terms))


def _describe(problem: Problem, state: str, term: Term | None) -> str:
    if term is None:
        return f"  {state}: none needed"
    name = new_name(problem, state)
    return f"  {state}: {term.text(name)}, with {name} in [{term.low:g}, {term.high:g}]"
