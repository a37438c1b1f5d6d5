"""Algorithm 1, lines 4 to 8: step all subsystems together, on any number of threads.

Threads draw tickets from a shared counter, so one that is late or descheduled holds up no more
than the task it has taken. Each prefers its own share of the rows, which its cache still holds.
"""

from typing import Any

from safefilter._native.pointers import (
    atomic_increment,
    atomic_read,
    atomic_swap,
    inlined,
    ints,
    record_reader,
    yield_processor,
)
from safefilter.precompute._kernels import layout
from safefilter.precompute._kernels.layout import PROJECT, STAGE
from safefilter.precompute._kernels.ranges import project_neighbour
from safefilter.precompute._kernels.stage import copy_rows, run_stage

worker_at, plan_at, task_at, subsystem_at, projection_at = map(
    record_reader, (layout.WORKER, layout.PLAN, layout.TASK, layout.SUBSYSTEM, layout.PROJECTION)
)


@inlined
def _claim(plan: Any, worker: Any, ticket: Any, step: int) -> Any:
    """A task among the peers of `ticket`'s. There are as many of them as tickets for them."""
    peer = ticket.peers * worker.number // plan.thread_count
    while True:
        task = task_at(plan.tasks, ticket.after + peer)
        if (
            atomic_read(ints(task.claimed)) <= step
            and atomic_swap(ints(task.claimed), step + 1) <= step
        ):
            return task
        peer = peer + 1 if peer + 1 < ticket.peers else 0


def run(address: int, steps: int, _: int) -> int:
    worker = worker_at(address, 0)
    plan = plan_at(worker.plan, 0)
    while True:
        number = atomic_increment(ints(plan.started))
        step = number // plan.task_count
        if step >= steps:
            return 0
        ticket = task_at(plan.tasks, number - step * plan.task_count)
        while atomic_read(ints(plan.finished)) < step * plan.task_count + ticket.after:
            yield_processor()
        task = _claim(plan, worker, ticket, step)
        if task.kind == STAGE:
            run_stage(plan, task, subsystem_at(task.subject, 0), worker)
        elif task.kind == PROJECT:
            project_neighbour(projection_at(task.subject, 0), task.first, task.last)
        else:
            copy_rows(task, subsystem_at(task.subject, 0))
        atomic_increment(ints(plan.finished))
