"""The paper's optimal safe control: the argmax over controls of the Hamiltonian."""

from math import inf

from safefilter._native.traced import Whole, maximum, minimum, where
from safefilter._native.traced_memory import Record, load, load_real, store
from safefilter._native.tracer import Tracer
from safefilter._runtime.kernels.layout import JOB
from safefilter._runtime.programs import Model
from safefilter._runtime.routines.axes import wrapped_states
from safefilter._runtime.routines.expressions import Evaluation


def steepest(tracer: Tracer, address: Whole, count: Whole, states: Whole, model: Model) -> None:
    """Routine: from `job.gradient`, write the best candidate's number to `job.outputs`, or -1 for
    a tie. A control under which some disturbance gives NaN is the worst.
    """
    job, n = Record(JOB, address), len(model.periodic)
    m, d = model.control_count, model.disturbance_count
    here = wrapped_states(job, model.periodic, [load(states, i) for i in range(n)])
    placed = Evaluation(tracer, model.dynamics, job.rate_constants, count).given(0, here)
    best, second, choice = (tracer.variable(-inf) for _ in range(3))
    with tracer.counting(job.candidate_count) as k:
        steered = placed.given(n, [load_real(job.candidates, k * m + j) for j in range(m)])
        worst = tracer.variable(inf)
        with tracer.counting(job.push_count) as push:
            pushed = steered.given(n + m, [load_real(job.pushes, push * d + j) for j in range(d)])
            rise = sum(load(job.gradient, i) * rate for i, rate in enumerate(pushed.roots()))
            worst.now = minimum(maximum(rise, -inf), worst.now)
        choice.now = where(worst.now > best.now, k.spread(), choice.now)
        second.now = maximum(minimum(worst.now, best.now), second.now)
        best.now = maximum(worst.now, best.now)
    store(job.outputs, 0, where((best.now - second.now) * job.dt > job.tie, choice.now, -1))
