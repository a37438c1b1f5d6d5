"""Drive one policy with and without the filter, and count violations and overrides.

NAME is bicycle, integrator, car5d, quadrotor or obstacle. Its table is solved on first use and
then cached. Any other problem or table file is shown as a phase plane, under random actions.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from safefilter._cli.counts import whole_number
from safefilter._errors import UsageError, check_choice
from safefilter._registration import ENVIRONMENTS, environment_id

if TYPE_CHECKING:
    import gymnasium as gym

    from safefilter._table.table import Table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("name", metavar="NAME", help="an environment, a problem or a table file")
    add("--headless", action="store_true", help="print the counts and open no window")
    add(
        "--policy",
        metavar="NAME",
        help="reckless (default), hostile, wandering, random, jerky, cautious",
    )
    add("--mode", default="switch", metavar="NAME", help="the filter's: switch (default), nearest")
    add("--episodes", type=whole_number(1), default=20, metavar="N", help="to count over (20)")
    add("--seed", type=whole_number(0), default=0, metavar="N", help="of the first episode (0)")
    add("--drive", action="store_true", help="drive it yourself, with the arrow keys")
    add("--record", metavar="FILE.gif", help="record an episode; needs no display")
    add("--save", metavar="FILE.h5", help="save an episode, for `safefilter replay`")
    add("--axes", nargs=2, metavar="STATE", help="the states of the phase plane")


def run(args: argparse.Namespace) -> int:
    from safefilter._wrappers.single import SafetyWrapper
    from safefilter.demos._policies import make_policy
    from safefilter.demos._trials import SIDES, run_episode, side_by_side, summarise

    _check(args)
    env, table = _set_up(args.name, args.axes or ())
    kind = args.policy or ("reckless" if args.name in ENVIRONMENTS else "jerky")
    filtered_env = SafetyWrapper(env, table, mode=args.mode)

    columns = {}
    for filtered, label in SIDES.items():
        side = filtered_env if filtered else env
        outcomes = [
            run_episode(side, lambda env, seed: make_policy(env, kind, seed), seed)
            for seed in range(args.seed, args.seed + args.episodes)
        ]
        columns[label] = summarise(outcomes, env.get_wrapper_attr("dt"))
        if args.name not in ENVIRONMENTS:
            del columns[label]["goals an episode"]  # a bare problem has no task
    print(f"{table.problem.name}: {kind} policy, margin {filtered_env.guard.margin:.3g}")
    print(side_by_side(columns), flush=True)
    if args.record or args.save or not args.headless:
        _show(args, env, table, kind)
    return 0


def _check(args: argparse.Namespace) -> None:
    """Refuse now what would otherwise be refused only after the solve."""
    from safefilter._filter.filter import MODES
    from safefilter._problem.builtin import builtin_names
    from safefilter.demos._policies import GENERAL_POLICIES, POLICIES
    from safefilter.demos._viewer import check_destinations
    from safefilter.envs._drawing import has_display

    if not Path(args.name).suffix and not Path(args.name).is_file():
        check_choice("demo", args.name, dict.fromkeys([*ENVIRONMENTS, *builtin_names()]))
    check_choice("mode", args.mode, MODES)
    if args.policy is not None:
        valid = POLICIES if args.name in ENVIRONMENTS else GENERAL_POLICIES
        check_choice("policy", args.policy, valid)
    if args.drive and args.headless:
        raise UsageError("--drive needs a window, so it cannot go with --headless")
    if args.drive and not has_display():
        raise UsageError("--drive needs a window, and there is no display")
    check_destinations(args.record, args.save)


def _set_up(name: str, axes: Sequence[str]) -> tuple["gym.Env", "Table"]:
    import gymnasium as gym
    import h5py

    from safefilter._problem.problem import Problem
    from safefilter._table.table import Table
    from safefilter.envs._filtered import converged_table
    from safefilter.envs._problem_env import ProblemEnv

    env = table = None
    if name in ENVIRONMENTS:
        env = gym.make(environment_id(name))
        problem = env.get_wrapper_attr("problem")
    elif Path(name).suffix in (".h5", ".hdf5") or h5py.is_hdf5(name):
        table = Table.load(name)
        problem = table.problem
    else:
        problem = Problem.load(name)
    for state in axes:
        check_choice("state", state, problem.states)
    table = converged_table(problem) if table is None else table
    return ProblemEnv(table) if env is None else env, table


def _show(args: argparse.Namespace, env: "gym.Env", table: "Table", kind: str) -> None:
    from safefilter.demos._policies import make_policy
    from safefilter.demos._viewer import watch
    from safefilter.envs._drawing import has_display

    if not (args.record or args.save or has_display()):
        print("safefilter: there is no display, so no window; try --record", file=sys.stderr)
        return
    watch(
        table,
        env,
        make_policy=lambda env: make_policy(env, kind, env.np_random_seed),
        seed=args.seed,
        mode=args.mode,
        axes=args.axes,
        drive=args.drive,
        record=args.record,
        save=args.save,
    )
