"""The compiled rule against its statement in NumPy, on random problems."""

from dataclasses import replace

import numpy as np
import pytest
from random_systems import random_problem, solve_quietly

import safefilter as sf
from safefilter._filter.compiled import CompiledRule
from safefilter._filter.reference import ReferenceFilter
from safefilter._filter.routines.layout import FILTER
from safefilter._filter.rule import make_rule
from safefilter._filter.terminal_set import TerminalSet
from safefilter._problem.candidates import all_controls
from safefilter._table.boundary import random_states

STATUSES = list(sf.Status)
DEMANDS = ("to_pass", "to_cover", "to_rescue")
DT, PLAN_STEPS, PER_STATUS = 0.1, 6, 3


def short(demand):
    """NumPy is slow, and both versions read the plans' length from the rule."""
    return replace(demand, steps=PLAN_STEPS)


@pytest.mark.parametrize(
    ("seed", "options"),
    [
        (0, {}),
        (0, {"nearest": True}),
        (1, {"margin": 0.3}),
        (1, {"rate": 1.0, "nearest": True}),
        (2, {}),
        (2, {"actions": True, "nearest": True}),
        (3, {"time": 0.35}),
    ],
)
def test_the_compiled_rule_decides_as_the_reference_does(seed, options):
    problem, rng, options = (
        random_problem(seed).replace(points=15),
        np.random.default_rng(seed),
        dict(options),
    )
    table, time = solve_quietly(problem, slices=4), options.pop("time", None)
    if options.get("actions"):
        options["actions"] = np.vstack([all_controls(problem), problem.controls.sample(rng, 3)])
    rule = make_rule(TerminalSet.of(table), DT, **options)
    rule = replace(rule, **{k: short(getattr(rule, k)) for k in DEMANDS})
    compiled, reference = CompiledRule(rule), ReferenceFilter(rule)

    states = 0.9 * random_states(problem, rng, 3000)
    states = states[np.argsort(np.abs(table.value(states, time) - 0.4))[:1000]]
    actions = (
        problem.controls.sample(rng, 1000) if rule.mixable else rng.choice(rule.controls, 1000)
    )
    applied, _, codes = compiled.run(FILTER, states, actions, time)
    # A verdict that a nudge changes lies within the two integrators' difference.
    steady = np.ones(1000, bool)
    for nudge in 2e-3 * rng.standard_normal((6, len(problem.states))):
        other, _, other_codes = compiled.run(FILTER, states + nudge, actions, time)
        steady &= (other_codes == codes) & (np.abs(other - applied) < 0.05).all(axis=1)
    assert steady.mean() > 0.8

    seen = set()
    for code in np.unique(codes[steady] // 2):
        for row in np.flatnonzero(steady & (codes // 2 == code))[:PER_STATUS]:
            action, status = reference(states[row], actions[row], time or np.inf)
            assert status == STATUSES[code], row
            np.testing.assert_allclose(applied[row], action, atol=0.05)
            seen.add(status)
    assert seen > {sf.Status.SAFE, sf.Status.OVERRIDDEN}
