"""The surface of the set where a function on a 3D grid is at most zero, by surface nets."""

from collections.abc import Sequence

import numpy as np


def surface_quads(values: np.ndarray, coordinates: Sequence[np.ndarray]) -> np.ndarray:
    """`(N, 4, 3)` corners, anticlockwise from outside. The grid's faces close the surface.

    Each cell that the surface passes through gets one vertex, at the mean of the zero crossings
    on its edges. Each crossed edge gets a quad that joins the four cells around it.
    """
    # A layer of outside nodes, at no distance from the faces, makes flat caps with sharp rims.
    padded = np.pad(np.asarray(values, dtype=float), 1, constant_values=1.0)
    nodes = [np.pad(along, 1, mode="edge") for along in coordinates]
    inside, steps = padded <= 0, np.eye(3, dtype=int)
    cells, crossings = [], []
    for axis in range(3):
        starts = np.argwhere(np.diff(inside, axis=axis))
        ends = starts + steps[axis]
        before, after = padded[tuple(starts.T)], padded[tuple(ends.T)]
        points = np.column_stack([along[i] for along, i in zip(nodes, starts.T, strict=True)])
        lengths = np.diff(nodes[axis])[starts[:, axis]]
        points[:, axis] += lengths * before / (before - after)
        u, v = steps[(axis + 1) % 3], steps[(axis + 2) % 3]
        around = starts[:, None] - np.array([0 * u, u, u + v, v])
        around[before > 0] = around[before > 0, ::-1]
        cells.append(np.ravel_multi_index(tuple(around.reshape(-1, 3).T), padded.shape))
        crossings.append(np.repeat(points, 4, axis=0))
    _, vertex, counts = np.unique(np.concatenate(cells), return_inverse=True, return_counts=True)
    sums = np.column_stack([np.bincount(vertex, part) for part in np.concatenate(crossings).T])
    return (sums / counts[:, None])[vertex].reshape(-1, 4, 3)
