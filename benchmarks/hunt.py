"""Hunt for a default filter that fails in silence, on seeded random problems.

    python benchmarks/hunt.py [--problems 500] [--first 0] [--workers 2] [--mode nearest] [--each]
                              [--proved GB] [--joint]

Each filter is attacked from covered starts, half of them at the very edge of the covered set, in a
simulator of the hunt's own. It exits non-zero if any run violates without a warning.

With --proved, edges are declared and each table is certified in that much memory. "Warned" then
counts the problems of which nothing could be proved, and a step without a plan is a failure too.

With --joint, each state is given twice to a joint filter, so that joint plans must keep it.
"""

import argparse
import copy
import itertools
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
from hunt_problems import draw

import safefilter as sf
from safefilter._filter.result import NO_PLAN

RUNS, STEPS, SECONDS = 60, 200, 4.0  # a run lasts for the longer of the two
SAMPLES = 1500
SUBSTEPS = 6


class Outcome(NamedTuple):
    seed: int
    family: str
    warning: str
    safe: float  # the share of the grid that the table calls safe
    room: float  # the share of that which is covered
    runs: int
    unfiltered: int  # runs that violate without the filter
    violations: int
    lost: int  # runs with a step that had no plan
    left: int  # runs that left the grid
    overridden: float  # the share of steps


class Doubled:
    """A joint filter for each run, called as a `SafetyFilter` is with a batch."""

    def __init__(self, table, dt, mode):
        guard = sf.JointFilter({"twice": table}, dt, mode=mode, off_grid="ignore")
        self._guards = [copy.copy(guard) for _ in range(RUNS)]

    def __call__(self, states, actions):
        calls = zip(self._guards, states, actions, strict=False)
        results = [guard({"twice": np.array([x, x])}, u)[:4] for guard, x, u in calls]
        applied, changed, values, statuses = zip(*results, strict=True)
        return np.array(applied), np.array(changed), values, statuses


def corners(bounds):
    return np.unique(np.array(list(itertools.product(*bounds.values())), float), axis=0)


