"""Exact binomial draws at a bounded cost, many at once, each from its own counter.

Small means use inversion, run in lock step over a group so that it vectorises. Large ones use
transformed rejection (W. Hörmann, "The generation of binomial random variates", J. Stat. Comput.
Simul. 46, 1993), in rounds over those that are left. Counts are whole float64 numbers.
"""

from typing import NamedTuple

import numpy as np

from dkrun.numerics.buffers import ROW, Array, zeros
from dkrun.numerics.compiled import inline, inner, large_kernel
from dkrun.numerics.elementary import exp, log
from dkrun.numerics.random import philox, unit_interval
from dkrun.numerics.streams import PER_DRAW

_INVERSION_MEAN, _GROUP = 30.0, 64
#: With this many trials a binomial is Poisson's: its variance is short by a share mean/2⁶⁰.
MANY_TRIALS = 2.0**60


class Room(NamedTuple):
    """Temporaries for up to BLOCK draws."""

    reals: Array
    places: Array


def room_for_draws(parts: int) -> Room:
    return Room(zeros(parts, 7, ROW), zeros(parts, 2, ROW, dtype=np.uint32))


@inline
def _log1p(x: float) -> float:
    rounded = 1 + x
    return log(rounded) + (x - (rounded - 1)) / rounded


@inline
def _above(x: float) -> float:
    return 1.0 if x > 1e-15 else 0.0  # Rounding may leave that much of a uniform number.


@inner
def _invert(
    reals: Array, places: Array, count: int, key: int, step: int, stream: int, first: int
) -> None:
    """Row 2 becomes the smallest k at which the distribution function passes a uniform number."""
    for begin in range(0, count, _GROUP):
        size = min(_GROUP, count - begin)
        n, odds, k, u, chance = (
            reals[0][begin:],
            reals[1][begin:],
            reals[2][begin:],
            reals[3],
            reals[4],
        )
        at = places[begin:]
        for i in range(size):
            u[i] = unit_interval(philox(key, step, stream, first + at[i])[0])
        for i in range(size):
            chance[i], k[i], odds[i] = exp(n[i] * _log1p(-odds[i])), 0.0, odds[i] / (1 - odds[i])
        for tried in range(0, 200, 4):
            going, t = 0, float(tried)
            a, b, c, d = 1 / (t + 1), 1 / (t + 2), 1 / (t + 3), 1 / (t + 4)
            for i in range(size):
                left, trials, ratio, here = u[i], n[i] - t, odds[i], chance[i]
                p1 = here * (ratio * trials * a)
                p2 = p1 * (ratio * (trials - 1) * b)
                p3 = p2 * (ratio * (trials - 2) * c)
                u1 = left - here
                u2, u3 = u1 - p1, u1 - (p1 + p2)
                u[i], chance[i] = u3 - p3, p3 * (ratio * (trials - 3) * d)
                passed = _above(u1) + _above(u2) + _above(u3) + _above(u3 - p3)
                k[i] = min(k[i] + passed, n[i])
                going += passed == 4
            if not going:
                break


@inline
def _stirling(a: float) -> float:
    """ln (a − 1)! less Stirling's formula. Where that is off by 1e-9, a draw is rarer than that."""
    inverse = 1 / a
    square = inverse * inverse
    return inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))


@inner
def _propose(
    reals: Array, places: Array, count: int, key: int, step: int, stream: int, first: int
) -> None:
    """Row 2 becomes a candidate, and row 3 its height: 0 if accepted at sight, ∞ if refused."""
    n, p, k, height = reals[0], reals[1], reals[2], reals[3]
    for i in range(count):
        one, other = philox(key, step, stream, first + places[i])
        k[i], height[i] = unit_interval(one) - 0.5, unit_interval(other)
    for i in range(count):
        u, v, deviation = k[i], height[i], np.sqrt(n[i] * p[i] * (1 - p[i]))
        b, margin = 1.15 + 2.53 * deviation, 0.5 - abs(u)
        a, inverse = -0.0873 + 0.0248 * b + 0.01 * p[i], 1 / margin
        drawn = np.floor((2 * a * inverse + b) * u + n[i] * p[i] + 0.5)
        level = v * (2.83 * b + 5.1) * deviation / (b * (a * inverse * inverse + b))
        level = 0.0 if (margin >= 0.07) & (v * b <= 0.92 * b - 4.2) else level
        k[i], height[i] = drawn, level if (drawn >= 0) & (drawn <= n[i]) else np.inf


