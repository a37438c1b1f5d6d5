"""The one entry to the online kernels. It is serial, since RL code forks."""

from safefilter._native.pointers import ints, record_reader
from safefilter._runtime.kernels import layout
from safefilter._runtime.kernels.judgement import judge
from safefilter._runtime.kernels.override import override
from safefilter._runtime.kernels.rows import look_up, simulate
from safefilter._runtime.kernels.steepest import steer_steepest

job_at = record_reader(layout.JOB)


def run(address: int, task: int, rows: int) -> int:
    """Return the gravest of the rows' codes."""
    job = job_at(address, 0)
    if task == layout.SIMULATE:
        simulate(job, rows)
        return 0
    look_up(job, rows)
    if task >= layout.JUDGE:
        judge(job, rows)
    if task == layout.FILTER:
        steer_steepest(job, rows)
        override(job, rows)
    gravest = 0
    for row in range(rows):
        gravest = max(gravest, ints(job.codes)[row])
    return gravest
