"""The table's feedback policies, for the control and for the disturbance."""

from math import inf
from typing import Any

from safefilter._native.traced import Mask, Whole, lanes_in_use, maximum, sqrt, where, where_each
from safefilter._native.traced_memory import Record, load_row
from safefilter._native.tracer import Tracer, subroutine
from safefilter._runtime.programs import Shape
from safefilter._runtime.routines.axes import axis_of, wrapped_states
from safefilter._runtime.routines.expressions import Evaluation
from safefilter._runtime.routines.interpolation import own_axes, slice_position, subsystem_value


@subroutine
def _differences(
    tracer: Tracer, subsystem: Record, periodic: list, states: list, when: Any
) -> list:
    """`(W(x + h_i) - W(x - h_i)) / 2 h_i` along each of a subsystem's axes."""
    gradient = []
    for i in range(len(states)):
        spacing, sides = 1 / axis_of(subsystem, i).density, []
        for moved in (states[i] + spacing, states[i] - spacing):
            point = wrapped_states(subsystem, periodic, [*states[:i], moved, *states[i + 1 :]])
            sides.append(subsystem_value(tracer, subsystem, periodic, point, when))
        gradient.append((sides[0] - sides[1]) / (2 * spacing))
    return gradient


def _gradient(
    tracer: Tracer, job: Record, shape: Shape, wanted: Mask, states: list, active: Any, when: Any
) -> list:
    """Of the subsystem numbered `active`, in the lanes that are `wanted`."""
    gradient = [tracer.variable(0) for _ in states]
    for k, held in enumerate(shape.subsystems):
        with tracer.only_if(wanted & active.equals(k)):
            own = _differences(tracer, *own_axes(job, shape, k, states), when)
            for i, slope in zip(held, own, strict=True):
                gradient[i].now = where(active.equals(k), slope, gradient[i].now)
    return [slope.now for slope in gradient]


@subroutine
def downhill(tracer: Tracer, job: Record, shape: Shape, states: list, time: Any) -> list:
    """A move of one cell against the first subsystem's gradient, or none where that is flat."""
    first, when = tracer.constant(0), slice_position(tracer, job, time)
    gradient = _gradient(tracer, job, shape, first < 1, states, first, when)
    spacings = [1 / axis_of(job, i).density for i in range(len(states))]
    rises = [p * h for p, h in zip(gradient, spacings, strict=True)]
    length = maximum(sqrt(sum((rise * rise for rise in rises), first)), 1e-300)
    return [-h * (rise / length) for rise, h in zip(rises, spacings, strict=True)]


def _steepest(
    tracer: Tracer, known: Evaluation, first: int, rows: tuple[Whole, Whole, int], gradient: list
) -> list:
    """The row that maximises `gradient . f`, as the variables from the number `first` on.

    `rows` is a matrix's address, height and width. Ties go to the first, and NaN never wins.
    """
    address, count, width = rows
    best, highest = tracer.variable(load_row(address, 0, width)), tracer.variable(-inf)
    with tracer.counting(count) as k:
        row = load_row(address, k, width)
        rise = sum(p * f for p, f in zip(gradient, known.given(first, row).roots(), strict=True))
        best.now = where_each(rise > highest.now, row, best.now)
        highest.now = maximum(rise, highest.now)
    return best.now


@subroutine
def worst_disturbance(
    tracer: Tracer, job: Record, shape: Shape, count: Whole, variables: list, gradient: list
) -> list:
    """`argmin_d gradient . f`, where `variables` lists the states and then the controls."""
    known = Evaluation(tracer, shape.dynamics, job.rate_constants, count).given(0, variables)
    rows = job.extremes, job.extreme_count, shape.disturbance_count
    return _steepest(tracer, known, len(variables), rows, [-p for p in gradient])


@subroutine
def follow_table(
    tracer: Tracer,
    job: Record,
    shape: Shape,
    states: list,
    active: Any,
    time: Any,
    held: tuple[list, list],
    free: tuple[Any, Any],
) -> tuple[list, list]:
    """The control and the disturbance: each as `held`, or the table's where `free` is positive."""
    (n, m, d) = len(states), shape.control_count, shape.disturbance_count
    steers, attacks = free[0] > 0, free[1] > 0
    count, when = lanes_in_use(steers | attacks), slice_position(tracer, job, time)
    gradient = _gradient(tracer, job, shape, steers | attacks, states, active, when)

    def worst_against(control: list) -> list:
        return worst_disturbance(tracer, job, shape, count, states + control, gradient) if d else []

    control = tracer.variable(held[0])
    with tracer.only_if(steers):
        known = Evaluation(tracer, shape.dynamics, job.rate_constants, count).given(0, states)
        known = known.given(n + m, worst_against(load_row(job.candidates, 0, m)))
        best = _steepest(tracer, known, n, (job.candidates, job.candidate_count, m), gradient)
        control.now = where_each(steers, best, held[0])
    return control.now, where_each(attacks, worst_against(control.now), held[1])
