"""Enclose a program's values over a box, and its slopes by the chain rule.

Slopes `J` satisfy `f(x) - f(y) in sum_j J[j] * (x[j] - y[j])` for all `x` and `y` in the box. At a
kink they hold both sides' derivatives, and where `f` may jump they are NaN.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

from safefilter._proof.arithmetic import Interval, negative, point
from safefilter._proof.functions import Functions
from safefilter._proof.maps import enclose_map
from safefilter._runtime.programs import Program

Slopes = dict[int, Interval]  # by state. One that is left out is 0
_LEAVES = ("var", "const", "range", "samples")


class Evaluation:
    """A program's steps are those of `Program`, and two more.

    `("range", k)` is anything between the constants `k` and `k + 1`, and `("power", step, k)` has
    the whole exponent `k`. `variables` are the states' intervals, and then the controls'.
    """

    def __init__(
        self, f: Functions, program: Program, constants: Sequence, variables: Sequence[Interval]
    ) -> None:
        self._f, self._program, self._constants = f, program, constants
        self._waves: dict[int, list[Interval]] = {}
        self._values: list[Interval] = []
        self._zero = abs(variables[0][0]) * 0.0  # a number of the right kind
        self._one = point(self._zero + 1)
        for op, *args in program.steps:
            if op == "var":
                value = variables[args[0]]
            elif op in ("const", "samples"):
                value = point(constants[args[0]])
            elif op == "range":
                value = constants[args[0]], constants[args[0] + 1]
            else:
                value = self._apply(op, args)
            self._values.append(value)
        self.values = [self._values[root] for root in program.roots]

    def _apply(self, op: str, args: list[int]) -> Interval:
        f, first = self._f, self._values[args[0]]
        if op == "map":
            return self._map(args, with_slopes=False)[0]
        if op == "power":
            return f.power(first, args[1])
        if op in ("sin", "cos", "tan"):
            if args[0] not in self._waves:
                self._waves[args[0]] = f.sine_and_cosine(first)
            sine, cosine = self._waves[args[0]]
            return f.div(sine, cosine) if op == "tan" else sine if op == "sin" else cosine
        if op == "neg":
            return negative(first)
        value = getattr(f, "select" if op == "where" else op)(*(self._values[k] for k in args))
        for wave, other in (args, args[::-1]) if op == "mul" else ():
            if self._program.steps[wave][0] in ("sin", "cos"):
                # Not even by rounding does it pass its amplitude, so equal speeds can cancel.
                size = f.magnitude(self._values[other])
                value = f.maximum(-size, value[0]), f.minimum(size, value[1])
        return value

    def _map(self, args: list[int], with_slopes: bool) -> list[Interval]:
        first, box = self._program.steps[args[0]][1], [self._values[k] for k in args[1:]]
        return enclose_map(self._f, lambda k: self._constants[first + k], box, with_slopes)

    def slopes(self, state_count: int) -> list[Slopes]:
        """Each root's."""
        found: list[Slopes] = []
        for (op, *args), value in zip(self._program.steps, self._values, strict=True):
            operands = [] if op in _LEAVES else args[:1] if op == "power" else args
            if op == "var" and args[0] < state_count:
                found.append({args[0]: self._one})
            elif any(found[k] for k in operands):
                found.append(self._chain(op, args, value, [found[k] for k in operands]))
            else:
                found.append({})
        return [found[root] for root in self._program.roots]

    def _chain(self, op: str, args: list[int], value: Interval, inner: list[Slopes]) -> Slopes:
        f, a = self._f, self._values[args[0]]
        if op in ("min", "max"):
            gap = f.sub(a, self._values[args[1]])
            return self._either(gap if op == "min" else negative(gap), *inner)
        if op == "where":
            decided, zero = (a[1] < 0) | (a[0] >= 0), point(self._zero)
            found = self._either(a, *inner[1:])
            return found | {j: f.only_if(decided, found.get(j, zero)) for j in inner[0]}
        terms: dict[int, list[Interval]] = {}
        for derivative, slopes in zip(self._partials(op, args, value), inner, strict=True):
            factor = derivative() if slopes else None
            for j, slope in slopes.items():
                terms.setdefault(j, []).append(self._times(factor, slope))
        return {j: reduce(f.add, parts) for j, parts in terms.items()}

    def _times(self, factor: Any, slope: Interval) -> Interval:
        if isinstance(factor, int):
            return slope if factor == 1 else negative(slope)
        return factor if slope is self._one else self._f.mul(factor, slope)

    def _either(self, condition: Interval, a: Slopes, b: Slopes) -> Slopes:
        zero = point(self._zero)
        return {j: self._f.select(condition, a.get(j, zero), b.get(j, zero)) for j in a | b}

    def _partials(self, op: str, args: list[int], value: Interval) -> list[Callable[[], Any]]:
        """The derivative by each argument, as an interval or as 1 or -1, to compute if wanted."""
        if op == "map":  # Its first argument is the samples, which have no slope.
            return [partial(tuple, found) for found in self._map(args, with_slopes=True)]
        f, one, a = self._f, self._one, self._values[args[0]]
        b = a if op == "power" else self._values[args[-1]]

        def over_norm(top: Interval) -> Interval:
            norm = f.add(f.power(a, 2), f.power(b, 2))
            return f.only_if(~f.meets_cut(a, b), f.div(top, norm))

        def of_asin() -> Interval:
            return f.reciprocal(f.sqrt(f.sub(one, f.power(a, 2))))

        rules: dict[str, list[Callable[[], Any]]] = {
            "add": [lambda: 1, lambda: 1],
            "sub": [lambda: 1, lambda: -1],
            "neg": [lambda: -1],
            "mul": [lambda: b, lambda: a],
            "div": [lambda: f.reciprocal(b), lambda: negative(f.div(value, b))],
            "power": [lambda: f.mul(point(self._zero + args[1]), f.power(a, args[1] - 1))],
            "pow": [lambda: f.mul(b, f.pow(a, f.sub(b, one))), lambda: f.mul(value, f.log(a))],
            "sqrt": [lambda: f.reciprocal(f.add(value, value))],
            "exp": [lambda: value],
            "log": [lambda: f.reciprocal(a)],
            "sin": [lambda: self._waves[args[0]][1]],
            "cos": [lambda: negative(self._waves[args[0]][0])],
            "tan": [lambda: f.add(one, f.power(value, 2))],
            "tanh": [lambda: f.sub(one, f.power(value, 2))],
            "asin": [of_asin],
            "acos": [lambda: negative(of_asin())],
            "atan": [lambda: f.reciprocal(f.add(one, f.power(a, 2)))],
            "atan2": [lambda: over_norm(b), lambda: negative(over_norm(a))],
            "abs": [lambda: f.select(a, negative(one), one)],
            "sign": [lambda: f.only_if((a[0] > 0) | (a[1] < 0), point(self._zero))],
        }
        return rules[op]
