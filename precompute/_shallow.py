"""Keep a thin or shallow part of a set from fading, in an equation whose values can rise.

The grid smears the values around such a part into it, so its tube would wear away as it is carried
back in time. A plain tube needs no help, since its values only fall.
"""

from collections.abc import Sequence

import numpy as np

from safefilter._problem.grid import Axis
from safefilter._table.slopes import local_slopes

_DEPTH, _REACH = 2, 3  # in cells. A thick part is deep enough within that reach, even at a corner


def deepened(level: np.ndarray, axes: Sequence[Axis]) -> np.ndarray:
    """Lower each node of the set until one within `_REACH` of it would be `_DEPTH` cells deep.

    No node changes its sign, so the boundary moves outwards by less than a cell.
    """
    from scipy import ndimage

    if (inside := level <= 0).all() or not inside.any():
        return level
    deepest, cell, size = level, inside * local_slopes(level, axes), 2 * _REACH + 1
    for k, (axis, points) in enumerate(zip(axes, level.shape, strict=True)):
        if points == 1:
            continue
        widths = [(_REACH * (j == k),) * 2 for j in range(level.ndim)]
        if axis.periodic:
            padded = np.pad(deepest, widths, "wrap")
        else:  # A set that the grid's edge cuts goes on past it.
            padded = np.pad(deepest, widths, "reflect", reflect_type="odd")
        deepest = ndimage.minimum_filter1d(padded, size, k).take(_REACH + np.arange(points), k)
        cell = ndimage.maximum_filter1d(cell, size, k, mode="wrap" if axis.periodic else "nearest")
    return level - inside * np.maximum(deepest + _DEPTH * cell, 0)
