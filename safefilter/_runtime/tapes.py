"""Turn a problem's expressions into tapes: flat lists of instructions on registers."""

from safefilter._native import LANES
from safefilter._problem.expression import Expr, apply, constant, fold, variable, walk
from safefilter._problem.problem import Problem
from safefilter._runtime.kernels.layout import OPERATIONS

_LARGEST_UNROLLED_POWER = 16


class Tapes:
    """Registers are given by their offsets, in float64s."""

    def __init__(self, problem: Problem) -> None:
        names = problem.states + problem.controls.names + problem.disturbances.names
        self._registers = {variable(name): k * LANES for k, name in enumerate(names)}
        self.size = len(names) * LANES
        self.constants: dict[int, float] = {}

        *rates, level = fold([*problem.dynamics, problem.unsafe], _simplified)
        nodes, states = walk(rates), frozenset(problem.states)
        moving = [node for node in nodes if node.variables & states]
        self.inputs = self._tape([node for node in nodes if not node.variables & states])
        self.states = self._tape([node for node in moving if node.variables <= states])
        self.rates = self._tape([node for node in moving if not node.variables <= states])
        self.level = self._tape(walk([level]))
        self.rate_registers = [self._registers[rate] for rate in rates]
        self.level_register = self._registers[level]

    def _tape(self, nodes: list[Expr]) -> list[int]:
        instructions: dict[int, list[int]] = {}
        for node in nodes:
            target, operation = self._register(node), node.op
            if operation == "const":
                self.constants[target] = node.value
            elif operation != "var":
                if operation in ("sin", "cos"):
                    target, operation = self._register(apply("sin", *node.args)), "sincos"
                arguments = [*map(self._register, node.args), 0, 0][:3]
                instructions.setdefault(target, [OPERATIONS.index(operation), target, *arguments])
        return [len(instructions), *(word for words in instructions.values() for word in words)]

    def _register(self, node: Expr) -> int:
        if node not in self._registers:
            waves = node.op in ("sin", "cos")  # one instruction gives both, side by side
            for member in [apply(op, *node.args) for op in ("sin", "cos")] if waves else [node]:
                self._registers[member] = self.size
                self.size += LANES
        return self._registers[node]


def _simplified(node: Expr, args: list[Expr]) -> Expr:
    """The same value, in the operations that the kernels do fastest."""
    if not args:
        return node
    if node.op == "tan":
        return apply("div", apply("sin", *args), apply("cos", *args))
    if node.op == "div" and args[1].op == "const":
        return apply("mul", args[0], apply("div", constant(1), args[1]))
    if node.op == "pow" and args[1].op == "const":
        exponent = args[1].value
        if exponent == 0.5:
            return apply("sqrt", args[0])
        if exponent.is_integer() and 0 < abs(exponent) <= _LARGEST_UNROLLED_POWER:
            power = _power(args[0], int(abs(exponent)))
            return power if exponent > 0 else apply("div", constant(1), power)
    return apply(node.op, *args)


def _power(base: Expr, exponent: int) -> Expr:
    if exponent == 1:
        return base
    half = _power(base, exponent // 2)
    square = apply("mul", half, half)
    return apply("mul", square, base) if exponent % 2 else square
