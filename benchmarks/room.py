"""The room that the default filter leaves on problems that were built to take it away."""

import sys
from pathlib import Path

import numpy as np

import safefilter as sf
from safefilter._table.boundary import random_states

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "helpers"))
from faults import ROOM, fault_table

for name, (dt, is_safe) in ROOM.items():
    table = fault_table(name)
    states = random_states(table.problem, np.random.default_rng(0), 20_000)
    covered = sf.SafetyFilter(table, dt, finite_horizon=True).covers(states)
    safe = is_safe(*states.T) if is_safe else table.value(states) > 0
    doomed = f", and {covered[~safe].sum()} doomed states" if is_safe else ""
    print(f"{name}: {covered[safe].mean():.1%} of the safe set is covered{doomed}")
