"""Random states on a level set of a table."""

import numpy as np

from safefilter._table.table import Table

_POOL = 4096
_ELITE = 64
_SEARCH_ROUNDS = 40
_BISECTIONS = 24


def sample_level(
    table: Table,
    level: float,
    count: int,
    rng: np.random.Generator,
    time_to_go: float | None = None,
) -> np.ndarray:
    """`(count, n)` states whose value is just above `level`, or `(0, n)` if none is found."""
    low, high = np.array([(axis.low, axis.high) for axis in table.problem.axes]).T

    def excess(states: np.ndarray) -> np.ndarray:
        return table.value(states, time_to_go) - level

    def one_side(pool: np.ndarray, above: bool) -> np.ndarray:
        """A side that is too small to hit by chance is found by searching near the closest."""
        for search in range(_SEARCH_ROUNDS):
            values = excess(pool)
            found = pool[(values > 0) == above]
            if len(found) >= _ELITE:
                break
            elite = pool[np.argsort(-values if above else values)[:_ELITE]]
            steps = 0.2 * 0.85**search * (high - low) * rng.standard_normal((_POOL, len(low)))
            pool = np.vstack([elite, np.clip(rng.choice(elite, _POOL) + steps, low, high)])
        return found

    pool = rng.uniform(low, high, (max(_POOL, 4 * count), len(low)))
    outside, inside = one_side(pool, True), one_side(pool, False)
    if not len(outside) or not len(inside):
        return np.empty((0, len(low)))
    outside, inside = rng.choice(outside, count), rng.choice(inside, count)
    for _ in range(_BISECTIONS):
        middle = (outside + inside) / 2
        above = excess(middle)[:, None] > 0
        outside, inside = np.where(above, middle, outside), np.where(above, inside, middle)
    return outside
