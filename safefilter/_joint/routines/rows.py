"""Every constraint's rows, as they move under the plans in the lanes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from math import inf
from typing import Any, NamedTuple

from safefilter._filter.routines.controls import differs
from safefilter._filter.routines.feedback import worst_disturbance
from safefilter._filter.routines.layout import JOB
from safefilter._filter.routines.search import demand_of
from safefilter._filter.routines.step import ARRIVED, FAILED, UNFINISHED, assess
from safefilter._joint.routines import layout
from safefilter._native import LANES
from safefilter._native.traced import (
    Lanes,
    Whole,
    any_lane,
    floor,
    greatest,
    lanes_in_use,
    maximum,
    minimum,
    pick,
    rint,
    sqrt,
    where,
    where_each,
)
from safefilter._native.traced_memory import Record, Rows, load, load_real, load_row, store
from safefilter._native.traced_wholes import Counter, both, less
from safefilter._native.tracer import Tracer, subroutine
from safefilter._runtime.programs import LEAPING, SIMULATING, Shape
from safefilter._runtime.routines.axes import (
    axis_of,
    clamped_states,
    past_open_edge,
    wrapped_states,
)
from safefilter._runtime.routines.expressions import Evaluation, level_at
from safefilter._runtime.routines.functions import exponential
from safefilter._runtime.routines.interpolation import Lookup, look_up, slice_position
from safefilter._runtime.routines.motion import advance

REGISTER_BYTES = 8 * LANES
_LONG_STEPS = replace(LEAPING, tableau=SIMULATING.tableau)  # a higher order pays over a whole loop


class Kind(NamedTuple):
    """What a constraint's code is compiled for."""

    shape: Shape
    controls: tuple[int, ...]  # where its controls lie among the joint ones


class _Vector(NamedTuple):
    """Some rows of one constraint."""

    job: Record
    demand: Record
    shape: Shape
    bank: Whole
    first: Whole
    total: Whole  # of all the constraint's rows
    rows: Any  # each lane's. Those past the last repeat it

    def states(self) -> list:
        return [load(self.bank, i) for i in range(len(self.shape.periodic))]

    def gradient(self) -> list:
        return [
            load(self.bank, len(self.shape.periodic) + i) for i in range(len(self.shape.periodic))
        ]

    def clearance(self) -> Any:
        return load(self.bank, 2 * len(self.shape.periodic))

    def put(self, numbers: list, first: int = 0) -> None:
        for k, lanes in enumerate(numbers, first):
            store(self.bank, k, lanes)

    def blame(self, constraint: int) -> Any:
        return minimum(self.rows, self.total.spread() - 1) + constraint * layout.MOST_ROWS


def bank_registers(states: int) -> int:
    return 2 * states + 1


@contextmanager
def _each_vector(tracer: Tracer, search: Record, number: int, shape: Shape) -> Iterator[_Vector]:
    own, width = Record(layout.CONSTRAINT, search.constraints, number), search.width.spread()
    job, lanes = Record(JOB, own.job), tracer.lane_numbers()
    within = lanes - width * floor(lanes / width)
    first, bank = Counter(own.count * 0), Counter(own.bank)
    with tracer.loop() as go_on_if:
        go_on_if(less(first.now, own.count))
        demand, rows = demand_of(job, search.demand), first.now.spread() + within
        yield _Vector(job, demand, shape, bank.now, first.now, own.count, rows)
        first.now += search.width
        bank.now += bank_registers(len(shape.periodic)) * REGISTER_BYTES


def over_rows(search: Record, combine: Callable, lanes: Any) -> Any:
    """Combine the lanes of each plan, and give the result to them all."""
    for bit in range(LANES.bit_length() - 1):
        partners = [lane ^ (1 << bit) for lane in range(LANES)]
        swapped = Lanes(lanes.builder, pick(lanes.builder, lanes.value, lanes.value, partners))
        lanes = where(search.width.spread() > 1 << bit, combine(lanes, swapped), lanes)
    return lanes


