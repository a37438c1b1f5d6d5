"""Pointers, records and atomics for Numba kernels, and the decorators that compile them.

Kernels take addresses in place of NumPy arrays, which would need reference counts. `kernel`
compiles a function of its own, and `inlined` one that is copied into each caller.
"""

import sys
from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, njit, types
from numba.core import cgutils
from numba.extending import intrinsic

# Pass `int64(0)` and not `0`, or Numba compiles the callee again for each literal.
# Nothing in a kernel allocates or raises, so its machine code needs neither Numba nor Python.
_OPTIONS = {
    "error_model": "numpy",
    "_nrt": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
kernel = njit(forceinline=False, **_OPTIONS)  # or it inherits `forceinline` from a caller
inlined = njit(forceinline=True, **_OPTIONS)


def _pointer_to(element: Any) -> Any:
    kind = types.CPointer(element)

    @intrinsic
    def cast(_: Any, address: Any) -> Any:
        def build(context: Any, builder: Any, __: Any, args: Any) -> Any:
            return builder.inttoptr(args[0], context.get_value_type(kind))

        return kind(types.int64), build

    return cast


floats, ints = _pointer_to(types.float32), _pointer_to(types.int64)


@intrinsic
def shifted(_: Any, pointer: Any, offset: Any) -> Any:
    """The pointer to `pointer[offset]`."""
    return pointer(pointer, types.int64), lambda _, builder, __, a: builder.gep(a[0], [a[1]])


@intrinsic
def address(_: Any, pointer: Any) -> Any:
    return types.int64(pointer), lambda _, builder, __, a: builder.ptrtoint(a[0], ir.IntType(64))


@intrinsic
def prefetch(_: Any, pointer: Any, offset: Any) -> Any:
    """Start to bring `pointer[offset]` into the cache, to be written. It need not exist."""

    def build(context: Any, builder: Any, __: Any, args: Any) -> Any:
        word, start = ir.IntType(32), builder.gep(args[0], [args[1]])
        signature = ir.FunctionType(ir.VoidType(), [start.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
        builder.call(function, [start, word(1), word(3), word(1)])
        return context.get_dummy_value()

    return types.none(pointer, types.int64), build


def record_reader(layout: np.dtype) -> Any:
    """A kernel function `(address, index)` that gives one of an array of `layout` records."""
    kind = from_dtype(layout)

    @intrinsic
    def read(_: Any, address: Any, index: Any) -> Any:
        def build(context: Any, builder: Any, __: Any, args: Any) -> Any:
            offset = builder.mul(args[1], args[1].type(layout.itemsize))
            return builder.inttoptr(builder.add(args[0], offset), context.get_value_type(kind))

        return kind(types.int64, types.int64), build

    return read


@intrinsic
def atomic_increment(_: Any, counter: Any) -> Any:
    """Add one to `counter[0]`, and return what it held."""

    def build(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return builder.atomic_rmw("add", args[0], ir.IntType(64)(1), "acq_rel")

    return types.int64(counter), build


@intrinsic
def atomic_swap(_: Any, counter: Any, value: Any) -> Any:
    def build(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return builder.atomic_rmw("xchg", args[0], args[1], "acq_rel")

    return types.int64(counter, types.int64), build


@intrinsic
def atomic_read(_: Any, counter: Any) -> Any:
    def build(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return builder.load_atomic(args[0], "acquire", 8)

    return types.int64(counter), build


@intrinsic
def yield_processor(_: Any) -> Any:
    name = "SwitchToThread" if sys.platform == "win32" else "sched_yield"

    def build(_: Any, builder: Any, __: Any, ___: Any) -> Any:
        signature = ir.FunctionType(ir.IntType(32), [])
        return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), [])

    return types.int32(), build
