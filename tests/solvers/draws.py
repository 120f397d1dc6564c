"""The random numbers of one step of a solver, for the kernels' twins in plain NumPy."""

from typing import NamedTuple

import numpy as np

from dkrun.numerics.binomial import binomials, room_for_draws
from dkrun.numerics.random import BATCH, gaussians
from dkrun.numerics.streams import PER_SPECIES


def philox_pair(key, step, stream, index):
    """Philox4x32-10 as two 64-bit numbers, for an index or an array of them."""
    low = 0xFFFFFFFF
    a, b, c, d = np.broadcast_arrays(*map(np.uint64, (index, stream, step & low, step >> 32)))
    for turn in range(10):
        k0, k1 = (key + turn * 0x9E3779B9) & low, ((key >> 32) + turn * 0xBB67AE85) & low
        first, second = a * 0xD2511F53, c * 0xCD9E8D57
        a, b, c, d = (second >> 32) ^ b ^ k0, second & low, (first >> 32) ^ d ^ k1, first & low
    return a | b << 32, c | d << 32


class Draws(NamedTuple):
    """Streams count from the species' first. Numbers fill an array's shape from `first` on."""

    key: int
    step: int
    species: int = 0

    def _place(self, stream):
        return self.key, self.step, self.species * PER_SPECIES + stream

    def normal(self, stream, shape, first=0):
        count = int(np.prod(shape))
        out = np.zeros(-(-count // BATCH) * BATCH, np.float32)
        gaussians(out, *self._place(stream), first, count)
        return out[:count].reshape(shape).astype(float)

    def uniform(self, stream, count):
        """Two rows of numbers in (0, 1)."""
        bits = np.array(philox_pair(*self._place(stream), np.arange(count)))
        return ((bits >> 12) + 0.5) / 2**52

    def binomial(self, stream, trials, chance, first=0):
        n, p = (np.full(trials.shape, each, float).ravel() for each in (trials, chance))
        out = np.zeros(n.size)
        binomials(n, p, out, room_for_draws(1)[0], *self._place(stream), first)
        return out.reshape(trials.shape)

    def poisson(self, stream, mean):
        return self.binomial(stream, np.full(mean.shape, 2.0**60), mean / 2.0**60)

    def generator(self, stream):
        return np.random.default_rng(self._place(stream))
