"""Episodes in each built-in environment, with and without the filter, as Markdown tables.

    python benchmarks/episodes.py [NAME ...] [--episodes 1000] [--mode nearest]

Exits non-zero if the filter lets a violation through or overrides the cautious policy.
"""

import argparse
import itertools
import sys

import gymnasium as gym
import numpy as np

import safefilter as sf
from safefilter._registration import ENVIRONMENTS, environment_id
from safefilter.demos._policies import POLICIES, make_policy
from safefilter.demos._trials import run_episode, summarise

SAMPLES = 200_000
CAR_PARK = ([-15, -15, np.pi / 4, -4, -0.5, -0.3], [15, 15, 9 * np.pi / 4, 4, 0.5, 0.3])


def worst_disturbance(table):
    """At each step, the corner of the disturbance set that lowers the value fastest."""
    problem = table.problem
    ends = zip(problem.disturbances.low, problem.disturbances.high, strict=True)
    corners = np.array(list(itertools.product(*ends)))
    # In the built-in environments, the best corner does not depend on the control.
    control = problem.controls.low

    def choose(state, rng):
        gradient = table.gradient(state)
        return min(
            corners, key=lambda corner: gradient @ problem.derivative(state, control, corner)
        )

    return choose


def describe_table(name, guard):
    problem, rng = guard.table.problem, np.random.default_rng(0)
    states = np.column_stack([rng.uniform(axis.low, axis.high, SAMPLES) for axis in problem.axes])
    print(
        f"\n{name}: converged {guard.table.converged} at {guard.table.horizon:.1f} s; "
        f"margin {guard.margin:.2f}; of the grid, the unsafe set is "
        f"{np.mean(problem.level(states) <= 0):.1%} and the tube "
        f"{np.mean(guard.table.value(states) <= 0):.1%}"
    )
    if name == "bicycle":
        values = guard.table.value(rng.uniform(*CAR_PARK, (SAMPLES, 6)))
        print(
            f"car-park starts: {np.mean(values > 0):.1%} outside the tube, "
            f"{np.mean(values > guard.margin):.1%} above the margin"
        )


def compare(name, episodes, mode):
    """Print one environment's rows, and return whether the filter held."""
    guard = gym.make(environment_id(name, filtered=True), mode=mode).get_wrapper_attr("guard")
    describe_table(name, guard)
    print("\n| Policy | Violating, without | with | Overridden | Length | Left grid | Goals |")
    print("|---|---|---|---|---|---|---|")
    held = True
    for kind in POLICIES:
        disturbance = worst_disturbance(guard.table) if kind == "hostile" else None
        env = gym.make(environment_id(name), disturbance=disturbance)
        plain, filtered = (
            [
                run_episode(side, lambda env, seed, kind=kind: make_policy(env, kind, seed), seed)
                for seed in range(episodes)
            ]
            for side in (env, sf.SafetyWrapper(env, guard.table, mode=mode))
        )
        without, within = summarise(plain, guard.dt), summarise(filtered, guard.dt)
        cells = [kind, without["episodes with a violation"], within["episodes with a violation"]]
        cells.append(within["overrides (steps)"])
        for label in ("mean length", "left the grid", "goals an episode"):
            cells.append(f"{without[label]} / {within[label]}")
        print(f"| {' | '.join(cells)} |", flush=True)
        held &= not any(e.violations or (kind == "cautious" and e.overrides) for e in filtered)
    return held


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(ENVIRONMENTS), metavar="NAME")
    parser.add_argument("--episodes", type=int, default=1000)
    parser.add_argument("--mode", default="switch")
    args = parser.parse_args()
    held = [compare(name, args.episodes, args.mode) for name in args.names]
    return 0 if all(held) else 1


if __name__ == "__main__":
    sys.exit(main())
