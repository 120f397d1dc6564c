"""Running means and variances, in constant memory."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray


@dataclass(eq=False)
class Moments:
    """The count, mean and summed squared deviation of arrays of one shape; `Moments()` is empty.

    `add` and `merge` change this object, but never write into an array, so arrays may be shared.
    The same calls in the same order give the same bits.
    """

    count: int = 0
    mean: NDArray[np.float64] = field(default_factory=lambda: np.zeros(()))
    m2: NDArray[np.float64] = field(default_factory=lambda: np.zeros(()))

    def add(self, x: ArrayLike) -> None:
        """Take in one sample (Welford's update)."""
        sample = np.asarray(x, dtype=np.float64)
        delta = sample - self.mean
        self.count += 1
        self.mean = self.mean + delta / self.count
        self.m2 = self.m2 + delta * (sample - self.mean)

    def merge(self, other: "Moments") -> None:
        """Take in all the samples of another (Chan's update)."""
        if other.count == 0:
            return
        total = self.count + other.count
        share = other.count / total
        delta = other.mean - self.mean
        self.mean = self.mean + delta * share
        self.m2 = self.m2 + other.m2 + delta**2 * (self.count * share)
        self.count = total

    @property
    def variance(self) -> NDArray[np.float64]:
        """The unbiased variance; NaN with fewer than two samples."""
        if self.count < 2:
            return np.full(np.shape(self.mean), np.nan)
        return self.m2 / (self.count - 1)
