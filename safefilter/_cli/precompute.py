"""Solve a problem and save its table.

  safefilter precompute car.toml -o car.h5

A long solve keeps a checkpoint beside the table. After Ctrl-C or a crash,
run the same command again to carry on from there.
"""

import argparse
import os
import time
from pathlib import Path
from typing import TYPE_CHECKING

from safefilter._cli import options
from safefilter._errors import TableError, UsageError

if TYPE_CHECKING:
    from safefilter._table.table import Table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_problem_arguments(parser)
    parser.add_argument("-o", "--output", required=True, metavar="TABLE", help="the file to write")
    parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
    parser.add_argument(
        "--start", metavar="TABLE", help="update this table, solved before the problem changed"
    )
    options.add_solver_arguments(parser)
    group = parser.add_argument_group("checkpoints")
    where = group.add_mutually_exclusive_group()
    where.add_argument("--checkpoint", metavar="FILE", help="default: TABLE.checkpoint")
    where.add_argument("--no-checkpoint", action="store_true", help="neither keep nor resume one")
    group.add_argument(
        "--checkpoint-seconds",
        type=float,
        metavar="SECONDS",
        help="the time between them (default: 60)",
    )


def run(args: argparse.Namespace) -> int:
    from safefilter._table.storage.file import check_writable
    from safefilter.precompute._solve import solve

    problem = options.load_problem(args)
    checkpoint = None if args.no_checkpoint else args.checkpoint or f"{args.output}.checkpoint"
    written = [args.output] if checkpoint is None else [args.output, checkpoint]
    _check_distinct([args.problem, *written] if os.path.isfile(args.problem) else written)
    for path in written:
        check_writable(path)
    settings = options.solver_settings(args)
    if args.checkpoint_seconds is not None:
        settings["checkpoint_seconds"] = args.checkpoint_seconds

    start = time.perf_counter()
    try:
        table = solve(
            problem, start=args.start, progress=not args.quiet, checkpoint=checkpoint, **settings
        )
        _save_or_rescue(table, args.output)
    except KeyboardInterrupt as interrupt:
        if checkpoint and os.path.exists(checkpoint):
            interrupt.add_note(f"Run the same command again to resume from {checkpoint}.")
        raise
    if checkpoint:
        Path(checkpoint).unlink(missing_ok=True)
    if not args.quiet:
        print(_summary(table, args.output, time.perf_counter() - start))
    return 0


def _check_distinct(paths: list[str]) -> None:
    if len({os.path.realpath(path) for path in paths}) < len(paths):
        raise UsageError("the problem, the table and the checkpoint must be different files")


def _save_or_rescue(table: "Table", path: str) -> None:
    """Save the table, or else save it elsewhere, so that a full disk does not lose the solve."""
    import tempfile

    try:
        table.save(path)
    except TableError as error:
        rescue = Path(tempfile.gettempdir(), f"safefilter-{os.urandom(4).hex()}.h5")
        try:
            table.save(rescue)
        except TableError:
            raise error from None
        raise TableError(f"{error}. The table was saved as {rescue} instead") from error


def _summary(table: "Table", path: str, seconds: float) -> str:
    from safefilter._problem.kinds import describe, is_plain
    from safefilter.precompute._solver.estimate import format_bytes

    count = len(table.subsystems)
    parts = f"{count} subsystems" if count > 1 else f"a grid of {', '.join(table.subsystems[0])}"
    reach = "converged at" if table.converged else "not converged, with a horizon of"
    if not (table.converged or is_plain(table.problem)):
        reach = f"{describe(table.problem)} for"
    return (
        f"Saved {path} ({format_bytes(os.path.getsize(path))}) in {seconds:.1f} s: "
        f"{parts}, {reach} {table.horizon:.3g} s."
    )
