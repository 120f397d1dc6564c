"""Exact binomial draws at a bounded cost, from a cell's own counter-based stream.

Small means use inversion. Large ones use transformed rejection (W. Hörmann, "The generation of
binomial random variates", J. Stat. Comput. Simul. 46, 1993). Counts are whole float64 numbers.
"""

import math

import numpy as np

from dkrun.numerics.compiled import inline, large_kernel
from dkrun.numerics.random import philox, unit_interval
from dkrun.numerics.streams import PER_DRAW

INVERSION_MEAN = 10.0


@large_kernel
def binomial(n: float, p: float, key: int, step: int, stream: int, index: int) -> float:
    """The number of successes in n trials of probability p."""
    q = min(p, 1 - p)
    if not n * q > 0:
        k = 0.0
    elif n * q < INVERSION_MEAN:
        k = invert(n, q, unit_interval(philox(key, step, stream, index)[0]))
    else:
        k = _reject(n, q, key, step, stream, index)
    return k if q == p else n - k


@inline
def poisson(mean: float, key: int, step: int, stream: int, index: int) -> float:
    """The limit of many trials: its variance is short by a share mean/2⁶⁰."""
    return binomial(2.0**60, mean * 2.0**-60, key, step, stream, index)


@inline
def invert(n: float, p: float, u: float) -> float:
    """The smallest k at which the distribution function passes u, for p ≤ ½ and a small mean."""
    probability = (1 - p) ** int(n) if n < 1024 else math.exp(n * math.log1p(-p))
    odds, k = p / (1 - p), 0.0
    while u > probability and k < min(n, 100.0):
        u -= probability
        k += 1
        probability *= odds * (n - k + 1) / k
    return k


@inline
def _log_factorial_ratio(a: float, b: float, gap: float) -> float:
    """ln(a!/b!) for a − b = gap, without the cancellation that large arguments bring."""
    if min(a, b) < 1000:
        return math.lgamma(a + 1) - math.lgamma(b + 1)
    return (a + 0.5) * math.log1p(gap / b) + gap * (math.log(b) - 1) + (1 / a - 1 / b) / 12


@inline
def _reject(n: float, p: float, key: int, step: int, stream: int, index: int) -> float:
    deviation = math.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * deviation
    a = -0.0873 + 0.0248 * b + 0.01 * p
    mode = float(np.floor((n + 1) * p))
    for attempt in range(PER_DRAW):
        first, second = philox(key, step, stream + attempt, index)
        u, v = unit_interval(first) - 0.5, unit_interval(second)
        margin = 0.5 - abs(u)
        k = float(np.floor((2 * a / margin + b) * u + n * p + 0.5))
        if not 0 <= k <= n:
            continue
        if margin >= 0.07 and v <= 0.92 - 4.2 / b:
            return k
        height = v * (2.83 + 5.1 / b) * deviation / (a / margin**2 + b)
        log_ratio = _log_factorial_ratio(mode, k, mode - k)
        log_ratio += _log_factorial_ratio(n - mode, n - k, k - mode)
        if math.log(height) <= log_ratio + (k - mode) * math.log(p / (1 - p)):
            return k
    return mode
