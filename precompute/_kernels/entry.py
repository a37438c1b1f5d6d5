"""Algorithm 1, lines 4 to 8: step all subsystems together, on any number of threads.

Threads take tasks in order from a shared counter, so one that is late or descheduled holds up
no more than the task it has taken.
"""

from safefilter._native.pointers import (
    atomic_increment,
    atomic_read,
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


def run(workers: int, thread: int, steps: int) -> int:
    worker = worker_at(workers, thread)
    plan = plan_at(worker.plan, 0)
    while True:
        ticket = atomic_increment(ints(plan.started))
        step = ticket // plan.task_count
        if step >= steps:
            return 0
        task = task_at(plan.tasks, ticket - step * plan.task_count)
        while atomic_read(ints(plan.finished)) < step * plan.task_count + task.after:
            yield_processor()
        if task.kind == STAGE:
            run_stage(plan, task, subsystem_at(task.subject, 0), worker)
        elif task.kind == PROJECT:
            project_neighbour(projection_at(task.subject, 0), task.first, task.last)
        else:
            copy_rows(task, subsystem_at(task.subject, 0))
        atomic_increment(ints(plan.finished))
