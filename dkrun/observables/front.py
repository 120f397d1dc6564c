"""A spreading front: where it is in 1D, and in any dimension whether it has met the box's edge."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dkrun.config import Config
from dkrun.config.output import Output
from dkrun.numerics.buffers import Array, Record
from dkrun.numerics.fits import PowerLaw, fit_power_law
from dkrun.numerics.grid import Grid
from dkrun.observables.base import Measured, Observable, Piece, Reading, Samples, Subject, Summary

#: These starts fill the box; an edge can be empty by chance, but no front sets out.
FILLING = ("uniform", "steady", "hexagonal")
_DEFAULT_THRESHOLD = Output().front_threshold
#: The threshold marks a front where it lies between these shares of the density's peak.
_SUITABLE = 1e-4, 0.5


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
        last = self._spreading_profile(measured)
        if last is None or self._unsuited(last):
            return {}
        return {"front_position": float(front_position(last, self.grid, self._threshold))}

    def warnings(self, measured: Measured) -> Iterator[str]:
        if self.config.initial.kind in FILLING:
            return
        last = self._spreading_profile(measured)
        if last is not None and self._unsuited(last):
            yield (
                f"output.front_threshold = {self._threshold:g} does not suit a density that "
                f"peaks at {last.max():.3g}, so no front position is given. "
                f"Set it to about {float(f'{0.01 * last.max():.1g}'):g}"
            )
        elif (time := self.meets_the_edge(measured)) is not None:
            event = "wrapped around the box" if all(self.grid.periodic) else "reached the wall"
            yield (
                f"the front has {event} by t = {time:.4g}, and no longer spreads freely. "
                "Enlarge grid.length (and grid.shape with it), or end earlier"
            )

    def readings(self, summary: Mapping[str, Any]) -> Iterator[Reading]:
        front = summary.get("front_position", math.nan)
        if not (math.isnan(front) or at_wall(front, self.grid)):
            yield Reading(
                "front_position", "front position", front, granularity=self.grid.spacing[0]
            )

    def _unsuited(self, density: Array) -> bool:
        share = self._threshold / max(density.max(), 1e-300)
        chosen = self._threshold != _DEFAULT_THRESHOLD
        return bool(share > 1 if chosen else not _SUITABLE[0] < share < _SUITABLE[1])

    def _spreading_profile(self, measured: Measured) -> Array | None:
        """In 1D the last mean profile, if the density has spread and has not come to rest.

        Where no force holds it, only the box can have stopped it, of which there is a warning.
        """
        walls = self.subject.equation.has_open_walls
        if not self.history or walls or self.config.initial.kind in FILLING:
            return None
        volumes: list[float] = []
        for start, means in measured.history("profile"):
            volumes += map(_occupied, means)
            if start == 0:
                initial = means[0].copy()
        first, middle, last = volumes[0], volumes[len(volumes) // 2], volumes[-1]
        going = last - middle > 0.05 * (last - first) or len(volumes) < 3
        free = not self.subject.equation.has_drift
        return means[-1] if self._has_spread(initial, means[-1]) and (going or free) else None

    def meets_the_edge(self, measured: Measured) -> float | None:
        """The time of the first snapshot in which a freely spreading density is at the edge."""
        equation = self.subject.equation
        if equation.has_open_walls or any(
            species.is_pushed or species.flies for species in equation.species
        ):
            return None
        for index, time in enumerate(self.subject.timeline.snapshots):
            if (ensemble := measured.ensemble_at(index)) is None:
                break
            later = ensemble[0]
            if index == 0:
                first = later
            threshold = 0.01 * later.max() if self._unsuited(later) else self._threshold
            if self._has_spread(first, later) and reaches_wall(first, later, threshold):
                return time
        return None

    def _has_spread(self, before: Array, after: Array) -> bool:
        """Whether a density takes up more cells, beyond its noise. An empty box has no front."""
        if (mass := float(before.sum()) * self.grid.cell_volume) <= 0:
            return False
        particles = mass * (self.subject.N or math.inf) * self.subject.realizations
        return _occupied(after) > _occupied(before) * (1.001 + 4 / math.sqrt(particles))


def _occupied(density: Array) -> float:
    """The number of cells that a density takes up, wherever they are."""
    return float(density.sum() ** 2 / max(np.square(density).sum(), 1e-300))


def front_position(mean_density: Array, grid: Grid, threshold: float) -> Array:
    """How far right of the box centre the last cell with density ≥ threshold is; NaN if none.

    Cells run along the last axis.
    """
    reached = mean_density >= threshold
    offsets = grid.centres()[0] - grid.corner[0] - grid.length[0] / 2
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
