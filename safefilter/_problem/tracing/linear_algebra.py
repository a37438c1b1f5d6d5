"""NumPy's linear algebra for small arrays of symbols, as formulas with no pivoting or branches."""

from collections.abc import Callable
from typing import Any

import numpy as np

from safefilter._problem.tracing.recording import refuse

_LARGEST = 5  # A determinant's formula has n! terms.


def det(a: np.ndarray) -> Any:
    if a.ndim != 2 or not len(a) == a.shape[1] <= _LARGEST:
        refuse(f"det, inv and solve take one square matrix of at most {_LARGEST} rows")
    return sum(a[0, j] * _cofactor(a, 0, j) for j in range(len(a)))


def inv(a: np.ndarray) -> np.ndarray:
    determinant, indices = det(a), range(len(a))
    return np.array([[_cofactor(a, j, i) / determinant for j in indices] for i in indices], object)


def solve(a: np.ndarray, b: Any) -> np.ndarray:
    return inv(a) @ np.array(b, dtype=object)


def norm(x: np.ndarray, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    """The norms of vectors that are a maximum or a minimum. NumPy's own code does the others."""
    if ord not in (np.inf, -np.inf) or not (x.ndim == 1 or isinstance(axis, int)):
        return NotImplemented
    return (np.max if ord > 0 else np.min)(abs(x), axis, keepdims=keepdims)


def _cofactor(a: np.ndarray, row: int, column: int) -> Any:
    if len(a) == 1:
        return 1.0
    minor = det(np.delete(np.delete(a, row, 0), column, 1))
    return -minor if (row + column) % 2 else minor


FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.linalg.det: det,
    np.linalg.inv: inv,
    np.linalg.solve: solve,
    np.linalg.norm: norm,
}
