"""Twelve independent chains of fused multiply-adds, which is enough to hide their latency."""

from safefilter._native.lanes import load, store
from safefilter._native.pointers import floats


def run(address: int, rounds: int, _: int) -> int:
    data = floats(address)
    x = load(data, 0)
    a, b, c, d, e, f = x + 1, x + 2, x + 3, x + 4, x + 5, x + 6
    g, h, i, j, k, m = x + 7, x + 8, x + 9, x + 10, x + 11, x + 12
    for _ in range(rounds):
        a, b, c, d, e, f = a * x + x, b * x + x, c * x + x, d * x + x, e * x + x, f * x + x
        g, h, i, j, k, m = g * x + x, h * x + x, i * x + x, j * x + x, k * x + x, m * x + x
    store(data, 0, a + b + c + d + e + f + g + h + i + j + k + m)
    return 0
