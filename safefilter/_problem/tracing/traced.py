"""A stand-in for a number, which records the arithmetic that a Python function does with it."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from safefilter._problem.expressions.expression import Expr
from safefilter._problem.expressions.functions import ALIASES, FUNCTIONS
from safefilter._problem.tracing.recording import FALSE, TRUE, decide, node, number, refuse

# NumPy's names for the operators. Its other functions have the names that files use.
_OPERATORS = {
    "add": "+",
    "subtract": "-",
    "multiply": "*",
    "divide": "/",
    "power": "**",
    "less": "<",
    "less_equal": "<=",
    "greater": ">",
    "greater_equal": ">=",
    "equal": "==",
    "not_equal": "!=",
    "bitwise_and": "and",
    "bitwise_or": "or",
    "invert": "not",
}


def record(value: object) -> Expr:
    """How `value` was computed."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, Traced):
        return value.node
    if isinstance(value, bool | np.bool_):
        return TRUE if value else FALSE
    if not isinstance(value, Real):
        refuse(f"expected a number, but the function gave a {type(value).__name__}")
    if not math.isfinite(value):
        refuse(f"the function uses the constant {value}, which is not finite")
    return number(float(value))


def _call(op: str, *operands: Any) -> Any:
    if any(isinstance(operand, np.ndarray | list | tuple) for operand in operands):
        each = np.frompyfunc(partial(_call, op), len(operands), 1)
        return each(*(np.array(operand, dtype=object) for operand in operands))
    return Traced(node(op, *map(record, operands)))


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for op, bound in (("max", a_min), ("max", min), ("min", a_max), ("min", max)):
        no_bound = -math.inf if op == "max" else math.inf
        if bound is not None and not (isinstance(bound, float) and bound == no_bound):
            a = _call(op, a, bound)
    return a


def _operation(numpy_name: str) -> str | None:
    name = _OPERATORS.get(numpy_name) or ALIASES.get(numpy_name, numpy_name)
    return name if name in FUNCTIONS or name in _OPERATORS.values() else None


def _forward(op: str) -> Callable[..., Any]:
    return lambda *operands: _call(op, *operands)


def _reflected(op: str) -> Callable[..., Any]:
    return lambda self, other: _call(op, other, self)


def _refusing(reason: str) -> Callable[..., Any]:
    return lambda *_: refuse(f"the function is traced with symbols, not numbers, so {reason}")


class Traced:
    """A state, input or parameter, or something computed from them."""

    def __init__(self, recorded: Expr) -> None:
        self.node = recorded

    __add__, __radd__ = _forward("+"), _reflected("+")
    __sub__, __rsub__ = _forward("-"), _reflected("-")
    __mul__, __rmul__ = _forward("*"), _reflected("*")
    __truediv__, __rtruediv__ = _forward("/"), _reflected("/")
    __pow__, __rpow__ = lambda self, other: _call("**", self, other), _reflected("**")
    __and__, __rand__ = _forward("and"), _reflected("and")
    __or__, __ror__ = _forward("or"), _reflected("or")
    __lt__, __le__, __gt__, __ge__ = map(_forward, ("<", "<=", ">", ">="))
    __eq__, __ne__ = map(_forward, ("==", "!="))  # type: ignore[assignment]
    __neg__, __pos__, __abs__, __invert__ = map(_forward, ("negative", "positive", "abs", "not"))
    clip = _clip

    def __bool__(self) -> bool:
        return decide(self.node)

    __float__ = __int__ = __index__ = __complex__ = _refusing(
        "one cannot become a float. Write np.sin for math.sin, and so on, and collect results "
        "in a list or with np.array([...]), not in np.zeros(...)"
    )
    __xor__ = __rxor__ = _refusing("^ has no meaning. Write ** for a power")
    __mod__ = __rmod__ = __floordiv__ = __rfloordiv__ = __round__ = _refusing(
        "%, // and round are not available. An angle that is declared periodic wraps by itself"
    )

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        op = _operation(ufunc.__name__)
        if op is None or method != "__call__":
            valid = ", ".join(filter(str.isalnum, FUNCTIONS))
            refuse(f"np.{ufunc.__name__} cannot be traced. These can: {valid}, where")
        (target,) = options.pop("out", (None,))
        if options:
            refuse(f"np.{ufunc.__name__} cannot be traced with {', '.join(options)}=")
        if target is None:
            return _call(op, *inputs)
        target[...] = _call(op, *inputs)  # as in `vector *= x`
        return target

    def __array_function__(self, function: Any, _: object, args: tuple, options: dict) -> Any:
        if function is np.where and len(args) == 3:
            return _call("where", *args)
        if function is np.clip:
            return _clip(*args, **options)
        # Functions that only arrange and add, such as stack and dot, work on arrays of objects.
        return function(*map(_boxed, args), **{k: _boxed(v) for k, v in options.items()})

    def __getattr__(self, name: str) -> Callable[..., Any]:
        """On an array of objects, `np.sin` calls each one's `sin`."""
        if name == "conjugate":
            return lambda: self
        if (op := _operation(name)) is None:
            raise AttributeError(f"a traced number has no {name!r}")
        return partial(_call, op, self)


def _boxed(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_boxed, value))
    return np.array(value, dtype=object) if isinstance(value, Traced) else value
