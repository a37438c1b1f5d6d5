"""Try to break a table with hostile rollouts.

Rollouts start at the edge of the states that the filter covers. The exit status is 1 if one enters
the unsafe set, or if nothing could be tested.
"""

import argparse
import sys


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("table", metavar="TABLE", help="a table, or a problem to solve first")
    parser.add_argument("--rollouts", type=int, default=10_000, metavar="N", help="default 10000")
    parser.add_argument("--dt", type=float, metavar="SECONDS", help="the filter's step")
    parser.add_argument("--duration", type=float, metavar="SECONDS", help="of each rollout")
    parser.add_argument("--margin", type=float, help="the filter's, in place of its default")
    parser.add_argument("--mode", default="switch", help="the filter's: switch or nearest")
    parser.add_argument(
        "--full-grid",
        nargs="?",
        const=True,
        default=False,
        metavar="TABLE",
        help="also compare with this full-grid table, or with the finest affordable one",
    )
    parser.add_argument("--seed", type=int, default=0)


def run(args: argparse.Namespace) -> int:
    from safefilter._table.storage.file import names_table
    from safefilter.precompute._cache.tables import cached_table
    from safefilter.precompute._verify.verify import verify

    solved = names_table(args.table)
    outcome = verify(
        args.table if solved else cached_table(args.table, progress=sys.stderr.isatty()),
        rollouts=args.rollouts,
        dt=args.dt,
        duration=args.duration,
        margin=args.margin,
        mode=args.mode,
        full_grid=args.full_grid,
        seed=args.seed,
        progress=sys.stderr.isatty(),
    )
    print(outcome)
    return 0 if outcome.passed else 1
