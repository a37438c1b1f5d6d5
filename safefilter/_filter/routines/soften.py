"""Move an override back towards the agent's action, as in `ReferenceFilter.soften`."""

from safefilter._filter.reference import BISECTIONS
from safefilter._filter.routines.controls import differs, project
from safefilter._filter.routines.search import Plan, passes
from safefilter._filter.routines.step import Place
from safefilter._native.traced import where, where_each
from safefilter._native.traced_memory import Record, load_row
from safefilter._native.tracer import Tracer, subroutine
from safefilter._runtime.layout import SUBSYSTEM
from safefilter._runtime.programs import Shape
from safefilter._runtime.routines.optimal_control import squared_distance


@subroutine
def _towards(
    tracer: Tracer,
    job: Record,
    shape: Shape,
    here: Place,
    wanted: list,
    start: list,
    which: list,
    bisections: object,
) -> list:
    """Try `wanted` in the controls where `which` is positive. If that fails, bisect."""
    target = [where(w > 0, a, b) for w, a, b in zip(which, wanted, start, strict=True)]
    tracer.return_if(~differs(tracer, target, start), start)
    safe, failed, count = tracer.variable(start), tracer.variable(target), tracer.variable(0)
    with tracer.loop() as go_on_if:
        middle = [(a + b) * 0.5 for a, b in zip(safe.now, failed.now, strict=True)]
        trial = project(tracer, job, shape, where_each(count.now > 0, middle, target))
        verdict = tracer.variable(0)
        with tracer.only_if(differs(tracer, trial, wanted)):
            verdict.now = passes(tracer, job, shape, here, trial)
        tracer.return_if((verdict.now > 0) & (count.now < 1), trial)
        safe.now = where_each(verdict.now > 0, trial, safe.now)
        failed.now = where_each(verdict.now > 0, failed.now, trial)
        count.now += 1
        go_on_if(count.now <= bisections)
    return safe.now


@subroutine
def soften(
    tracer: Tracer, job: Record, shape: Shape, here: Place, wanted: list, plan: Plan
) -> list:
    m, best, zero = shape.control_count, tracer.variable(plan.control), tracer.constant(0)

    def towards(which: list, bisections: int) -> None:
        best.now = _towards(tracer, job, shape, here, wanted, best.now, which, zero + bisections)

    def one_by_one(bisections: int) -> None:
        with tracer.counting(m) as j:
            towards([j.equals(i).spread() for i in range(m)], bisections)

    with tracer.only_if(job.mixable * job.nearest.equals(0)):
        acting = Record(SUBSYSTEM, job.subsystems, plan.subsystem.whole()).controls
        towards([1 - flag for flag in load_row(acting, 0, m)], 0)
    with tracer.counting(job.candidate_count * job.mixable.equals(0) * job.nearest) as k:
        control = load_row(job.candidates, k, m)
        own, least = (squared_distance(tracer, job, u, wanted) for u in (control, best.now))
        with tracer.only_if((own > 0) & (own < least)):
            passed = passes(tracer, job, shape, here, control) > 0
            best.now = where_each(passed, control, best.now)
    with tracer.only_if(job.mixable * job.nearest):
        one_by_one(0)
        changed = (where(a.equals(b), 0, 1) for a, b in zip(best.now, wanted, strict=True))
        with tracer.only_if(sum(changed, zero) > 1):
            towards([zero + 1] * m, BISECTIONS)
        one_by_one(BISECTIONS)
    return best.now