@subroutine
def begin(tracer: Tracer, search: Record, kinds: tuple[Kind, ...]) -> list:
    """Put the caller's rows into the banks."""
    for number, (shape, _) in enumerate(kinds):
        with _each_vector(tracer, search, number, shape) as vector:
            job, within = vector.job, [both(search.width - 1, lane) for lane in range(LANES)]
            given = Rows(vector.first, vector.total, within).load(job.states, len(shape.periodic))
            states = clamped_states(job, shape, wrapped_states(job, shape.periodic, given))
            clearance = tracer.variable(vector.demand.clearance)
            with tracer.only_if(search.lenient > 0):
                level = level_at(
                    tracer,
                    shape.path_level,
                    job.path_constants,
                    lanes_in_use(vector.rows >= 0),
                    states,
                )
                last = minimum(maximum(level, 0) * (1 - layout.ROUNDING), layout.LAST)
                clearance.now = minimum(maximum(level - layout.SLIP, last), clearance.now)
            vector.put(states)
            vector.put([clearance.now], 2 * len(states))
    return []


@subroutine
def consult(tracer: Tracer, search: Record, kinds: tuple[Kind, ...], free: Any) -> list:
    """The tables' control, which raises a soft minimum of the rows' depths fastest.

    It is found only if some lane is `free`. The gradients that disturbances need are banked.
    """
    m = 1 + max(j for kind in kinds for j in kind.controls)
    with tracer.only_if(free > 0), tracer.counting(search.candidate_count) as k:
        store(search.scores + k * REGISTER_BYTES, 0, 0)
    for number, (shape, controls) in enumerate(kinds):
        n, wanted = len(shape.periodic), free + shape.disturbance_count > 0
        with tracer.only_if(wanted), _each_vector(tracer, search, number, shape) as vector:
            job, states = vector.job, vector.states()
            last = slice_position(tracer, job, tracer.constant(inf))
            found = look_up(tracer, job, shape, states, last, True)
            vector.put(found.gradient, n)
            heard = (free > 0) & (vector.rows < vector.total.spread())
            if shape.open_edges:
                heard &= ~past_open_edge(job, shape, states)
            with tracer.only_if(heard):
                _score(tracer, search, vector, controls, m, found, heard)
    best, highest = tracer.variable(load_row(search.candidates, 0, m)), tracer.variable(-inf)
    with tracer.only_if(free > 0), tracer.counting(search.candidate_count) as k:
        score = over_rows(search, Lanes.__add__, load(search.scores, k))
        best.now = where_each(score > highest.now, load_row(search.candidates, k, m), best.now)
        highest.now = maximum(score, highest.now)
    return best.now


def _score(
    tracer: Tracer,
    search: Record,
    vector: _Vector,
    controls: tuple[int, ...],
    m: int,
    found: Lookup,
    heard: Any,
) -> None:
    """Add `exp(-V / (SOFTNESS s)) gradient . (f(u) - f(resting)) / s` to each candidate's score."""
    job, shape, count = vector.job, vector.shape, lanes_in_use(heard)
    states, gradient = vector.states(), found.gradient
    rises = [p / axis_of(job, i).density for i, p in enumerate(gradient)]
    slope = sqrt(sum((rise * rise for rise in rises), tracer.constant(0)))
    weight = exponential(minimum(-found.value / (layout.SOFTNESS * slope), 30)) / slope
    known = Evaluation(tracer, shape.dynamics, job.rate_constants, count).given(0, states)
    n = len(gradient)

    def own(k: Whole | int) -> list:
        row = load_row(search.candidates, k, m)
        return [row[j] for j in controls]

    if shape.disturbance_count:
        worst = worst_disturbance(tracer, job, shape, count, states + own(0), gradient)
        known = known.given(n + len(controls), worst)
    resting = known.given(n, own(0)).roots()
    with tracer.counting(search.candidate_count) as k:
        rates = zip(gradient, known.given(n, own(k)).roots(), resting, strict=True)
        gain = weight * sum(p * (f - calm) for p, f, calm in rates)
        total = load(search.scores, k) + where(heard & (abs(gain) < inf), gain, 0)
        store(search.scores + k * REGISTER_BYTES, 0, total)


