"""The front of a population that invades a line, and its speed over the window.

Each realization's own front is found first: the fronts wander, which smears out their mean profile.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dkrun.config import Config
from dkrun.numerics.buffers import Array, Record
from dkrun.numerics.moments import Moments, Sums
from dkrun.observables.base import Measured, Observable, Piece, Reading, Samples, Summary
from dkrun.observables.front import FILLING, at_wall, front_position


def _invades(config: Config) -> bool:
    reacts = bool(getattr(config.model, "reactions", None))
    return reacts and len(config.grid.shape) == 1 and config.initial.kind not in FILLING


class Invasion(Observable):
    name = "invasion"
    averaged = "invasion_moments"
    history = ("invasion",)

    @classmethod
    def columns(cls, config: Config) -> Sequence[str]:
        return ("front_speed", "front_speed_error") if _invades(config) else ()

    def applies(self) -> bool:
        return _invades(self.config)

    def measure(self, samples: Samples) -> Record:
        fronts = front_position(samples.by_species, self.grid, self.config.output.front_threshold)
        t = np.broadcast_to(
            np.subtract(samples.times, self.config.time.start)[:, None], fronts.shape
        )
        return {self.name: fronts, "invasion_moments": np.stack([t, fronts, t * fronts], axis=1)}

    def fold(self, total: Record, state: Record) -> Record:
        """Moments of each realization's least-squares slope."""
        window, slopes = Sums(state).moments(), Moments.unpack(total)
        t, x, tx = window.mean
        slopes.add((tx - t * x) * window.count / np.where(window.m2[0] > 0, window.m2[0], np.nan))
        return slopes.pack()

    def datasets(self, measured: Measured) -> Iterator[Piece]:
        several = self.subject.equation.is_mixture
        for start, means in measured.history(self.name):
            yield Piece(
                "invasion_front",
                ("time", "species")[: 1 + several],
                means if several else means[:, 0],
                start,
            )

    def _invader(self, fronts: Array, speeds: Array) -> int | None:
        """The fastest species whose front gains ground in the window, clear of the wall."""
        gains = fronts[-1] - fronts[0] > 3 * self.grid.spacing[0]
        free = [not at_wall(farthest, self.grid) for farthest in fronts.max(axis=0)]
        running = gains & free & np.isfinite(speeds)
        return int(np.argmax(np.where(running, speeds, -np.inf))) if running.any() else None

    def summarise(self, measured: Measured) -> Summary:
        slopes = Moments.unpack(measured.total(self.name))
        if (s := self._invader(self.in_window(measured, self.name), slopes.mean)) is None:
            return {}
        error = float(np.sqrt(slopes.variance[s] / slopes.count)) if slopes.count > 1 else None
        return {
            "front_speed": float(slopes.mean[s]),
            "front_speed_error": error,
            "invader": self.subject.equation.names[s],
        }

    def readings(self, summary: Mapping[str, Any]) -> Iterator[Reading]:
        if "front_speed" in summary:
            whose = f" for {summary['invader']}" * self.subject.equation.is_mixture
            yield Reading(
                "front_speed",
                "front speed",
                summary["front_speed"],
                summary.get("front_speed_error"),
                remark=whose,
            )
