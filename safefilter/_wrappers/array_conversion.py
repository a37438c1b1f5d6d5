"""Let a status through Gymnasium's wrappers that turn `info` into another library's arrays."""

import sys
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import gymnasium as gym
import numpy as np

from safefilter._filter.result import Status

# Each is a `functools.singledispatch` function, which has no case for text or for objects.
_CONVERTERS = {
    "gymnasium.wrappers.array_conversion": "array_conversion",
    "gymnasium.wrappers.numpy_to_torch": "numpy_to_torch",  # before Gymnasium 1.2
}


class Name(str):
    """A constraint's name in `info`. It has a type of its own so that it can be let through."""


def let_statuses_through() -> None:
    """Teach the converters that are loaded to leave a `Status` or a `Name`, or arrays of them."""
    for module, name in _CONVERTERS.items():
        convert: Any = getattr(sys.modules.get(module), name, None)
        if hasattr(convert, "register") and Status not in convert.registry:
            _teach(convert)


def load_converter() -> None:
    """For an environment that runs in a worker, whose own process then never calls `reset`."""
    if find_spec("array_api_compat"):
        with suppress(ImportError, gym.error.Error):
            import_module("gymnasium.wrappers.array_conversion")
    let_statuses_through()


def _teach(convert: Any) -> None:
    usual = convert.dispatch(np.ndarray)

    def array(value: np.ndarray, *args: Any, **options: Any) -> Any:
        statuses = value.dtype == object and all(
            isinstance(x, Status | Name | None) for x in value.flat
        )
        return value if statuses else usual(value, *args, **options)

    for kind in (Status, Name):
        convert.register(kind, lambda value, *_, **__: value)
    convert.register(np.ndarray, array)
