"""Trace a routine, with the branches and loops that it takes when it runs, to an object file."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir

from safefilter._native import LANES
from safefilter._native.processor import host_machine
from safefilter._native.traced import (
    DOUBLE,
    INT64,
    REALS,
    Lanes,
    Traced,
    Whole,
    call,
    integer,
    reals,
)


class Variable:
    """Lanes that a branch or a loop may change, as `variable.now = ...`."""

    def __init__(self, builder: Any, start: Any) -> None:
        with builder.goto_entry_block():
            self._builder, self._memory = builder, builder.alloca(REALS)
        self.now = start

    @property
    def now(self) -> Any:
        return Lanes(self._builder, self._builder.load(self._memory))

    @now.setter
    def now(self, lanes: Any) -> None:
        self._builder.store(reals(lanes), self._memory)


class Tracer:
    def __init__(self, builder: Any, traced: dict) -> None:
        self._builder, self._traced = builder, traced

    def variable(self, start: Any) -> Variable:
        return Variable(self._builder, start)

    def lane_numbers(self) -> Any:
        return Lanes(self._builder, REALS([float(lane) for lane in range(LANES)]))

    @contextmanager
    def only_if(self, condition: Whole) -> Iterator[None]:
        with self._builder.if_then(self._builder.icmp_unsigned("!=", condition.value, INT64(0))):
            yield

    @contextmanager
    def loop(self) -> Iterator[Callable[[Whole], None]]:
        """It gives a function that goes on if its argument is not 0, and otherwise leaves."""
        builder = self._builder
        start, end = builder.append_basic_block(), builder.append_basic_block()

        def go_on_if(condition: Whole) -> None:
            rest = builder.append_basic_block()
            builder.cbranch(builder.icmp_unsigned("!=", condition.value, INT64(0)), rest, end)
            builder.position_at_end(rest)

        builder.branch(start)
        builder.position_at_end(start)
        yield go_on_if
        builder.branch(start)
        builder.position_at_end(end)

    @contextmanager
    def counting(self, count: Whole | int) -> Iterator[Whole]:
        """As `for number in range(count)`."""
        builder = self._builder
        with builder.goto_entry_block():
            counter = builder.alloca(INT64)
        builder.store(INT64(0), counter)
        with self.loop() as go_on_if:
            number = Whole(builder, builder.load(counter))
            go_on_if(number * -1 + count)
            yield number
            builder.store(integer(number + 1), counter)

    def call(self, function: Callable[..., Sequence], *args: Traced) -> list[Any]:
        """`function(tracer, *args)`, which gives lanes, as a call to code that is traced once."""
        builder = self._builder
        if function not in self._traced:
            kinds = [arg.value.type for arg in args]
            signature = ir.FunctionType(ir.VoidType(), [REALS.as_pointer(), *kinds])
            callee = ir.Function(builder.module, signature, builder.module.get_unique_name("part"))
            callee.linkage = "internal"
            inner, (memory, *parameters) = _begin(callee), callee.args
            given = (type(arg)(inner, p) for arg, p in zip(args, parameters, strict=True))
            results = function(Tracer(inner, self._traced), *given)
            for k, result in enumerate(results):
                inner.store(reals(result), inner.gep(memory, [INT64(k)]))
            inner.ret_void()
            self._traced[function] = callee, len(results)
        callee, count = self._traced[function]
        with builder.goto_entry_block():
            memory = builder.alloca(REALS, count)
        builder.call(callee, [memory, *(arg.value for arg in args)])
        return [Lanes(builder, builder.load(builder.gep(memory, [INT64(k)]))) for k in range(count)]

    def from_libm(self, name: str, count: Whole, *args: Lanes) -> Any:
        """A function of the C library, in the first `count` lanes."""
        builder = self._builder
        with builder.goto_entry_block():
            copies = [builder.alloca(REALS) for _ in args]
        for arg, copy in zip(args, copies, strict=True):
            builder.store(arg.value, copy)
        starts = [builder.bitcast(copy, DOUBLE.as_pointer()) for copy in copies]
        with self.counting(count) as lane:
            places = [builder.gep(start, [lane.value]) for start in starts]
            builder.store(call(builder, name, *map(builder.load, places)), places[0])
        return Lanes(builder, builder.load(copies[0]))


def _begin(function: Any) -> Any:
    """The entry block is left for the variables."""
    entry, body = function.append_basic_block(), function.append_basic_block()
    ir.IRBuilder(entry).branch(body)
    return ir.IRBuilder(body)


def trace(routine: Callable[..., None], *details: Any) -> Any:
    """The LLVM module of `routine(tracer, three integers, *details)`, which is named `run`."""
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [INT64] * 3), "run")
    builder = _begin(function)
    routine(Tracer(builder, {}), *(Whole(builder, arg) for arg in function.args), *details)
    builder.ret_void()

    machine, parsed = host_machine(), llvm.parse_assembly(str(module))
    parsed.triple, parsed.data_layout = machine.triple, str(machine.target_data)
    parsed.verify()
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()  # which moves the variables into registers
    passes.add_simplify_cfg_pass()
    passes.run(parsed, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return parsed
