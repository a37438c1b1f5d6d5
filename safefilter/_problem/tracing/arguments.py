"""Match a function's arguments with a problem's names."""

import dis
import inspect
import reprlib
from collections.abc import Callable, Mapping
from functools import partial

from safefilter._errors import ProblemError, unknown, warn


def match_arguments(key: str, function: Callable, names: Mapping[str, str]) -> dict[str, str]:
    """The declared name for each argument that `function` asks for. `names` is by spelling."""
    wanted: dict[str, str] = {}
    for argument in inspect.signature(function).parameters.values():
        if argument.kind in (argument.POSITIONAL_ONLY, argument.VAR_POSITIONAL):
            raise ProblemError("the function must take its arguments by name")
        if argument.kind is argument.VAR_KEYWORD:
            wanted |= {name: name for name in names.values() if name not in wanted.values()}
        elif argument.name in names:
            wanted[argument.name] = names[argument.name]
        elif argument.name == "t" and argument.default is argument.empty:
            wanted["t"] = "t"  # the time
        elif argument.default is argument.empty:
            raise ProblemError(
                "the function takes one argument for each state, input or parameter that "
                f"it uses, but has the {unknown('name', argument.name, names)}"
            )
        elif _reads_default(function, argument.name):
            warn(
                f"{key}: the problem does not declare the argument {argument.name!r}, so it stays "
                f"at {reprlib.repr(argument.default)} for ever. If it varies, declare it as a "
                "state or a disturbance, or for the time take t, with no default. If not, declare "
                "it as a parameter, or bind it with functools.partial"
            )
    return wanted


def _reads_default(function: Callable, name: str) -> bool:
    """Whether the function may use the argument, and no `partial` has chosen its value."""
    while isinstance(function := inspect.unwrap(function), partial):
        if name in function.keywords:
            return False
        function = function.func
    code = getattr(function, "__code__", None)
    if code is None or name in code.co_cellvars or {"locals", "vars"} & set(code.co_names):
        return True
    # Newer Pythons fuse two instructions into one, whose argument is a pair of names.
    loads = (step.argval for step in dis.get_instructions(code) if "LOAD_FAST" in step.opname)
    return any(name in (load if isinstance(load, tuple) else [load]) for load in loads)
