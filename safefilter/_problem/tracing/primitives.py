"""JAX's primitives on arrays of symbols."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from safefilter._problem.expressions.functions import FUNCTIONS
from safefilter._problem.tracing import linear_algebra
from safefilter._problem.tracing.maps import interp
from safefilter._problem.tracing.recording import CONDITIONS, NO_TABLES, refuse
from safefilter._problem.tracing.traced import (
    NO_REMAINDER,
    Traced,
    as_symbols,
    call,
    holds_symbols,
    record,
)

_COMPARISONS = {name: getattr(operator, name) for name in ("lt", "le", "gt", "ge", "eq", "ne")}
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: partial(call, name) for name in (*FUNCTIONS, "and", "or", "not")},
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")},
    "add_any": operator.add,
    "div": operator.truediv,
    "xor": lambda a, b: call("or", a, b) & ~call("and", a, b),
    "clamp": lambda low, x, high: call("min", call("max", x, low), high),
    "exp2": lambda x: 2**x,
    "rsqrt": lambda x: 1 / call("sqrt", x),
    "cbrt": lambda x: call("sign", x) * abs(x) ** (1 / 3),
    "logistic": lambda x: (1 + call("tanh", x / 2)) / 2,
    "is_finite": lambda x: True,  # The solver refuses a model that is not.
    **dict.fromkeys(("copy", "copy_p", "stop_gradient", "real", "conj"), lambda x: x),
}
_FOLDS = {"sum": np.add, "prod": np.multiply, "min": np.minimum, "max": np.maximum}
_FOLDS |= {"and": np.logical_and, "or": np.logical_or}
# Those that only move elements about, with the operands that hold the elements.
_MOVES: dict[str, Any] = {
    **dict.fromkeys(("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "tile"), [0]),
    **dict.fromkeys(("slice", "dynamic_slice", "gather", "split", "unstack"), [0]),
    **dict.fromkeys(("concatenate", "stack", "pad"), range(1 << 30)),
    "dynamic_update_slice": [0, 1],
    "scatter": [0, 2],
}


def _interp(*args: Any) -> Any:
    if len(args) != 3:  # JAX does not say which of the others it was given.
        refuse("jnp.interp cannot be traced with left=, right= or period=")
    return interp(*args)


# Functions of JAX whose primitives guard against overflow or pivot, where a formula is plainer.
WHOLE: dict[str, Callable[..., Any]] = {
    "hypot": partial(call, "hypot"),
    "det": linear_algebra.det,
    "_det": linear_algebra.det,
    "inv": linear_algebra.inv,
    "solve": linear_algebra.solve,
    "_interp": _interp,
    "_map_coordinates": lambda *_: refuse(NO_TABLES),
}


def dtype_of(array: np.ndarray) -> type:
    return bool if all(record(item).op in CONDITIONS for item in array.flat) else float


def apply(equation: Any, inputs: list[np.ndarray]) -> Sequence[Any]:
    """The outputs of one of a jaxpr's equations."""
    name, params = equation.primitive.name, equation.params
    if not holds_symbols(inputs):
        return _bind(equation, inputs)
    if name in _MOVES:
        return _move(equation, inputs)
    kind = equation.outvars[0].aval.dtype.kind
    if name in ("rem", "floor", "ceil", "round") or (name == "div" and kind != "f"):
        refuse(NO_REMAINDER)
    if name in ("and", "or", "not", "xor") and kind != "b":
        refuse(f"the bitwise {name} of integers cannot be traced")
    if kind == "b":  # The greater of two conditions is their `or`.
        name = name.replace("max", "or").replace("min", "and")
    if name in _COMPARISONS:
        return [_each(partial(_compare, name), *inputs)]
    if name in _ELEMENTWISE:
        return [_each(partial(_element, equation, _ELEMENTWISE[name]), *inputs)]
    if name.startswith("reduce_") and (fold := _FOLDS.get(name.removeprefix("reduce_"))):
        return [fold.reduce(as_symbols(inputs[0]), tuple(params["axes"]))]
    if name.startswith("cum") and (fold := _FOLDS.get(name.removeprefix("cum"))):
        flip = partial(np.flip, axis=params["axis"] if params["reverse"] else ())
        return [flip(fold.accumulate(as_symbols(flip(inputs[0])), params["axis"]))]
    match name:
        case "integer_pow":
            return [_each(lambda x: x ** float(params["y"]), *inputs)]
        case "select_n":
            return [select(*inputs)]
        case "convert_element_type":
            return [_each(partial(_convert, equation.invars[0].aval.dtype.kind, kind), *inputs)]
        case "dot_general":
            return [_dot(inputs[0], inputs[1], *params["dimension_numbers"])]
        case "scatter-add" | "scatter_add":
            return [_scatter_add(equation, *inputs)]
        case "while":
            refuse("a loop cannot run until a condition holds. Give it a fixed length")
    valid = ", ".join(filter(str.isalnum, FUNCTIONS))
    refuse(f"JAX's {name} cannot be traced. These can: {valid}, where")