@subroutine
def move(
    tracer: Tracer, search: Record, kinds: tuple[Kind, ...], control: list, seconds: Any, ripe: Any
) -> tuple[Any, Any]:
    """Step every row. For each plan, a row that failed and one that is not in its terminal set.

    Either is -1 if there is none, and the second is looked for only if `ripe` is positive. Each
    row meets the disturbance that is worst for it.
    """
    failed, late = tracer.variable(-1), tracer.variable(-1)
    for number, (shape, controls) in enumerate(kinds):
        with _each_vector(tracer, search, number, shape) as vector:
            job, states, inputs = vector.job, vector.states(), [control[j] for j in controls]
            if shape.disturbance_count:
                count, variables = lanes_in_use(seconds > 0), states + inputs
                worst = worst_disturbance(tracer, job, shape, count, variables, vector.gradient())
                calm = load_row(
                    Record(layout.CONSTRAINT, search.constraints, number).calm, 0, len(worst)
                )
                inputs += [c + search.strength * (d - c) for c, d in zip(calm, worst, strict=True)]
            states, lowest = advance(tracer, job, shape, states, inputs, seconds)
            vector.put(states)
            hostile = where(search.strength < 1, 0, shape.disturbance_count)
            outcome = _outcome(tracer, vector, states, lowest, ripe + hostile)
            failed.now = where(outcome.equals(FAILED), vector.blame(number), failed.now)
            late.now = where(outcome.equals(UNFINISHED), vector.blame(number), late.now)
    return over_rows(search, maximum, failed.now), over_rows(search, maximum, late.now)


def _outcome(tracer: Tracer, vector: _Vector, states: list, lowest: Any, consulted: Any) -> Any:
    """The table has a say only where it is `consulted` or has a margin, and on its grid's side of
    any open edge.
    """
    job, shape, demand, outcome = vector.job, vector.shape, vector.demand, tracer.variable(ARRIVED)
    judged = consulted + demand.margin > 0
    if shape.open_edges:
        judged &= ~past_open_edge(job, shape, states)
    with tracer.only_if(judged):
        found = assess(tracer, job, shape, demand, states, tracer.constant(inf))
        outcome.now = where(judged, found.outcome, ARRIVED)
    return where(lowest > vector.clearance(), outcome.now, FAILED)


@subroutine
def hold(tracer: Tracer, search: Record, kinds: tuple[Kind, ...], end: Record, going: Any) -> Any:
    """For each plan that is `going`, a row for which `end` does not last, or -1. No row moves."""
    failed = tracer.variable(-1)
    for number, (shape, controls) in enumerate(kinds):
        inputs = [load_real(end.control, j) for j in controls]
        inputs += [tracer.constant(0)] * shape.disturbance_count  # such rows have no ends
        long = replace(shape, integrator=_LONG_STEPS)
        with _each_vector(tracer, search, number, shape) as vector:
            job, start = vector.job, vector.states()
            states, settled, elapsed = map(tracer.variable, (start, start, 0))
            with tracer.loop() as go_on_if:
                early = minimum(elapsed.now + end.early_chunk, end.settle)
                late = minimum(elapsed.now + end.late_chunk, end.settle + end.period)
                reached = where(elapsed.now < end.settle, early, late)
                seconds = where((going > 0) & (failed.now < 0), reached - elapsed.now, 0)
                before = states.now
                states.now, lowest = advance(tracer, job, long, before, inputs, seconds)
                # Rows that have all stopped need not be watched for the rest of the wait.
                moved = greatest(where(differs(tracer, before, states.now), 1, 0))
                reached = where(moved > 0, reached, maximum(reached, end.settle))
                elapsed.now, done = reached, reached >= end.settle + end.period
                settled.now = where_each(reached <= end.settle, states.now, settled.now)
                closed = ~done | _has_returned(job, shape, states.now, settled.now)
                outcome = _outcome(tracer, vector, states.now, lowest, 0)
                bad = (outcome.equals(FAILED) | ~closed) & (seconds > 0)
                failed.now = over_rows(
                    search, maximum, where(bad, vector.blame(number), failed.now)
                )
                tracer.return_if(any_lane((going > 0) & (failed.now < 0)).equals(0), failed.now)
                go_on_if(~done)
    return failed.now


def _has_returned(job: Record, shape: Shape, states: list, before: list) -> Any:
    cells: Any = 0
    for i, (x, start) in enumerate(zip(states, before, strict=True)):
        axis, change = axis_of(job, i), x - start
        if shape.periodic[i]:
            change -= axis.period * rint(change * axis.frequency)
        cells = maximum(abs(change) * axis.density, cells)
    return cells <= layout.CLOSURE
