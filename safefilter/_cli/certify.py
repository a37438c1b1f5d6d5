"""Prove a table's guarantee for one control step, and save the proof in it.

The exit status is 1 if nothing could be proved, and the table is then left as it was.
"""

import argparse
import sys


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("table", metavar="TABLE", help="a table's file")
    parser.add_argument(
        "--dt", type=float, required=True, metavar="SECONDS", help="the filter's step"
    )
    parser.add_argument("-o", "--output", metavar="FILE", help="by default, the table's own file")
    parser.add_argument(
        "--memory",
        type=float,
        metavar="GB",
        help="for the cells: by default 0.05 for two states, 0.5 for three and 2 for more",
    )
    parser.add_argument("--threads", type=int, metavar="N", help="by default, one for each core")


def run(args: argparse.Namespace) -> int:
    from safefilter._table.storage.file import check_writable
    from safefilter._table.table import Table
    from safefilter.precompute._proofs.certify import certify

    table, output = Table.load(args.table), args.output or args.table
    check_writable(output)
    options = {"memory": args.memory, "threads": args.threads}
    proved = certify(table, args.dt, progress=sys.stderr.isatty(), **options)
    if proved is table or not proved.proof:
        return 1
    proved.save(output)
    print(f"The proof {proved.proof}.\n{proved.proof.advice}\nSaved {output}")
    return 0
