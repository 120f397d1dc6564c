"""What one realization takes from one slice of work to the next."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from dkrun.observables.moments import Moments
from dkrun.storage.codec import Record, from_json, nest, to_json, unnest

_SCALARS = ("time", "steps", "samples", "snapshots", "window", "cause")


@dataclass
class Carry:
    """The solver's state, the frames taken so far, and the moments over the averaging window."""

    time: float
    steps: int = 0
    samples: int = 0
    snapshots: int = 0
    #: The first sample of the window that `density` and `structure` are over.
    window: int = 0
    #: Why the realization cannot go on.
    cause: str = ""
    density: Moments = field(default_factory=Moments)
    structure: Moments = field(default_factory=Moments)
    state: Record = field(default_factory=dict)
    #: What the next point of a branch starts from, once the end is reached.
    final: Record = field(default_factory=dict)

    def pack(self) -> Record:
        return {
            **from_json({name: getattr(self, name) for name in _SCALARS}),
            **nest("density", pack_moments(self.density)),
            **nest("structure", pack_moments(self.structure)),
            **nest("state", self.state),
            **nest("final", self.final),
        }

    @classmethod
    def unpack(cls, record: Record) -> Self:
        return cls(
            **to_json(record),
            density=unpack_moments(unnest("density", record)),
            structure=unpack_moments(unnest("structure", record)),
            state=unnest("state", record),
            final=unnest("final", record),
        )


def pack_moments(moments: Moments) -> Record:
    return {"count": np.array(moments.count), "mean": moments.mean, "m2": moments.m2}


def unpack_moments(record: Record) -> Moments:
    if "count" not in record:
        return Moments()
    return Moments(int(record["count"]), record["mean"], record["m2"])
