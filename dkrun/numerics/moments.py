"""Running means and variances, in constant memory."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dkrun.numerics.buffers import Array, Record


@dataclass(eq=False)
class Moments:
    """The count, mean and summed squared deviation of arrays of one shape; `Moments()` is empty.

    `add` and `merge` change this object, but never write into an array, so arrays may be shared.
    The same calls in the same order give the same bits.
    """

    count: int = 0
    mean: NDArray[np.float64] = field(default_factory=lambda: np.zeros(()))
    m2: NDArray[np.float64] = field(default_factory=lambda: np.zeros(()))

    @classmethod
    def unpack(cls, record: Record) -> "Moments":
        if "count" not in record:
            return cls()
        return cls(int(record["count"]), record["mean"], record["m2"])

    def __getitem__(self, index: int) -> "Moments":
        """The moments of one element of the array."""
        return Moments(self.count, self.mean[index], self.m2[index]) if self.count else Moments()

    def pack(self) -> Record:
        return {"count": np.array(self.count), "mean": self.mean, "m2": self.m2}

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


@dataclass
class Sums:
    """Sums of the samples' distances from the first one, and of their squares.

    Unlike `Moments`, these take many samples in one call, with the same bits as one by one.
    """

    record: Record = field(default_factory=dict)

    def add(self, samples: Array) -> None:
        """Take in samples, which run along the first axis."""
        if not len(samples):
            return
        first = self.record.get("first", samples[0].copy())
        terms = np.empty((len(samples) + 1, 2, *first.shape))
        terms[0] = self.record.get("sums", 0.0)
        np.square(np.subtract(samples, first, out=terms[1:, 0]), out=terms[1:, 1])
        count = np.array(self.record.get("count", 0) + len(samples))
        self.record = {"first": first, "sums": terms.sum(axis=0), "count": count}

    def moments(self) -> Moments:
        if not self.record:
            return Moments()
        count, (total, squares) = int(self.record["count"]), self.record["sums"]
        mean = self.record["first"] + total / count
        return Moments(count, mean, np.maximum(squares - total**2 / count, 0))