@inner
def _judge(reals: Array, count: int) -> None:
    """The height becomes 0 where it lies under the candidate's probability over the mode's."""
    trials, p, drawn, height = reals[0], reals[1], reals[2], reals[3]
    for i in range(count):
        n, k = trials[i], min(max(drawn[i], 0.0), trials[i])
        mode = np.floor((n + 1) * p[i])
        gap = k - mode
        ratio = (k + 0.5) * _log1p(-gap / (k + 1)) + (n - k + 0.5) * _log1p(gap / (n - k + 1))
        ratio += gap * log((n - mode + 1) * p[i] / ((mode + 1) * (1 - p[i])))
        ratio += (
            _stirling(mode + 1) + _stirling(n - mode + 1) - _stirling(k + 1) - _stirling(n - k + 1)
        )
        height[i] = 0.0 if height[i] <= exp(max(ratio, -700.0)) else np.inf


@inner
def _collect(reals: Array, places: Array, count: int, out: Array) -> int:
    """Hand out the candidates, and move those that are not accepted to the front."""
    n, p, drawn, heights, left = reals[0], reals[1], reals[2], reals[3], np.uint32(0)
    for i in range(count):
        place, k, height = places[i], drawn[i], heights[i]
        out[place], places[left], n[left], p[left] = k, place, n[i], p[i]
        drawn[left], heights[left] = k, height
        left += np.uint32(height > 0)
    return int(np.intp(left))


@large_kernel
def binomials(
    n: Array,
    p: Array,
    out: Array,
    room: Room,
    part: int,
    key: int,
    step: int,
    stream: int,
    first: int,
) -> None:
    """out[i] is the successes in n[i] trials of probability p[i], with the counter first + i."""
    reals, small, large = room.reals[part], room.places[part, 0], room.places[part, 1]
    lesser, mean, few, many = reals[5], reals[6], np.uint32(0), np.uint32(0)
    for i in range(out.size):
        lesser[i] = min(p[i], 1 - p[i])
        mean[i], out[i] = n[i] * lesser[i], 0.0
    for i in range(out.size):
        small[few], large[many] = i, i
        few += np.uint32((mean[i] > 0) & (mean[i] < _INVERSION_MEAN))
        many += np.uint32(mean[i] >= _INVERSION_MEAN)
    for j in range(few):
        reals[0, j], reals[1, j] = n[small[j]], lesser[small[j]]
    _invert(reals, small, int(np.intp(few)), key, step, stream, first)
    for j in range(few):
        out[small[j]] = reals[2, j]
    for j in range(many):
        reals[0, j], reals[1, j] = n[large[j]], lesser[large[j]]
    left = int(np.intp(many))
    for attempt in range(PER_DRAW):
        if not left:
            break
        _propose(reals, large, left, key, step, stream + attempt, first)
        left = _collect(reals, large, left, out)
        _judge(reals, left)
        left = _collect(reals, large, left, out)
    for i in range(out.size):
        out[i] = n[i] - out[i] if p[i] > 0.5 else out[i]


@inner
def take_share(
    left: Array,
    rest: Array,
    chance: Array,
    out: Array,
    room: Room,
    part: int,
    key: int,
    step: int,
    stream: int,
    first: int,
) -> None:
    """One outcome of a multinomial draw: `left` trials remain, and the probability `rest`."""
    for i in range(out.size):
        chance[i], rest[i] = min(chance[i] / max(rest[i], 1e-300), 1.0), rest[i] - chance[i]
    binomials(left, chance, out, room, part, key, step, stream, first)
    for i in range(out.size):
        left[i] -= out[i]
