"""What one realization takes from one slice of work to the next."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from dkrun.numerics.buffers import Array, Record
from dkrun.storage.codec import from_json, nest_all, to_json, unnest_all

_SCALARS = ("time", "steps", "samples", "snapshots", "window", "cause", "stopped", "spoiled")
_RECORDS = ("state", "final", "bounds")


@dataclass
class Realization:
    """The solver's state, the number of frames taken so far, and the observables' states."""

    time: float
    steps: int = 0
    samples: int = 0
    snapshots: int = 0
    #: The first sample of the window that `running` is over.
    window: int = 0
    #: Why the realization cannot go on.
    cause: str = ""
    #: Whether an observable has ended it.
    stopped: bool = False
    #: Whether unstable steps have let errors grow in any of its frames.
    spoiled: bool = False
    #: Each observable's running state, by its name.
    running: dict[str, Record] = field(default_factory=dict)
    state: Record = field(default_factory=dict)
    #: What the next point of a branch starts from, once the end is reached.
    final: Record = field(default_factory=dict)
    #: How many steps each bound on dt has set, by its name.
    bounds: Record = field(default_factory=dict)

    def pack(self) -> Record:
        scalars = from_json({name: getattr(self, name) for name in _SCALARS})
        return scalars | nest_all(self.running | {name: getattr(self, name) for name in _RECORDS})

    @classmethod
    def unpack(cls, record: Record) -> Self:
        parts = unnest_all(record)
        records = {name: parts.pop(name, {}) for name in _RECORDS}
        return cls(**to_json(record), running=parts, **records)  # type: ignore[arg-type]


def summed_counts(one: Mapping[str, Array | int], other: Mapping[str, Array | int]) -> Record:
    return {
        name: np.array(one.get(name, 0) + other.get(name, 0)) for name in sorted({*one, *other})
    }
