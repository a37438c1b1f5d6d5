"""The sets that controls and disturbances are drawn from."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Input:
    """A control or disturbance in `[low, high]`, or one of `values` where those are given."""

    name: str
    low: float
    high: float
    values: tuple[float, ...] = ()


@dataclass(frozen=True)
class InputSet:
    """A box of inputs. Those named together in `balls` keep to the ellipsoid inside their box."""

    inputs: tuple[Input, ...] = ()
    balls: tuple[tuple[str, ...], ...] = ()

    def __len__(self) -> int:
        return len(self.inputs)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(item.name for item in self.inputs)

    @property
    def low(self) -> np.ndarray:
        return np.array([item.low for item in self.inputs], dtype=float)

    @property
    def high(self) -> np.ndarray:
        return np.array([item.high for item in self.inputs], dtype=float)

    def factors(self) -> list[tuple[Input, ...]]:
        """The parts that vary independently: each ball, and each other input alone."""
        balls = [tuple(item for item in self.inputs if item.name in ball) for ball in self.balls]
        return balls + [(item,) for item in self.inputs if not any(item in b for b in balls)]

    def clip(self, points: np.ndarray) -> np.ndarray:
        """Bring `(..., m)` points into the set. Points of the set come back unchanged."""
        result = np.array(points, dtype=float)
        for factor in self.factors():
            columns = [self.inputs.index(item) for item in factor]
            low, high = self.low[columns], self.high[columns]
            part = np.clip(result[..., columns], low, high)
            if factor[0].values:
                values = np.array(factor[0].values)
                part = values[np.abs(part - values).argmin(axis=-1)][..., None]
            elif len(factor) > 1:
                centre, radii = (low + high) / 2, (high - low) / 2
                unit = (part - centre) / np.where(radii > 0, radii, 1.0)
                norm = np.linalg.norm(unit, axis=-1, keepdims=True)
                part = np.where(norm > 1 + 1e-12, centre + radii * unit / norm.clip(min=1), part)
            result[..., columns] = part
        return result

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """`(count, m)` random points that cover the set."""
        return self.clip(rng.uniform(self.low, self.high, (count, len(self))))
