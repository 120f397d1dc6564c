"""The mean square displacement, summed over the axes, of the particles there from the start.

Where particles come and go, it is Σ|Δx|² over the survivors of all realizations, divided by their
number. It is NaN once none is left.
"""

import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dkrun.config import Config
from dkrun.errors import InputError
from dkrun.numerics.buffers import Array, Record
from dkrun.observables.base import Measured, Observable, Piece, Reading, Samples, Subject, Summary

if TYPE_CHECKING:
    from dkrun.solvers.base import Solver


def _sum_and_count(solver: "Solver") -> tuple[float, float]:
    squares = solver.square_displacements()
    return float(squares.sum()), float(squares.size)


class Displacement(Observable):
    name = "msd"

    def __init__(self, subject: Subject) -> None:
        super().__init__(subject)
        if subject.framework == "particles" and subject.equation.conserves_mass:
            self.history, self.probe = ("msd",), operator.methodcaller("mean_square_displacement")
        elif subject.framework == "particles":
            self.history, self.probe = ("msd_sum", "msd_count"), _sum_and_count

    @classmethod
    def columns(cls, config: Config) -> Sequence[str]:
        return ("msd",) if "msd" in config.output.measure else ()

    def applies(self) -> bool:
        return "msd" in self.config.output.measure

    def check(self) -> Iterator[str]:
        if self.history and "levy" in self.subject.equation.uses:
            raise InputError("output.measure: under model.levy the msd is infinite")
        if "particles" not in self.config.framework:
            yield "output.measure: only particles have an msd; a field can observe x**2"

    def measure(self, samples: Samples) -> Record:
        if not self.history:
            return {}
        rows = np.reshape(samples.probed[self.name], (-1, len(self.history))).T
        return dict(zip(self.history, rows, strict=True))

    def datasets(self, measured: Measured) -> Iterator[Piece]:
        if self.history:
            yield Piece("msd", ("time",), self._msd(measured))
        if "msd_count" in self.history:
            yield Piece("msd_count", ("time",), self.series(measured, "msd_count"))

    def summarise(self, measured: Measured) -> Summary:
        if not self.history:
            return {}
        history = self._msd(measured)[self.subject.timeline.window :]
        if np.isnan(history).any():
            return {}
        return {"msd": float(history.mean()), "final_msd": float(history[-1])}

    def warnings(self, measured: Measured) -> Iterator[str]:
        if self.history and (empty := np.flatnonzero(np.isnan(self._msd(measured)))).size:
            time = self.subject.timeline.samples[empty[0]]
            why = f"none is left at t = {time:.6g}" if empty[0] else "this run starts with none"
            yield (
                f"the msd follows the particles that have been there from the start, and {why}. "
                "From then on it is NaN, and it has no mean over the window"
            )

    def readings(self, summary: Mapping[str, Any]) -> Iterator[Reading]:
        if "msd" in summary:
            whose = "" if "msd" in self.history else " of the particles there from the start"
            reading = self.mean_reading(summary, "msd", "msd")
            yield reading._replace(remark=whose, changes=bool(reading.final))

    def _msd(self, measured: Measured) -> Array:
        if "msd" in self.history:
            return self.series(measured, "msd")
        sums, counts = (self.series(measured, row) for row in self.history)
        return np.asarray(sums / np.where(counts > 0, counts, np.nan))
