"""Episodes in each built-in environment, with and without the filter, as Markdown tables.

    python benchmarks/episodes.py [NAME ...] [--episodes 1000] [--mode nearest]

Exits non-zero if the filter lets a violation through or overrides the cautious policy.
"""

import argparse
import itertools
import sys
from functools import partial

import gymnasium as gym
import numpy as np

import safefilter as sf
from safefilter._cli.counts import whole_number
from safefilter._filter.filter import MODES
from safefilter._filter.simulator import Simulator
from safefilter._registration import ENVIRONMENTS, environment_id
from safefilter.demos._policies import make_policy
from safefilter.demos._trials import run_episode, summarise

POLICIES = ("reckless", "hostile", "adversary", "wandering", "random", "cautious")
CAR_PARK = ([-15, -15, np.pi / 4, -4, -0.5, -0.3], [15, 15, 9 * np.pi / 4, 4, 0.5, 0.3])
CAR_PARK_SAMPLES = 200_000
NEAR = 3  # margins from the tube, within which the adversary consults the table
TIE = 0.02  # of the margin: for a smaller gain, it leaves a control as the hostile policy set it


class Adversary:
    """Knows the table, and chooses the action and the disturbance that lower the value most."""

    def __init__(self, guard):
        self._guard, self._problem = guard, guard.table.problem
        self._simulator = Simulator(self._problem)
        pushes = self._problem.disturbances
        self._pushes = np.array(list(itertools.product(*zip(pushes.low, pushes.high, strict=True))))
        # It keeps to the middle of the grid, since an episode that ends early tests nothing.
        axes = self._problem.axes
        self._centre = np.array([(axis.low + axis.high) / 2 for axis in axes])
        self._room = np.array([np.inf if a.periodic else 0.4 * (a.high - a.low) for a in axes])

    def policy(self, env, seed):
        """The hostile policy brings it near the tube, and then it descends."""
        core, approach = env.unwrapped, make_policy(env, "hostile", seed)

        def act(observation):
            action = approach(observation)
            if not 0 < self._guard.table.value(core.state) < NEAR * self._guard.margin:
                return action
            actions = np.array(list(itertools.product(*((a, -1, 1) for a in action))), np.float32)
            controls = core.control_offset + core.control_scale * actions
            values, states = self._next(core.state, controls, core.last_disturbance)
            values[(np.abs(states - self._centre) > self._room).any(axis=1)] = np.inf
            return actions[np.argmax(values <= values.min() + TIE * self._guard.margin)]

        return act

    def disturbance(self, state, rng):
        # In the built-in environments, the worst one does not depend on the control.
        return self._pushes[self._next(state, self._problem.controls.low, self._pushes)[0].argmin()]

    def _next(self, state, controls, pushes):
        count = max(len(np.atleast_2d(controls)), len(np.atleast_2d(pushes)))
        states, _ = self._simulator.step(
            np.tile(state, (count, 1)), controls, pushes, self._guard.dt
        )
        return self._guard.table.value(states, off_grid="ignore"), states


def describe_starts(name, guard, episodes):
    env = gym.make(environment_id(name)).unwrapped
    starts = []
    for seed in range(episodes):
        env.reset(seed=seed)
        starts.append(env.state)
    usable = np.mean(guard.table.value(starts) > guard.margin)
    print(f"\n{name}: margin {guard.margin:.2f}, with {usable:.1%} of starts above it")
    if name == "bicycle":
        rng = np.random.default_rng(0)
        values = guard.table.value(rng.uniform(*CAR_PARK, (CAR_PARK_SAMPLES, 6)))
        print(
            f"car-park starts: {np.mean(values > 0):.1%} outside the tube, "
            f"{np.mean(values > guard.margin):.1%} above the margin"
        )


def compare(name, guard, episodes):
    """Print one environment's rows, and return whether the filter held."""
    print("\n| Policy | Violating episodes | Overridden steps | Length | Left the grid | Goals |")
    print("|---|---|---|---|---|---|")
    held, adversary = True, Adversary(guard)
    for kind in POLICIES:
        policy_for, disturbance = partial(_named_policy, kind), None
        if kind == "adversary":
            policy_for, disturbance = adversary.policy, adversary.disturbance
        env = gym.make(environment_id(name), disturbance=disturbance)
        guarded = sf.SafetyWrapper(env, guard.table, mode=guard.mode, margin=guard.margin)
        plain, filtered = (
            [run_episode(side, policy_for, seed) for seed in range(episodes)]
            for side in (env, guarded)
        )
        without, within = summarise(plain, guard.dt), summarise(filtered, guard.dt)
        violating = (sum(e.violations > 0 for e in side) for side in (plain, filtered))
        cells = [kind, " / ".join(map(str, violating)), within["overrides (steps)"]]
        for label in ("mean length", "left the grid", "goals an episode"):
            cells.append(f"{without[label]} / {within[label]}")
        print(f"| {' | '.join(cells)} |", flush=True)
        held &= not any(e.violations or (kind == "cautious" and e.overrides) for e in filtered)
    return held


def _named_policy(kind, env, seed):
    return make_policy(env, kind, seed)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(ENVIRONMENTS))
    parser.add_argument("--episodes", type=whole_number(1), default=1000)
    parser.add_argument("--mode", choices=MODES, default="switch")
    parser.add_argument("--margin", type=float, help="in place of the filter's default")
    args = parser.parse_args(arguments)
    if unknown := set(args.names) - set(ENVIRONMENTS):
        parser.error(f"unknown {', '.join(sorted(unknown))}. Valid: {', '.join(ENVIRONMENTS)}")
    print("Pairs are without / with the filter.")
    held = True
    for name in args.names or ENVIRONMENTS:
        env = gym.make(environment_id(name, filtered=True), mode=args.mode, margin=args.margin)
        guard = env.get_wrapper_attr("guard")
        describe_starts(name, guard, args.episodes)
        held &= compare(name, guard, args.episodes)
    return 0 if held else 1


if __name__ == "__main__":
    sys.exit(main())
