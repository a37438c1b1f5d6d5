"""The paper's optimal safe control: the argmax over controls of the Hamiltonian.

It serves where no prediction is called for, which is inside the tube and for a table's own query.
Rows on which it is a tie are left to `override`, which can see a step ahead.
"""

from math import inf
from typing import Any

from safefilter._native import LANES
from safefilter._native.lanes import load, maximum, minimum, spread, store, where
from safefilter._native.pointers import doubles, inlined, ints, kernel, shifted
from safefilter._runtime.kernels.interpolation import WITH_GRADIENT, locate_time, values_here
from safefilter._runtime.kernels.motion import enter_position
from safefilter._runtime.kernels.rows import put_listed, row_of
from safefilter._runtime.kernels.tape import run_tape


@inlined
def _worst_rise(job: Any, control: Any, count: int) -> Any:
    """The value's rate of change under the worst disturbance, or -inf if one gives NaN."""
    n, m, registers = job.state_count, job.control_count, doubles(job.registers)
    for j in range(m):
        store(registers, (n + j) * LANES, spread(control[j]))
    worst = spread(inf)
    for push in range(job.push_count):
        for j in range(job.disturbance_count):
            disturbance = row_of(job.pushes, push, job.disturbance_count)[j]
            store(registers, (n + m + j) * LANES, spread(disturbance))
        run_tape(job.input_tape, registers, count)
        run_tape(job.rate_tape, registers, count)
        rise = spread(0.0)
        for i in range(n):
            rate = load(registers, ints(job.rate_registers)[i])
            rise = rise + load(doubles(job.gradient), i * LANES) * rate
        worst = minimum(maximum(rise, -inf), worst)
    return worst


@inlined
def _steepest(job: Any, count: int) -> Any:
    """For the states in the lanes, the number of the candidate, or -1 for a tie."""
    m = job.control_count
    values_here(job, spread(inf), 0.0, WITH_GRADIENT, count)
    enter_position(job)
    run_tape(job.state_tape, doubles(job.registers), count)
    best = second = choice = spread(-inf)
    for k in range(job.candidate_count):
        rise = _worst_rise(job, row_of(job.candidates, k, m), count)
        choice, second = where(rise > best, k, choice), maximum(minimum(rise, best), second)
        best = maximum(rise, best)
    return where((best - second) * job.dt > job.tie, choice, -1.0)


@kernel
def steer_steepest(job: Any, steered: int, unjudged: int) -> int:
    """Add the ties among the `steered` rows to the `unjudged`, and return how many those are."""
    m, choices = job.control_count, doubles(job.outputs)
    for first in range(0, steered, LANES):
        rows, count = shifted(ints(job.steered), first), min(LANES, steered - first)
        put_listed(job, doubles(job.position), rows, count)
        store(doubles(job.when), 0, spread(doubles(job.now)[0]))
        for lane in range(count if job.time_stride else 0):
            doubles(job.when)[lane] = doubles(job.now)[rows[lane]]
        locate_time(job)
        store(choices, 0, _steepest(job, count))
        for lane in range(count):
            if choices[lane] < 0:
                ints(job.unjudged)[unjudged] = rows[lane]
                unjudged += 1
                continue
            action, changed = row_of(job.results, rows[lane], m), False
            chosen = row_of(job.candidates, int(choices[lane]), m)
            for j in range(m):
                changed, action[j] = changed | (action[j] != chosen[j]), chosen[j]
            ints(job.codes)[rows[lane]] |= changed
    return unjudged
