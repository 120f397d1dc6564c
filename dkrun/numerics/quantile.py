"""The binomial quantile, one at a time and exact up to the rounding of double precision."""

import math
from typing import Any

import numpy as np
from numpy import float32

from dkrun.numerics.compiled import inline, inner

#: From this variance on, twice the bound of `skewed_normal` holds however far out w lies.
_LARGE_VARIANCE = 400.0
#: An error in the quantile, before it is rounded down, that is no more than rounding.
_NEGLIGIBLE = 1e-12


@inline
def skewed_normal(w: Any, deviation: Any, p: Any) -> tuple[Any, Any]:
    """A number that, added to the mean and rounded down, gives the quantile; and its error.

    This is the normal quantile w with two corrections (M. Giles, ACM Trans. Math. Softw. 42, 2016,
    has the Poisson case). For p ≤ ½ the error's bound holds from a variance of 7 while |w| < 3.6.
    It works in the precision of its arguments.
    """
    one, two = float32(1), float32(2)
    inverse, square, pq = one / (float32(72) * deviation), w * w, p * (one - p)
    skew = float32(12) * (two + two * p + (one - two * p) * square)
    bend = w * (float32(14) * pq - two - (one + two * pq) * square)
    error = float32(72**2 / 128) * (float32(4) + square * (two + square)) * (inverse * inverse)
    return deviation * w + (skew * deviation + bend) * inverse, error


@inline
def _normal_quantile(tail: float) -> float:
    """The w ≤ 0 with this lower tail, from a rough start and two of Halley's steps."""
    t = math.sqrt(-2 * math.log(tail))
    w = (2.30753 + 0.27061 * t) / (1 + t * (0.99229 + 0.04481 * t)) - t
    for _ in range(2):
        excess = math.erfc(-w / math.sqrt(2)) / 2 - tail
        newton = excess * math.sqrt(2 * math.pi) * math.exp(w * w / 2)
        w -= newton / (1 + w * newton / 2)
    return w


@inner
def binomial_quantile(n: float, p: float, u: float, rest: float) -> float:
    """The smallest k at which the distribution function reaches u = 1 − rest, for p ≤ ½."""
    mean, odds, deviation = n * p, p / (1 - p), math.sqrt(n * p * (1 - p))
    if not mean > 0:
        return 0.0
    if deviation**2 > _LARGE_VARIANCE:
        w = math.copysign(_normal_quantile(min(u, rest)), u - rest)
        shift, error = skewed_normal(w, deviation, p)
        shift += mean - np.floor(mean)
        if error < _NEGLIGIBLE or np.floor(shift - 2 * error) == np.floor(shift + 2 * error):
            return float(np.floor(mean) + np.floor(shift))
    # The terms outside these ends hold less than 1e-17.
    low, high = (
        max(np.floor(mean - 9 * deviation), 0.0),
        min(np.floor(mean + 9 * deviation) + 20, n),
    )
    if low:
        total = term = 1.0
        for k in range(int(low), int(high)):
            term *= odds * (n - k) / (k + 1)
            total += term
        term = 1 / total
    else:
        term = math.exp(n * math.log1p(-p))
    for k in range(int(low), int(high)):
        u -= term
        if u <= 1e-15:  # Rounding may leave that much.
            return float(k)
        term *= odds * (n - k) / (k + 1)
    return float(high)
