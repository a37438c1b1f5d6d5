"""A Numba type for floats in vector registers, so that vectorising is not left to luck.

Lanes take `+ - * /`, comparisons and `abs`, also with scalars, which are rounded to the lanes'
precision.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from safefilter._native import LANES

_INT32 = ir.IntType(32)


class Lanes(types.Type):
    def __init__(self, element: Any, count: int = LANES) -> None:
        self.element, self.count = element, count
        super().__init__(f"Lanes({element}, {count})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        element = manager.lookup(kind.element).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def splat(builder: Any, scalar: Any, count: int = LANES) -> Any:
    blank = ir.Constant(ir.VectorType(scalar.type, count), ir.Undefined)
    first = builder.insert_element(blank, scalar, _INT32(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(_INT32, count), None))


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any, wanted: Lanes) -> Any:
    if kind == wanted:
        return value
    return splat(builder, context.cast(builder, value, kind, wanted.element), wanted.count)


def _common(*kinds: Any) -> Lanes | None:
    lanes = {kind for kind in kinds if not isinstance(kind, types.Number)}
    only = lanes.pop() if len(lanes) == 1 else None
    return only if isinstance(only, Lanes) else None


def _llvm_call(builder: Any, name: str, *args: Any) -> Any:
    vector = args[0].type
    signature = ir.FunctionType(vector, [vector] * len(args))
    full_name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, full_name), args)


def _binary(function: Callable, build: Callable, compares: bool = False) -> None:
    @type_callable(function)
    def typing(_: Any) -> Callable:
        def result(a: Any, b: Any) -> Lanes | None:
            kind = _common(a, b)
            return Lanes(types.boolean, kind.count) if kind and compares else kind

        return result

    @lower_builtin(function, Lanes, Lanes)
    @lower_builtin(function, Lanes, types.Number)
    @lower_builtin(function, types.Number, Lanes)
    def lowering(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = _common(*signature.args)
        assert kind is not None
        pairs = zip(args, signature.args, strict=True)
        return build(builder, *(_as_lanes(context, builder, *pair, kind) for pair in pairs))


def _unary(function: Callable, build: Callable) -> None:
    type_callable(function)(lambda _: lambda a: _common(a))
    lower_builtin(function, Lanes)(lambda _, builder, __, args: build(builder, *args))


def _arithmetic(instruction: str) -> Callable:
    # Fusing a multiply with an add is the only liberty taken: NaN and infinity keep their meaning.
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"])


def _comparison(symbol: str) -> Callable:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


def _extremum(symbol: str) -> Callable:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, a, b), a, b)


def minimum(a: Any, b: Any) -> Any:
    """Only in kernels. `b` where either is NaN."""


def maximum(a: Any, b: Any) -> Any:
    """Only in kernels. `b` where either is NaN."""


_binary(operator.add, _arithmetic("fadd"))
_binary(operator.sub, _arithmetic("fsub"))
_binary(operator.mul, _arithmetic("fmul"))
_binary(operator.truediv, _arithmetic("fdiv"))
_binary(operator.lt, _comparison("<"), compares=True)
_binary(operator.le, _comparison("<="), compares=True)
_binary(operator.gt, _comparison(">"), compares=True)
_binary(operator.ge, _comparison(">="), compares=True)
_binary(minimum, _extremum("<"))
_binary(maximum, _extremum(">"))
_unary(operator.neg, lambda builder, a: builder.fneg(a))
_unary(abs, lambda builder, a: _llvm_call(builder, "fabs", a))


def _elementwise(name: str) -> Any:
    @intrinsic
    def function(_: Any, a: Any) -> Any:
        return a(a), lambda _, builder, __, args: _llvm_call(builder, name, *args)

    return function


sqrt, floor, rint = map(_elementwise, ("sqrt", "floor", "rint"))


@intrinsic
def where(_: Any, mask: Any, a: Any, b: Any) -> Any:
    kind = _common(a, b)
    assert kind is not None

    def build(context: Any, builder: Any, __: Any, args: Any) -> Any:
        chosen = _as_lanes(context, builder, args[1], a, kind)
        return builder.select(args[0], chosen, _as_lanes(context, builder, args[2], b, kind))

    return kind(mask, a, b), build


@intrinsic
def any_lane(_: Any, mask: Any) -> Any:
    def build(_: Any, builder: Any, __: Any, args: Any) -> Any:
        bits = ir.IntType(mask.count)
        return builder.icmp_unsigned("!=", builder.bitcast(args[0], bits), bits(0))

    return types.boolean(mask), build


@intrinsic
def spread(_: Any, scalar: Any) -> Any:
    """`scalar` in every lane."""
    return Lanes(scalar)(scalar), lambda _, builder, __, args: splat(builder, args[0])


def vector_address(builder: Any, pointer: Any, offset: Any, element: Any) -> Any:
    vector = ir.VectorType(element, LANES)
    return builder.bitcast(builder.gep(pointer, [offset]), vector.as_pointer())


@intrinsic
def load(_: Any, pointer: Any, offset: Any) -> Any:
    """The lanes that start at `pointer[offset]`."""

    def build(context: Any, builder: Any, __: Any, args: Any) -> Any:
        element = context.get_value_type(pointer.dtype)
        return builder.load(vector_address(builder, args[0], args[1], element), align=4)

    return Lanes(pointer.dtype)(pointer, types.int64), build


@intrinsic
def store(_: Any, pointer: Any, offset: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, __: Any, args: Any) -> Any:
        element = context.get_value_type(pointer.dtype)
        builder.store(args[2], vector_address(builder, args[0], args[1], element), align=4)
        return context.get_dummy_value()

    return types.none(pointer, types.int64, Lanes(pointer.dtype)), build


@intrinsic
def power_of_two(_: Any, exponent: Any) -> Any:
    """`2 ** exponent` for float64 lanes that hold whole numbers from -1022 to 1023."""

    def build(_: Any, builder: Any, __: Any, args: Any) -> Any:
        # Adding 2**52 leaves the biased exponent in the low bits.
        biased = builder.fadd(args[0], splat(builder, ir.DoubleType()(2.0**52 + 1023)))
        bits = builder.bitcast(biased, ir.VectorType(ir.IntType(64), LANES))
        return builder.bitcast(builder.shl(bits, splat(builder, ir.IntType(64)(52))), biased.type)

    return exponent(exponent), build


@intrinsic
def lane_numbers(_: Any) -> Any:
    """0, 1, 2 and so on, as float64 lanes."""
    numbers = ir.Constant(ir.VectorType(ir.DoubleType(), LANES), [float(k) for k in range(LANES)])
    return Lanes(types.float64)(), lambda *_: numbers


@intrinsic
def gather(_: Any, pointer: Any, offsets: Any) -> Any:
    """`pointer[offsets]` for a float32 pointer, with whole offsets and the result in float64."""

    def build(_: Any, builder: Any, __: Any, args: Any) -> Any:
        indices = builder.fptosi(args[1], ir.VectorType(ir.IntType(64), LANES))
        found = ir.Constant(ir.VectorType(ir.FloatType(), LANES), ir.Undefined)
        for lane in map(_INT32, range(LANES)):
            address = builder.gep(args[0], [builder.extract_element(indices, lane)])
            found = builder.insert_element(found, builder.load(address), lane)
        return builder.fpext(found, args[1].type)

    return offsets(pointer, offsets), build
