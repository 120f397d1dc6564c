"""Counter-based random numbers: Philox4x32-10 (Salmon, Moraes, Dror and Shaw, SC 2011).

A number is a function of the key, the step, the stream and its index, and of nothing else.
"""

import numpy as np
from numpy import float32, int32, uint64

from dkrun.numerics.buffers import Array
from dkrun.numerics.compiled import (
    float32_bits,
    float32_from_bits,
    inline,
    large_kernel,
)
from dkrun.numerics.elementary import cos_sin32, log32

#: Gaussians come in batches of this many, which start at multiples of it.
BATCH = 64

_LOW, _HALF = uint64(0xFFFFFFFF), uint64(32)
_MULTIPLIERS = uint64(0xD2511F53), uint64(0xCD9E8D57)
_KEY_STEPS = uint64(0x9E3779B9), uint64(0xBB67AE85)


@inline
def philox(key: int, step: int, stream: int, index: int) -> tuple[uint64, uint64]:
    """128 random bits. The counter's words are index, stream and the two halves of step."""
    k0, k1 = uint64(key), uint64(key) >> _HALF
    c0, c1, c2, c3 = uint64(index), uint64(stream), uint64(step), uint64(step) >> _HALF
    for _ in range(10):
        # Words ride in 64-bit lanes, whose upper halves are dropped only where they would matter.
        p0, p1 = _MULTIPLIERS[0] * (c0 & _LOW), _MULTIPLIERS[1] * (c2 & _LOW)
        c0, c1, c2, c3 = (p1 >> _HALF) ^ c1 ^ k0, p1, (p0 >> _HALF) ^ c3 ^ k1, p0
        k0, k1 = k0 + _KEY_STEPS[0], k1 + _KEY_STEPS[1]
    return (c0 & _LOW) | (c1 << _HALF), (c2 & _LOW) | (c3 << _HALF)


@inline
def random_words(out: Array, key: int, step: int, stream: int, first: int, count: int) -> None:
    """Fill an array of 32-bit items with these words of a stream. Both are multiples of 4."""
    pairs = out.view(np.uint64)
    for i in range(count // 4):
        pairs[2 * i], pairs[2 * i + 1] = philox(key, step, stream, first // 4 + i)


@inline
def unit_interval(bits: uint64) -> float:
    """A uniform number in (0, 1)."""
    return float(np.int64(bits >> uint64(12)) + 0.5) * 2.0**-52


@inline
def one_gaussian(first: uint64, second: uint64) -> float:
    return float(
        np.sqrt(-2 * np.log(unit_interval(first))) * np.cos(2 * np.pi * unit_interval(second))
    )


@inline
def _radius(bits: np.uint32) -> float32:
    """√(−2 ln u) for u = (bits + ½)/2³², which reaches 6.76."""
    return float32(np.sqrt(float32(-2) * log32((float32(bits) + float32(0.5)) * float32(2.0**-32))))


@inline
def _direction(bits: np.uint32) -> tuple[float32, float32]:
    """A uniform point on the circle: an angle in [−π/2, π/2), mirrored by the lowest bit."""
    cos, sin = cos_sin32(float32(int32(bits)) * float32(np.pi * 2.0**-32))
    return float32_from_bits(int32(float32_bits(cos) ^ int32(bits << 31))), sin


@large_kernel
def gaussians(out: Array, key: int, step: int, stream: int, first: int, count: int) -> None:
    """Numbers first, …, first + count − 1 of a stream, by Box-Muller in single precision.

    `out` is float32 and is filled in whole batches; `first` is a multiple of BATCH.
    """
    batches = (count + BATCH - 1) // BATCH
    halves = out.view(np.uint32)
    random_words(out, key, step, stream, first, batches * BATCH)
    for i in range(batches * BATCH // 2):
        radius = _radius(halves[2 * i])
        cos, sin = _direction(halves[2 * i + 1])
        halves[2 * i], halves[2 * i + 1] = float32_bits(radius * cos), float32_bits(radius * sin)
