"""The one entry to the online kernels. It is serial, since RL code forks."""

from safefilter._native.pointers import ints, record_reader
from safefilter._runtime.kernels import layout
from safefilter._runtime.kernels.judgement import judge, sort_rows
from safefilter._runtime.kernels.nominal import accept_nominals
from safefilter._runtime.kernels.override import override
from safefilter._runtime.kernels.rows import look_up, simulate
from safefilter._runtime.kernels.steepest import steer_steepest

job_at = record_reader(layout.JOB)


def run(address: int, task: int, rows: int) -> int:
    """Return the gravest of the rows' codes."""
    job, gravest = job_at(address, 0), 0
    if task == layout.SIMULATE:
        simulate(job, rows)
        return 0
    for first in range(0, rows, layout.CHUNK):
        last = min(first + layout.CHUNK, rows)
        look_up(job, first, last)
        if task >= layout.JUDGE:
            accept_nominals(job, first, last)
            pairs, steered, unjudged = sort_rows(job, first, last)
            failed = judge(job, pairs)
            if task == layout.FILTER:
                override(job, failed, steer_steepest(job, steered, unjudged))
        for row in range(first, last):
            gravest = max(gravest, ints(job.codes)[row])
    return gravest