def attack(system, table, starts, rng, guard=None, proved=False):
    """Which runs violated, lost their plan and left the grid, and the share of steps overridden.

    A third of the runs hold one extreme action, a third switch at random, and a third descend the
    value. Disturbances do the same in every pairing, and may switch within a step. A filtered run
    that leaves the grid begins again, with other inputs.
    """
    free_rates, is_unsafe = system.functions()
    clamps = system.clamps() if proved else (system.floors, np.inf)
    controls, gusts = corners(system.controls), corners(system.disturbances)
    low, high = np.array([axis[:2] for axis in system.states.values()]).T
    count, h, bounded = len(starts), system.dt / SUBSTEPS, high != np.pi
    kinds = np.arange(count) % 3, np.arange(count) // 3 % 3
    x, u, d = starts, rng.choice(controls, count), rng.choice(gusts, count)
    violated, lost, left = np.zeros((3, count), bool)
    rows, overridden, steps = np.arange(count), 0, 0

    def rates(x, u, d):
        return free_rates(x.clip(*clamps) if proved else x, u, d)

    def chosen(side, x, inputs, options, chance):
        """The next control (side 0) or disturbance (side 1), given the present `inputs`."""
        if len(options) == 1:
            return inputs[side]
        slope, tried, rises = table.gradient(x, off_grid="ignore"), list(inputs), []
        for option in options:
            tried[side] = np.tile(option, (len(x), 1))
            rises.append((slope * rates(x, *tried)).sum(axis=1))
        kind, numbers = kinds[side][rows], rng.integers(len(options), size=len(x))
        numbers = np.where(kind == 2, np.argmin(rises, axis=0), numbers)
        changing = (kind == 2) | ((kind == 1) & (rng.random(len(x)) < chance))
        return np.where(changing[:, None], options[numbers], inputs[side])

    for _ in range(max(STEPS, round(SECONDS / system.dt))):
        if not len(rows):
            break
        applied = u = chosen(0, x, (u, d), controls, 0.07)
        if guard:
            applied, changed, _, status = guard(x, u)
            lost[rows] |= [s in NO_PLAN for s in status]
            overridden, steps = overridden + changed.sum(), steps + len(rows)
        for substep in range(SUBSTEPS):
            if substep % (SUBSTEPS // 2) == 0:
                d = chosen(1, x, (applied, d), gusts, 0.1)
            k1 = rates(x, applied, d)
            k2 = rates(x + h / 2 * k1, applied, d)
            k3 = rates(x + h / 2 * k2, applied, d)
            x = x + h / 6 * (k1 + 2 * (k2 + k3) + rates(x + h * k3, applied, d))
            x = x.clip(*clamps)
            violated[rows] |= is_unsafe(x)
        out = ((x < low) | (x > high))[:, bounded].any(axis=1) & ~violated[rows]
        left[rows] |= out
        if out.any():
            x[out] = starts[rows[out]]
            u[out], d[out] = rng.choice(controls, out.sum()), rng.choice(gusts, out.sum())
        going = ~violated[rows] & (bool(guard) | ~out)
        x, u, d, rows = x[going], u[going], d[going], rows[going]
    return violated, lost, left, overridden / max(steps, 1)


def covered_starts(guard, states, covered, rng):
    inside = rng.choice(states[covered], RUNS)
    if covered.all():
        return inside
    edge, outside = inside[: RUNS // 2], rng.choice(states[~covered], RUNS // 2)
    for _ in range(10):
        middle = (edge + outside) / 2
        found = guard.covers(middle)[:, None]
        edge, outside = np.where(found, middle, edge), np.where(found, outside, middle)
    return rng.permutation(np.vstack([edge, inside[RUNS // 2 :]]))


def hunt(seed, mode="switch", memory=None, joint=False):
    (family, system), rng = draw(seed), np.random.default_rng([seed, 1])
    with warnings.catch_warnings(record=True, action="always") as caught:
        problem = system.problem(family).replace(edges=system.edges if memory else {})
        table = sf.solve(problem, threads=1)
        if memory:
            caught.clear()  # a proof owes nothing to the table
            memory /= 10 if len(system.states) == 2 else 1
            table = sf.certify(table, system.dt, memory=memory, threads=1)
        if memory and not table.proof:
            safe = all(any(v[-1].max() > 0 for v in part.values) for part in table.parts or [table])
            return Outcome(seed, family, str(caught[0].message), safe, 0.0, 0, 0, 0, 0, 0, 0.0)
        guard = sf.SafetyFilter(table, system.dt, mode=mode)
    warning = " ".join(str(w.message) for w in caught if w.category is sf.SafeFilterWarning)
    low, high = np.array([axis[:2] for axis in system.states.values()]).T
    states = rng.uniform(low, high, (SAMPLES, len(low)))
    safe, covered = table.value(states) > 0, guard.covers(states)
    shares = safe.mean(), (safe & covered).sum() / max(safe.sum(), 1)
    if not covered.any():
        return Outcome(seed, family, warning, *shares, 0, 0, 0, 0, 0, 0.0)
    starts = covered_starts(guard, states, covered, rng)
    unfiltered = attack(system, table, starts, rng, None, guard.proved)[0]
    with warnings.catch_warnings(action="ignore"):  # they were given above
        attacked = Doubled(table, system.dt, mode) if joint else guard
    *flags, overridden = attack(system, table, starts, rng, attacked, guard.proved)
    counts = (int(flag.sum()) for flag in (unfiltered, *flags))
    return Outcome(seed, family, warning, *shares, RUNS, *counts, overridden)


def failed(outcome, proved):
    return (
        (outcome.violations or outcome.lost)
        if proved
        else (outcome.violations and not outcome.warning)
    )


def row(name, outcomes):
    quiet = [o for o in outcomes if not o.warning]
    rooms = [o.room for o in quiet if o.runs] or [np.nan]
    runs = max(sum(o.runs for o in quiet), 1)
    cells = [
        name,
        len(outcomes),
        f"{len(outcomes) - len(quiet)} ({sum(o.safe == 0 for o in outcomes if o.warning)})",
        f"{np.median(rooms):.0%}, {min(rooms):.0%}",
        *(
            f"{sum(getattr(o, k) for o in quiet) / runs:.1%}"
            for k in ("unfiltered", "left", "lost")
        ),
        f"{sum(o.violations for o in quiet)} ({sum(o.violations for o in outcomes if o.warning)})",
    ]
    return f"| {' | '.join(map(str, cells))} |"


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=500)
    parser.add_argument("--first", type=int, default=0, help="seed")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--mode", default="switch", help="the filter's")
    parser.add_argument("--each", action="store_true", help="print every problem's outcome")
    parser.add_argument("--proved", type=float, metavar="GB", help="a tenth of it for two states")
    parser.add_argument("--joint", action="store_true")
    args, outcomes = parser.parse_args(arguments), []
    with ProcessPoolExecutor(args.workers) as pool:
        seeds = range(args.first, args.first + args.problems)
        options = map(itertools.repeat, (args.mode, args.proved, args.joint))
        for outcome in pool.map(hunt, seeds, *options):
            outcomes.append(outcome)
            if args.each or failed(outcome, args.proved):
                print(outcome, flush=True)
    print(
        "| Family | Problems | Warned (nothing safe) | Room: median, least | Violate unfiltered "
        "| Left the grid | Lost the plan | Violations (after a warning) |\n" + "|---" * 8 + "|"
    )
    for name in dict.fromkeys(outcome.family for outcome in outcomes):
        print(row(f"`{name}`", [o for o in outcomes if o.family == name]))
    print(row("All", outcomes))
    return int(any(failed(outcome, args.proved) for outcome in outcomes))


if __name__ == "__main__":
    sys.exit(main())
