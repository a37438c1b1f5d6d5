"""The paper's optimal safe control: the argmax over controls of the Hamiltonian.

It serves where no prediction is called for, which is inside the tube and for a table's own query.
Rows on which it is a tie are left to `override`, which can see a step ahead.
"""

from math import inf
from typing import Any

from safefilter._native import LANES
from safefilter._native.lanes import load, maximum, minimum, spread, store, where
from safefilter._native.pointers import doubles, inlined, ints, kernel
from safefilter._runtime.kernels import layout
from safefilter._runtime.kernels.interpolation import WITH_GRADIENT, values_here
from safefilter._runtime.kernels.motion import enter_position
from safefilter._runtime.kernels.rows import put_state, row_of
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
def _steer(job: Any, count: int) -> None:
    """The rows in `pair_rows`, whose states are in the lanes."""
    m, outputs = job.control_count, doubles(job.outputs)
    values_here(job, spread(inf), 0.0, WITH_GRADIENT, count)
    enter_position(job)
    run_tape(job.state_tape, doubles(job.registers), count)
    best = second = choice = spread(-inf)
    for k in range(job.candidate_count):
        rise = _worst_rise(job, row_of(job.candidates, k, m), count)
        choice, second = where(rise > best, k, choice), maximum(minimum(rise, best), second)
        best = maximum(rise, best)
    store(outputs, 0, where((best - second) * job.dt > job.tie, choice, -1.0))
    for lane in range(count):
        if outputs[lane] >= 0:
            row, changed = ints(job.pair_rows)[lane], False
            action, chosen = (
                row_of(job.results, row, m),
                row_of(job.candidates, int(outputs[lane]), m),
            )
            for j in range(m):
                changed, action[j] = changed | (action[j] != chosen[j]), chosen[j]
            ints(job.codes)[row] |= layout.SETTLED + changed


@kernel
def steer_steepest(job: Any, rows: int) -> None:
    """After `judge`."""
    least, count = layout.INSIDE_TUBE if job.margin < inf else layout.SAFE, 0
    for row in range(rows):
        ints(job.pair_rows)[count] = row
        status = ints(job.codes)[row] >> 1
        count += (least <= status) & (status <= layout.INSIDE_TUBE)
        if count == LANES or (row == rows - 1 and count > 0):
            for lane in range(count):
                put_state(job, lane, ints(job.pair_rows)[lane])
            _steer(job, count)
            count = 0
