"""The local slope of a value function, which turns values into distances in cells.

`value / slope` is about how many cells a state lies from the tube's boundary. It stays the same
when a state or a part of the unsafe set is written in other units.
"""

from collections.abc import Sequence

import numpy as np

from safefilter._problem.grid import Axis


def local_slopes(values: np.ndarray, axes: Sequence[Axis]) -> np.ndarray:
    """At each node, the norm over the axes of the larger change to a neighbour along that axis.

    Taking the larger side keeps the slope from vanishing on a ridge or in a valley.
    """
    squares = np.zeros(values.shape)  # in double precision, where they cannot overflow
    for d, axis in enumerate(axes):
        along, largest = values.swapaxes(0, d), np.zeros(values.shape, np.float32).swapaxes(0, d)
        change = np.abs(along[1:] - along[:-1])
        largest[1:] = change
        np.maximum(largest[:-1], change, out=largest[:-1])
        if axis.periodic:
            largest[[0, -1]] = np.maximum(largest[[0, -1]], np.abs(along[0] - along[-1]))
        squares += np.square(largest.swapaxes(0, d), dtype=float)
    return np.sqrt(squares).astype(np.float32)
