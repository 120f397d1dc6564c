"""Exact binomial draws, many at once: each is the quantile of its own uniform number u.

Estimates in single precision, which vectorise, find nearly all of them from u's first 32 bits.
Each has a bound on its error, and where that leaves doubt, quantile.py settles the draw. So no
result depends on the estimates. Counts are whole float64 numbers.
"""

import numpy as np
from numpy import float32, int32, uint32

from dkrun.numerics.buffers import Array, zeros
from dkrun.numerics.compiled import (
    float32_bits,
    float32_from_bits,
    fma,
    inline,
    inner,
    large_kernel,
)
from dkrun.numerics.elementary import exp32, log32, polynomial
from dkrun.numerics.quantile import binomial_quantile, skewed_normal
from dkrun.numerics.random import philox, random_words

#: With this many trials a binomial is Poisson's: its variance is short by a share mean/2⁶⁰.
MANY_TRIALS = 2.0**60
#: The normal quantile serves from this variance on, and inversion up to that mean.
_NORMAL_VARIANCE, _INVERSION_MEAN = float32(7), float32(24)
#: Bounds on the rounding in a distribution function, and in a normal quantile w over 1 + |w|.
_CDF_ERROR, _NORMAL_ERROR = float32(2e-5), float32(5e-7)
_ZERO, _HALF, _ONE, _TWO, _DOUBT = map(float32, (0, 0.5, 1, 2, np.nan))

#: Draws are made in groups, and each of these is where a row of their numbers begins in the room.
_GROUP = 128
_WORD, _MEAN, _P, _FRACTION, _ESTIMATE, _LEFT, _TERM, _GAIN, _ODDS, _NEAREST, _END = range(
    0, 11 * _GROUP, _GROUP
)

#: The normal quantile over x = 2u − 1 is a polynomial of L = −ln(1 − x²), up to this L.
_TAIL = float32(7)
#: Its coefficients in L − _TAIL/2, highest power first, from interpolation at 12 Chebyshev points.
_NORMAL_SERIES = tuple(
    np.array(
        [
            [-4.217391e-11, 7.985506e-10, -2.0200186e-09, -4.8117887e-08],
            [4.6119774e-07, -5.6760354e-07, -2.236003e-05, 0.00022431977],
            [-0.00068061927, -0.00949945, 0.33284706, 2.4647338],
        ],
        float32,
    ).ravel()
)
_ATANH_SERIES = tuple(float32(1 / n) for n in range(13, 0, -2))


def room_for_draws(parts: int) -> Array:
    """A row of temporaries for each part."""
    return zeros(parts, _END, dtype=float32)


