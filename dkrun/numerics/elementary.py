"""exp, log and sin without branches or library calls, so that loops over them vectorise.

Each is good to a few units in the last place.
"""

import math

import numpy as np

from dkrun.numerics.compiled import float64_bits, float64_from_bits, fma, inline

_LN2_HEAD, _LN2_TAIL = 0.6931471803691238, 1.9082149292705877e-10
#: Adding this rounds a small number to an integer, which then sits in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(13, 0, -1))
_LOG_SERIES = tuple(2 / n for n in range(21, 0, -2))
_SIN_SERIES = tuple((-1) ** (n // 2) / math.factorial(n) for n in range(21, 0, -2))


@inline
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    total = 0.0
    for index in range(len(coefficients)):
        total = fma(total, x, coefficients[index])
    return total


@inline
def exp(x: float) -> float:
    shifted = fma(x, 1 / math.log(2), _ROUNDER)
    n = shifted - _ROUNDER
    r = fma(n, -_LN2_TAIL, fma(n, -_LN2_HEAD, x))
    power = float64_from_bits((float64_bits(shifted) + 1023) << 52)
    value: float = fma(_polynomial(_EXP_SERIES, r), r, 1.0) * power
    return 0.0 if x < -708 else (np.inf if x > 709 else value)


@inline
def bernoulli(z: float) -> float:
    """z/(e^z − 1), which is 1 at z = 0."""
    near_zero = abs(z) < 0.3
    return (1.0 if near_zero else z) / (_polynomial(_EXP_SERIES, z) if near_zero else exp(z) - 1)


@inline
def log(x: float) -> float:
    bits = float64_bits(x)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52
    m = float64_from_bits(bits - (exponent << 52))
    s = (m - 1) / (m + 1)
    value: float = fma(s, _polynomial(_LOG_SERIES, s * s), np.int32(exponent) * math.log(2))
    return value if 0 < x < np.inf else (-np.inf if x == 0 else (np.nan if x < 0 else x))


@inline
def logarithmic_mean(a: float, b: float) -> float:
    """(b − a)/ln(b/a), which is a at b = a."""
    s = (b - a) / (b + a)
    return (a + b) / _polynomial(_LOG_SERIES, s * s) if abs(s) < 0.15 else (b - a) / log(b / a)


@inline
def sin_turns(turns: float) -> float:
    """sin(2π·turns)."""
    turns -= np.rint(turns)
    x = 2 * np.pi * (turns if abs(turns) <= 0.25 else math.copysign(0.5, turns) - turns)
    return float(x * _polynomial(_SIN_SERIES, x * x))
