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
    """Return a lone row's code. For a batch, return OFF_GRID's code if some state is off the grid
    or not finite, and otherwise 0.
    """
    job, strayed = job_at(address, 0), False
    if task == layout.SIMULATE:
        simulate(job, rows)
        return 0
    for first in range(0, rows, layout.CHUNK):
        last = min(first + layout.CHUNK, rows)
        strayed |= look_up(job, first, last)
        if task >= layout.JUDGE:
            accept_nominals(job, first, last)
            pairs, steered, unjudged = sort_rows(job, first, last)
            failed = judge(job, pairs)
            if task == layout.FILTER:
                override(job, failed, steer_steepest(job, steered, unjudged))
    return ints(job.codes)[0] if rows == 1 else 2 * layout.OFF_GRID * strayed