@inline
def padded_for_draws(count: int) -> int:
    """The next counter from `count` on at which a row of draws can begin."""
    return -(-count // 4) * 4


@inline
def _word(room: Array, i: int) -> int32:
    """2³²·(u − ½), rounded down."""
    return int32(float32_bits(room[_WORD + i]))


@inline
def _variance(room: Array, i: int) -> float32:
    return float32(room[_MEAN + i] * (_ONE - room[_P + i]))


@inner
def _invert(room: Array, below: float32) -> None:
    """Count the probabilities P(k) = P(k − 1)·(gain/k − odds) that can be taken from u."""
    for i in range(_GROUP):
        mean, p = room[_MEAN + i] if _variance(room, i) < below else _ZERO, room[_P + i]
        inverse = _ONE / ((_ONE - p) * (_TWO - p))
        over_q, half = inverse * (_TWO - p), inverse * (_ONE - p)
        # ln P(0) = n·ln(1 − p) = −2n·atanh(p/(2 − p)).
        series = polynomial(_ATANH_SERIES, (p * half) * (p * half))
        room[_TERM + i] = exp32(-_TWO * mean * half * series)
        room[_GAIN + i], room[_ODDS + i] = (mean + p) * over_q, p * over_q
        u = fma(float32(_word(room, i)), float32(2.0**-32), _HALF + _CDF_ERROR)
        endless = u > _ONE - _CDF_ERROR
        room[_LEFT + i], room[_NEAREST + i] = (_ZERO, _ZERO) if endless else (u, _ONE)
        room[_ESTIMATE + i] = _ZERO
    for first in range(1, 100, 4):
        k, going = float32(first), int32(0)
        inverses = _ONE / k, _ONE / (k + _ONE), _ONE / (k + _TWO), _ONE / (k + float32(3))
        for i in range(_GROUP):
            left, term, count = room[_LEFT + i], room[_TERM + i], room[_ESTIMATE + i]
            nearest = uint32(float32_bits(room[_NEAREST + i]))
            for j in range(4):
                left -= term
                term *= fma(room[_GAIN + i], inverses[j], -room[_ODDS + i])
                count = count + _ONE if left > 0 else count
                # Unsigned bits put negative numbers last, so this is the least that is not.
                nearest = min(nearest, uint32(float32_bits(left)))
            room[_LEFT + i], room[_ESTIMATE + i] = left, count
            room[_TERM + i] = term if left > 0 else _ZERO  # Denormal numbers are slow.
            room[_NEAREST + i] = float32_from_bits(int32(nearest))
            going = int32(going | int32(left > 0))
        if not going:
            break
    for i in range(_GROUP):
        sure = room[_NEAREST + i] > _TWO * _CDF_ERROR
        room[_ESTIMATE + i] = room[_ESTIMATE + i] if sure else _DOUBT


@inner
def _from_normal(room: Array) -> None:
    """Where the variance is large, the estimate becomes the draw less the mean's whole part."""
    for i in range(_GROUP):
        word = _word(room, i)
        outside = (float32(int32(0x7FFFFFFF ^ word ^ word >> 31)) + _HALF) * float32(2.0**-31)
        room[_LEFT + i] = -log32(outside * (_TWO - outside))
    for i in range(_GROUP):  # Short loops let the processor overlap their passes.
        x, L = (float32(_word(room, i)) + _HALF) * float32(2.0**-31), room[_LEFT + i]
        room[_LEFT + i] = x * polynomial(_NORMAL_SERIES, L - _HALF * _TAIL) if L < _TAIL else _DOUBT
    for i in range(_GROUP):
        w, variance = room[_LEFT + i], _variance(room, i)
        deviation = np.sqrt(max(variance, _NORMAL_VARIANCE))
        shift, error = skewed_normal(w, deviation, room[_P + i])
        shift += room[_FRACTION + i]
        error = fma(_NORMAL_ERROR * deviation, _ONE + abs(w), error)
        low = np.floor(shift - error)
        estimate = low if low + _ONE > shift + error else _DOUBT
        room[_ESTIMATE + i] = room[_ESTIMATE + i] if variance < _NORMAL_VARIANCE else estimate


@inner
def _settle(n: float, p: float, word: int32, key: int, step: int, stream: int, index: int) -> float:
    """The draw for a u that goes on with bits from the next stream."""
    beyond = (float(philox(key, step, stream + 1, index)[0] & np.uint64(0xFFFFFFFF)) + 0.5) / 2**32
    below, above = (word + 2**31 + beyond) / 2**32, (2**31 - word - beyond) / 2**32
    k = binomial_quantile(n, min(p, 1 - p), below, above)
    return n - k if p > 0.5 else k


@large_kernel
def binomials(
    n: Array, p: Array, out: Array, room: Array, key: int, step: int, stream: int, first: int
) -> None:
    """out[i] is the successes in n[i] trials of probability p[i], with the counter first + i.

    The draws use this stream and the next.
    """
    if first != padded_for_draws(first):  # One counter of Philox gives four draws.
        raise ValueError("binomial draws must begin at a multiple of 4")
    for begin in range(0, out.size, _GROUP):
        size, small, large, doubts = min(_GROUP, out.size - begin), int32(0), int32(0), 0
        trials, chance, drawn = n[begin:], p[begin:], out[begin:]
        random_words(room, key, step, stream, first + begin, _GROUP)
        for i in range(size):
            lesser = min(chance[i], 1 - chance[i])
            mean = trials[i] * lesser
            room[_MEAN + i], room[_P + i] = mean, max(lesser, 1e-9)  # Else denormal.
            room[_FRACTION + i] = mean - np.floor(mean)
        for i in range(_GROUP):
            small = int32(small | int32(_variance(room, i) < _NORMAL_VARIANCE))
            large = int32(large | int32(room[_MEAN + i] > _INVERSION_MEAN))
        # Most groups need only one of the two ways.
        below = float32(np.inf) if small and not large else _NORMAL_VARIANCE
        if small:
            _invert(room, below)
        if large or not small:
            _from_normal(room)
        for i in range(size):
            whole = np.floor(trials[i] * min(chance[i], 1 - chance[i]))
            k = room[_ESTIMATE + i] + (0.0 if _variance(room, i) < below else whole)
            drawn[i] = trials[i] - k if chance[i] > 0.5 else k
            doubts += k != k
        if not doubts:
            continue
        for i in range(size):
            if drawn[i] != drawn[i]:
                index = first + begin + i
                drawn[i] = _settle(trials[i], chance[i], _word(room, i), key, step, stream, index)


@inner
def take_share(
    left: Array,
    rest: Array,
    chance: Array,
    out: Array,
    room: Array,
    key: int,
    step: int,
    stream: int,
    first: int,
) -> None:
    """One outcome of a multinomial draw: `left` trials remain, and the probability `rest`."""
    for i in range(out.size):
        chance[i], rest[i] = min(chance[i] / max(rest[i], 1e-300), 1.0), rest[i] - chance[i]
    binomials(left, chance, out, room, key, step, stream, first)
    for i in range(out.size):
        left[i] -= out[i]
