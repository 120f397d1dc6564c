"""exp, log and sin without branches or library calls, so that loops over them vectorise.

Each is good to a few units in the last place; those named 32, and `on_circle`, in single precision.
"""

import math
from typing import Any

import numpy as np
from numpy import float32, int32

from dkrun.numerics.compiled import (
    float32_bits,
    float32_from_bits,
    float64_bits,
    float64_from_bits,
    fma,
    inline,
)

_LN2_HEAD, _LN2_TAIL = 0.6931471803691238, 1.9082149292705877e-10
#: Adding this rounds a small number to an integer, which then sits in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(13, 0, -1))
_LOG_SERIES = tuple(2 / n for n in range(21, 0, -2))
_SIN_SERIES = tuple((-1) ** (n // 2) / math.factorial(n) for n in range(21, 0, -2))
_EXP32_SERIES = tuple(float32(1 / math.factorial(n)) for n in range(7, -1, -1))
_COS32_SERIES, _SIN32_SERIES = (
    tuple(float32((-1) ** (n // 2) / math.factorial(n)) for n in range(top, -1, -2))
    for top in (12, 11)
)
_LOG32_SERIES = tuple(float32(2 / n) for n in range(7, 0, -2))


@inline
def polynomial(coefficients: tuple[Any, ...], x: Any) -> Any:
    """The polynomial with these coefficients, highest power first, in the precision of x."""
    square, one, other = x * x, coefficients[0], coefficients[1]
    for index in range(2, len(coefficients)):
        one, other = other, fma(one, square, coefficients[index])
    return fma(one, x, other)


@inline
def exp(x: float) -> float:
    shifted = fma(x, 1 / math.log(2), _ROUNDER)
    n = shifted - _ROUNDER
    r = fma(n, -_LN2_TAIL, fma(n, -_LN2_HEAD, x))
    power = float64_from_bits((float64_bits(shifted) + 1023) << 52)
    value: float = fma(polynomial(_EXP_SERIES, r), r, 1.0) * power
    return 0.0 if x < -708 else (np.inf if x > 709 else value)


@inline
def bernoulli(z: float) -> float:
    """z/(e^z − 1), which is 1 at z = 0."""
    near_zero = abs(z) < 0.3
    return (1.0 if near_zero else z) / (polynomial(_EXP_SERIES, z) if near_zero else exp(z) - 1)


@inline
def log(x: float) -> float:
    bits = float64_bits(x)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52
    m = float64_from_bits(bits - (exponent << 52))
    s = (m - 1) / (m + 1)
    value: float = fma(s, polynomial(_LOG_SERIES, s * s), np.int32(exponent) * math.log(2))
    return value if 0 < x < np.inf else (-np.inf if x == 0 else (np.nan if x < 0 else x))


@inline
def exp32(x: float32) -> float32:
    """e^x, for |x| < 87."""
    n = np.rint(x * float32(1 / math.log(2)))
    r = fma(n, float32(0.693359375 - math.log(2)), fma(n, float32(-0.693359375), x))
    return float32(polynomial(_EXP32_SERIES, r) * float32_from_bits(int32(int32(n) + 127 << 23)))


@inline
def log32(x: float32) -> float32:
    """ln x, for a positive x that is neither denormal nor infinite."""
    exponent = int32(int32(float32_bits(x) - int32(0x3F3504F3)) >> int32(23))
    m = float32_from_bits(int32(float32_bits(x) - int32(exponent << int32(23))))
    # With m in [1/√2, √2) and s = (m − 1)/(m + 1), ln m = 2(s + s³/3 + s⁵/5 + …).
    s = (m - float32(1)) / (m + float32(1))
    series = s * polynomial(_LOG32_SERIES, s * s)
    return float32(fma(float32(exponent), float32(math.log(2)), series))


@inline
def logarithmic_mean(a: float, b: float) -> float:
    """(b − a)/ln(b/a), which is a at b = a."""
    s = (b - a) / (b + a)
    return (a + b) / polynomial(_LOG_SERIES, s * s) if abs(s) < 0.15 else (b - a) / log(b / a)


@inline
def sin_turns(turns: float) -> float:
    """sin(2π·turns)."""
    turns -= np.rint(turns)
    x = 2 * np.pi * (turns if abs(turns) <= 0.25 else math.copysign(0.5, turns) - turns)
    return float(x * polynomial(_SIN_SERIES, x * x))


@inline
def cos_sin32(x: float32) -> tuple[float32, float32]:
    """cos x and sin x, for |x| ≤ π/2."""
    return polynomial(_COS32_SERIES, x * x), polynomial(_SIN32_SERIES, x * x) * x


@inline
def on_circle(turns: float32) -> tuple[float32, float32]:
    """The cosine and sine of 2π·turns."""
    halves = np.rint(turns + turns)
    cos, sin = cos_sin32(float32(np.pi) * (turns + turns - halves))
    return (-cos, -sin) if int32(halves) & 1 else (cos, sin)
