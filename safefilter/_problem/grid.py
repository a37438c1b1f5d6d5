"""One axis of the grid."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Axis:
    """A state's range and nodes. A periodic axis leaves out its upper end."""

    name: str
    low: float
    high: float
    points: int
    periodic: bool = False

    @property
    def cells(self) -> int:
        return self.points if self.periodic else self.points - 1

    @property
    def spacing(self) -> float:
        return (self.high - self.low) / self.cells

    @property
    def nodes(self) -> np.ndarray:
        return self.edges[: self.points]

    @property
    def edges(self) -> np.ndarray:
        """The ends of the cells: the nodes, and a periodic axis's upper end."""
        return np.linspace(self.low, self.high, self.cells + 1)
