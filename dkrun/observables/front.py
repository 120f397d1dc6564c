"""A spreading front: where it is in 1D, and in any dimension whether it has met the box's edge."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dkrun.config import Config
from dkrun.numerics.buffers import Array, Record
from dkrun.numerics.fits import PowerLaw, fit_power_law
from dkrun.numerics.grid import Grid
from dkrun.observables.base import Measured, Observable, Piece, Samples, Subject, Summary

#: These starts fill the box; an edge can be empty by chance, but no front sets out.
_FILLING = ("uniform", "steady", "hexagonal")


class Front(Observable):
    name = "front"

    def __init__(self, subject: Subject) -> None:
        super().__init__(subject)
        self.history = ("profile",) if self.grid.dimension == 1 else ()
        self._threshold = self.config.output.front_threshold

    @classmethod
    def columns(cls, config: Config) -> Sequence[str]:
        return ("front_position",)

    def size(self) -> int:
        return super().size() * self.grid.size

    def measure(self, samples: Samples) -> Record:
        return {"profile": samples.density}

    def datasets(self, measured: Measured) -> Iterator[Piece]:
        for start, means in measured.history("profile") if self.history else ():
            fronts = front_position(means, self.grid, self._threshold)
            yield Piece("front_position", ("time",), fronts, start)

    def summarise(self, measured: Measured) -> Summary:
        fronts = [float(piece.data[-1]) for piece in self.datasets(measured)]
        if not fronts or (self.config.initial.kind in _FILLING and at_wall(fronts[-1], self.grid)):
            return {}
        return {"front_position": fronts[-1]}

    def warnings(self, measured: Measured) -> Iterator[str]:
        if self.config.initial.kind in _FILLING:
            return
        first = measured.moments_at(0)[0]
        for index, time in enumerate(self.subject.timeline.snapshots):
            if reaches_wall(first, measured.moments_at(index)[0], self._threshold):
                event = "wrapped around the box" if self.grid.periodic else "reached the wall"
                yield (
                    f"the front has {event} by t = {time:.4g}, and no longer spreads freely. "
                    "Enlarge grid.length (and grid.shape with it), or end earlier"
                )
                return

    def phrases(self, summary: Mapping[str, Any]) -> Iterator[str]:
        front = summary.get("front_position", math.nan)
        if not (math.isnan(front) or at_wall(front, self.grid)):
            yield f"front at {front:.4g}"


def front_position(mean_density: Array, grid: Grid, threshold: float) -> Array:
    """How far right of the box centre the last cell with density ≥ threshold is; NaN if none.

    Cells run along the last axis.
    """
    reached = mean_density >= threshold
    offsets = grid.centres()[0] - grid.length[0] / 2
    last = offsets[::-1][reached[..., ::-1].argmax(axis=-1)]
    return np.where(reached.any(axis=-1), last, np.nan)


def at_wall(front: float, grid: Grid) -> bool:
    """Whether a front position says no more than that the density fills the box."""
    return front >= min(0.97 * grid.length[0] / 2, grid.length[0] / 2 - grid.spacing[0])


def reaches_wall(first_profile: Array, later_profile: Array, threshold: float) -> bool:
    """Whether a side of the box that was all below the threshold no longer is."""
    return any(
        first_profile.take(side, axis).max() < threshold <= later_profile.take(side, axis).max()
        for axis in range(first_profile.ndim)
        for side in (0, -1)
    )


def fit_front(time: Array, front: Array) -> PowerLaw | None:
    """The front's power law in time, without the first tenth, which remembers the start."""
    later = time >= time[0] + 0.1 * (time[-1] - time[0])
    return fit_power_law(time[later], front[later])
