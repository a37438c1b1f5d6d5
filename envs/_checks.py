"""Checks of the numbers that an environment is given."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from safefilter._errors import UsageError


def positive(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise UsageError(f"{name} must be a positive number of seconds, not {value!r}")
    return float(value)


def finite_vector(what: str, value: Any, names: Sequence[str]) -> np.ndarray:
    """A float64 copy of `value`, which must hold one finite number for each name."""
    try:
        vector = np.array(value, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        vector = np.empty(0)
    if vector.shape != (len(names),) or not all(map(math.isfinite, vector.tolist())):
        raise UsageError(f"{what} must be finite and hold ({', '.join(names)}), not {value!r}")
    return vector
