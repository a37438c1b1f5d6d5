"""Algorithm 1, line 7: one Runge-Kutta stage of the HJ equation, on some rows of a subsystem."""

from typing import Any

from numpy import float32

from safefilter._native import LANES
from safefilter._native.lanes import load, maximum, minimum, store
from safefilter._native.pointers import (
    address,
    floats,
    inlined,
    ints,
    kernel,
    record_reader,
    shifted,
)
from safefilter.precompute._solver.kernels.hamiltonian import (
    RATE_SCALE,
    add_coupled_terms,
    add_lone_term,
    band_term_at,
)
from safefilter.precompute._solver.kernels.layout import COUPLING, TERM
from safefilter.precompute._solver.kernels.lookups import band_offset, lookup_at
from safefilter.precompute._solver.kernels.ranges import narrow_velocities
from safefilter.precompute._solver.kernels.slopes import find_slopes

coupling_at, term_at = record_reader(COUPLING), record_reader(TERM)


@inlined
def _select_band(subsystem: Any, worker: Any, row: int) -> None:
    """Point the worker at the band that starts at `row`."""
    shape, index, across = ints(subsystem.shape), ints(worker.index), subsystem.outer_count - 1
    worker.row = rest = row
    for axis in range(across, -1, -1):
        index[axis] = rest % shape[axis]
        rest //= shape[axis]
    worker.rows = min(subsystem.band_rows, shape[across] - index[across])


@inlined
def _prepare_term(
    plan: Any, term: Any, subsystem: Any, worker: Any, band: Any, band_term: Any
) -> None:
    """Fill `band_term` with one axis's slopes on the band, and the place of its velocities."""
    band_term.velocities = term.narrowed or term.velocities
    band_term.band = band_offset(lookup_at(band_term.velocities, 0), subsystem, worker)
    slopes = floats(band_term.backward), floats(band_term.forward)
    band_term.pitch = find_slopes(plan.order, term, subsystem, worker, band, slopes)


@kernel
def run_stage(plan: Any, task: Any, subsystem: Any, worker: Any) -> None:
    """One stage of equation (12), on rows `task.first` to `task.last` of a subsystem.

        target = W + weight * (source + dt * min(H(source), 0) - W)

    `W` is buffer 0, the values at the start of the time step. `source` and `target` are the buffers
    that the task names. Each is `(rows, width)`. The result is kept above `subsystem.lowest`.
    """
    buffers, width, rate = ints(subsystem.buffers), subsystem.width, floats(worker.rate)
    dt, weight = float32(plan.dt / RATE_SCALE), float32(task.weight)
    lowest = float32(subsystem.lowest)
    row = task.first
    while row < task.last:
        _select_band(subsystem, worker, row)
        own = shifted(floats(buffers[0]), row * width)
        band = shifted(floats(buffers[task.source]), row * width)
        result = shifted(floats(buffers[task.target]), row * width)
        worker.result = address(result)
        for g in range(subsystem.coupling_count):
            coupling = coupling_at(subsystem.couplings, g)
            for t in range(coupling.term_count):
                term = term_at(coupling.terms, t)
                if term.narrowed and task.source == 0:
                    narrow_velocities(plan, coupling, term, subsystem, worker, own)
                _prepare_term(
                    plan, term, subsystem, worker, band, band_term_at(worker.band_terms, t)
                )
            if coupling.term_count == 1:
                add_lone_term(subsystem, worker, g == 0)
            else:
                add_coupled_terms(plan, coupling, subsystem, worker, own, g == 0)
        for at in range(0, worker.rows * width, LANES):
            start = load(own, at)
            # A tube only grows. As a change from `start`, a settled node stays exactly put.
            change = load(band, at) - start + dt * minimum(load(rate, at), 0)
            store(result, at, maximum(lowest, start + weight * change))
        row += worker.rows


@kernel
def copy_rows(task: Any, subsystem: Any) -> None:
    """Copy the task's rows from its source buffer to its target buffer."""
    buffers = ints(subsystem.buffers)
    for lane in range(task.first * subsystem.width, task.last * subsystem.width, LANES):
        store(floats(buffers[task.target]), lane, load(floats(buffers[task.source]), lane))
