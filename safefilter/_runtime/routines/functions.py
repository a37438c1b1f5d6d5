"""Elementary functions of float64 lanes, good to about 1e-14, since libm's do not vectorise."""

import math
from typing import Any

from safefilter._native.traced import floor, maximum, minimum, power_of_two, rint, where

# Taylor coefficients, highest first. Sine and cosine are series in the square of the angle.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(6, -1, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(7, -1, -1))
_EXP_EVEN = tuple(1 / math.factorial(k) for k in range(12, -1, -2))
_EXP_ODD = tuple(1 / math.factorial(k) for k in range(13, 0, -2))

# Each constant in two parts, of which the first times a whole number is exact.
_QUARTER_TURN = (1.5707963267341256, 6.077100506506192e-11)
_LOG_TWO = (0.6931471803691238, 1.9082149292705877e-10)
_LARGEST_EXPONENT = 708.0


def _series(coefficients: Any, x: Any) -> Any:
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


def sine_and_cosine(x: Any) -> Any:
    quarters = rint(x * (2 / math.pi))
    angle = x - quarters * _QUARTER_TURN[0] - quarters * _QUARTER_TURN[1]
    square = angle * angle
    sine, cosine = angle * _series(_SINE, square), _series(_COSINE, square)
    halves = floor(quarters * 0.5)
    odd, sign = quarters > halves * 2, 1 - 2 * (halves - 2 * floor(halves * 0.5))
    return sign * where(odd, cosine, sine), sign * where(odd, -sine, cosine)


def exponential(x: Any) -> Any:
    bounded = minimum(_LARGEST_EXPONENT, maximum(-_LARGEST_EXPONENT, x))
    twos = rint(bounded * (1 / math.log(2)))
    rest = bounded - twos * _LOG_TWO[0] - twos * _LOG_TWO[1]
    near_one = _series(_EXP_EVEN, rest * rest) + rest * _series(_EXP_ODD, rest * rest)
    return near_one * power_of_two(twos)


def hyperbolic_tangent(x: Any) -> Any:
    return 1 - 2 / (exponential(x + x) + 1)
