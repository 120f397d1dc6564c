"""What one realization takes from one slice of work to the next."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from dkrun.models.grid import Array
from dkrun.observables.moments import Moments
from dkrun.storage.codec import Record, from_json, nest, to_json, unnest

_SCALARS = ("time", "steps", "samples", "snapshots", "window", "cause")


@dataclass
class WindowSums:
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


@dataclass
class Carry:
    """The solver's state, the frames taken so far, and the sums over the averaging window."""

    time: float
    steps: int = 0
    samples: int = 0
    snapshots: int = 0
    #: The first sample of the window that `density` and `structure` are over.
    window: int = 0
    #: Why the realization cannot go on.
    cause: str = ""
    density: WindowSums = field(default_factory=WindowSums)
    structure: WindowSums = field(default_factory=WindowSums)
    state: Record = field(default_factory=dict)
    #: What the next point of a branch starts from, once the end is reached.
    final: Record = field(default_factory=dict)

    def pack(self) -> Record:
        return {
            **from_json({name: getattr(self, name) for name in _SCALARS}),
            **nest("density", self.density.record),
            **nest("structure", self.structure.record),
            **nest("state", self.state),
            **nest("final", self.final),
        }

    @classmethod
    def unpack(cls, record: Record) -> Self:
        return cls(
            **to_json(record),
            density=WindowSums(unnest("density", record)),
            structure=WindowSums(unnest("structure", record)),
            state=unnest("state", record),
            final=unnest("final", record),
        )
