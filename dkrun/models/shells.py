"""Averages over the modes in each shell round(|k|/Δk), with Δk = 2π/(longest side)."""

import numpy as np

from dkrun.models.grid import Array, Grid


class Shells:
    """The shells that hold at least one of the grid's modes, without k = 0."""

    def __init__(self, grid: Grid) -> None:
        spacing = 2 * np.pi / max(grid.length)
        # Without π in it, a mode halfway between two shells is rounded as exactly that.
        axes = zip(grid.mode_numbers(), grid.length, strict=True)
        radius = np.sqrt(sum((numbers * (max(grid.length) / side)) ** 2 for numbers, side in axes))
        #: The shell number of each entry of the half spectrum.
        self.number = np.rint(radius).astype(np.intp).ravel()
        self.weight = grid.mode_weights().ravel()
        modes = np.bincount(self.number, self.weight)
        self.occupied = np.flatnonzero(modes)[1:]
        self.k: Array = spacing * self.occupied
        self.modes: Array = modes[self.occupied]

    def average(self, power: Array) -> Array:
        """The mean of a quantity on the half spectrum over each shell."""
        totals = np.bincount(self.number, self.weight * power.ravel())
        return np.asarray(totals[self.occupied] / self.modes)
