"""Run a problem's expressions, on all lanes at once."""

from typing import Any

from numba import float64

from safefilter._native import LANES
from safefilter._native.lanes import load, maximum, minimum, sqrt, store, where
from safefilter._native.pointers import c_function, inlined, ints, kernel
from safefilter._runtime.kernels import layout
from safefilter._runtime.kernels.functions import exponential, hyperbolic_tangent, sine_and_cosine

_log, _asin, _acos, _atan = (
    c_function(f, float64, float64) for f in ("log", "asin", "acos", "atan")
)
_atan2, _pow = (c_function(f, float64, float64, float64) for f in ("atan2", "pow"))


@inlined
def _from_libm(operation: int, a: float, b: float) -> float:
    if operation == layout.LOG:
        return _log(a)
    if operation == layout.ASIN:
        return _asin(a)
    if operation == layout.ACOS:
        return _acos(a)
    if operation == layout.ATAN:
        return _atan(a)
    return _atan2(a, b) if operation == layout.ATAN2 else _pow(a, b)


@kernel
def run_tape(tape: int, registers: Any, count: int) -> None:
    """Only the first `count` lanes need come out right. NaN spreads as it does in NumPy."""
    code = ints(tape)
    at, end = 1, 1 + code[0] * layout.INSTRUCTION_SIZE
    while at < end:
        operation, target, first, second = code[at], code[at + 1], code[at + 2], code[at + 3]
        at += layout.INSTRUCTION_SIZE
        a, b = load(registers, first), load(registers, second)
        if operation == layout.MUL:
            result = a * b
        elif operation == layout.ADD:
            result = a + b
        elif operation == layout.SUB:
            result = a - b
        elif operation == layout.NEG:
            result = -a
        elif operation == layout.DIV:
            result = a / b
        elif operation == layout.MIN:
            result = where(a <= a, minimum(a, b), a)
        elif operation == layout.MAX:
            result = where(a <= a, maximum(a, b), a)
        elif operation == layout.ABS:
            result = abs(a)
        elif operation == layout.SQRT:
            result = sqrt(a)
        elif operation == layout.SINCOS:
            result, cosine = sine_and_cosine(a)
            store(registers, target + LANES, cosine)
        elif operation == layout.EXP:
            result = exponential(a)
        elif operation == layout.TANH:
            result = hyperbolic_tangent(a)
        elif operation == layout.SIGN:
            result = where(a > 0, 1.0, where(a < 0, -1.0, a))
        elif operation == layout.WHERE:
            result = where(a < 0, b, load(registers, code[at - 1]))
        else:
            for lane in range(count):
                x, y = registers[first + lane], registers[second + lane]
                registers[target + lane] = _from_libm(operation, x, y)
            continue
        store(registers, target, result)
