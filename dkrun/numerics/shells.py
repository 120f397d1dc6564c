"""Averages over the modes in each shell round(|k|/Δk), with Δk = 2π/(longest side)."""

import functools

import numpy as np

from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import Grid


class Shells:
    """The shells that hold at least one of the grid's modes, without k = 0."""

    def __init__(self, grid: Grid) -> None:
        spacing = 2 * np.pi / max(grid.length)
        # Without π in it, a mode halfway between two shells is rounded as exactly that.
        axes = zip(grid.mode_numbers(), grid.length, strict=True)
        radius = np.sqrt(sum((numbers * (max(grid.length) / side)) ** 2 for numbers, side in axes))
        numbers, self._shell = np.unique(np.rint(radius).ravel(), return_inverse=True)
        self._weight = grid.mode_weights().ravel()
        self.k: Array = spacing * numbers[1:]
        self.modes: Array = np.bincount(self._shell, self._weight)[1:]

    def least(self, values: Array) -> Array:
        """The smallest value of a quantity on the half spectrum in each shell."""
        least = np.full(len(self.k) + 1, np.inf)
        np.minimum.at(least, self._shell, values.ravel())
        return least[1:]

    def average(self, power: Array) -> Array:
        """The mean of a quantity on the half spectrum over each shell."""
        return np.asarray(np.bincount(self._shell, self._weight * power.ravel())[1:] / self.modes)


@functools.lru_cache(maxsize=4)
def shells_of(grid: Grid) -> Shells:
    """The shells of the modes along the grid's periodic axes."""
    return Shells(grid.periodic_part)