def select(which: np.ndarray, *cases: np.ndarray) -> Any:
    """Each element from the case that `which` numbers, where false is 0 and true is 1."""

    def choose(index: Any, *options: Any) -> Any:
        if not isinstance(index, Traced):
            return options[int(index)]
        if index.node.op in CONDITIONS:
            return call("where", index, options[1], options[0])
        result = options[-1]
        for k in reversed(range(len(options) - 1)):
            result = call("where", index < k + 0.5, options[k], result)
        return result

    return _each(choose, which, *cases)


def _each(function: Callable[..., Any], *arrays: np.ndarray) -> Any:
    return np.frompyfunc(function, len(arrays), 1)(*(array.astype(object) for array in arrays))


def _bind(equation: Any, inputs: Sequence[Any]) -> list[np.ndarray]:
    results = equation.primitive.bind(*map(jnp.asarray, inputs), **equation.params)
    return list(map(np.asarray, results if equation.primitive.multiple_results else [results]))


def _element(equation: Any, function: Callable[..., Any], *operands: Any) -> Any:
    """Numbers among symbols stay numbers, since they may be an index or infinite."""
    if holds_symbols(operands):
        return function(*operands)
    typed = [np.asarray(x, v.aval.dtype) for x, v in zip(operands, equation.invars, strict=True)]
    return _bind(equation, typed)[0].item()


def _compare(name: str, a: Any, b: Any) -> Any:
    """JAX's tests for NaN and infinity are settled here, since a symbol is finite."""
    infinite = any(not isinstance(x, Traced) and not math.isfinite(x) for x in (a, b))
    if infinite or record(a) is record(b):
        a, b = (0.0 if isinstance(x, Traced) else x for x in (a, b))
    return _COMPARISONS[name](a, b)


def _convert(old: str, new: str, x: Any) -> Any:
    if new == "b":
        return x if old == "b" else x != 0
    if old == "f" and new != "f":
        refuse(f"a state cannot become an integer or an index. {NO_TABLES}")
    if old == "b":
        return call("where", x, 1, 0) if isinstance(x, Traced) else int(x)
    return x


def _move(equation: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
    """Let JAX move the elements' serial numbers, and then look the elements up."""
    elements: list[Any] = []
    numbered = list(inputs)
    for k, array in enumerate(inputs):
        if k in _MOVES[equation.primitive.name]:
            serial = len(elements) + np.arange(array.size, dtype=np.float32)
            numbered[k] = serial.reshape(array.shape)
            elements.extend(array.astype(object).flat)
        elif holds_symbols(array):
            refuse(f"an index cannot depend on the state. {NO_TABLES}")
    if "fill_value" in equation.params:
        equation = equation.replace(params=equation.params | {"fill_value": np.nan})
    moved = _bind(equation, numbered)
    if any(np.isnan(serial).any() for serial in moved):
        refuse("an index is out of range")
    return [_each(lambda serial: elements[int(serial)], serials) for serials in moved]


def _dot(a: np.ndarray, b: np.ndarray, summed: Any, batched: Any) -> np.ndarray:
    def arranged(array: np.ndarray, side: int) -> tuple[np.ndarray, list[int]]:
        """As (batch, free, summed), with the shape of its free axes."""
        free = [k for k in range(array.ndim) if k not in (*summed[side], *batched[side])]
        groups = batched[side], free, summed[side]
        sizes = [math.prod(array.shape[k] for k in group) for group in groups]
        moved = array.astype(object).transpose([k for group in groups for k in group])
        return moved.reshape(sizes), [array.shape[k] for k in free]

    (left, rows), (right, columns) = arranged(a, 0), arranged(b, 1)
    product = (left[:, :, None] * right[:, None]).sum(axis=-1)
    return product.reshape([*(a.shape[k] for k in batched[0]), *rows, *columns])


def _scatter_add(equation: Any, array: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> Any:
    """It is linear in the updates, so JAX is asked where each one goes."""
    if holds_symbols(indices):
        refuse(f"an index cannot depend on the state. {NO_TABLES}")
    result, dtype = array.astype(object), equation.outvars[0].aval.dtype
    for unit, update in zip(np.eye(updates.size, dtype=dtype), updates.flat, strict=True):
        places = np.zeros(array.shape, dtype), indices, unit.reshape(updates.shape)
        for place in np.argwhere(_bind(equation, places)[0]):
            result[tuple(place)] += update
    return result
