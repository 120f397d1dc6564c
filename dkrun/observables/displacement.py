"""The mean square displacement, summed over the axes, of the particles there from the start.

Where particles come and go, it is Σ|Δx|² over the survivors of all realizations, divided by their
number. It is NaN once none is left. In a mixture, each of them also counts for the species that it
is at the time of the sample, with its whole displacement since the start.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dkrun.config import Config
from dkrun.errors import InputError
from dkrun.models.building import build_equation
from dkrun.numerics.buffers import Array, Record
from dkrun.numerics.moments import Moments
from dkrun.observables.base import Measured, Observable, Piece, Reading, Samples, Subject, Summary
from dkrun.observables.columns import check_species_columns, species_column

if TYPE_CHECKING:
    from dkrun.solvers.base import Solver

#: Rows with a column for each species: Σ|Δx|², and the number of particles in that sum.
_SUMS, _COUNTS = "species_msd_sum", "species_msd_count"


def msd_columns(names: Sequence[str]) -> dict[str, str]:
    """The name of each species' msd in a summary."""
    return {name: species_column("msd", name, names) for name in names}


def _probe(solver: "Solver") -> Record:
    by_species = solver.square_displacements_by_species()
    squares = np.concatenate(by_species)
    return {
        "msd_sum": np.array(squares.sum()),
        "msd_count": np.array(squares.size, float),
        _SUMS: np.array([each.sum() for each in by_species]),
        _COUNTS: np.array([each.size for each in by_species], float),
    }


def _ratio(sums: Array, counts: Array) -> Array:
    return np.asarray(sums / np.where(counts > 0, counts, np.nan))


class Displacement(Observable):
    name = "msd"
    averaged, keeps_last = "species_msd", True

    def __init__(self, subject: Subject) -> None:
        super().__init__(subject)
        equation, self._columns = subject.equation, {}
        if subject.framework != "particles":
            return
        self.probe = _probe
        self.history = ("msd",) if equation.conserves_mass else ("msd_sum", "msd_count")
        if equation.is_mixture:
            self.history += (_SUMS, _COUNTS)
            self._columns = msd_columns(equation.names)

    @classmethod
    def columns(cls, config: Config) -> Sequence[str]:
        if "msd" not in config.output.measure:
            return ()
        equation = build_equation(config)
        columns = msd_columns(equation.names).values() if equation.is_mixture else ()
        endings = ("", "_error") if equation.conserves_mass else ("",)
        return ["msd", *(column + end for column in columns for end in endings)]

    def applies(self) -> bool:
        return "msd" in self.config.output.measure

    def size(self) -> int:
        return super().size() + 2 * len(self._columns) * len(self.subject.timeline.samples)

    def check(self) -> Iterator[str]:
        if self.history and "levy" in self.subject.equation.uses:
            raise InputError("output.measure: under model.levy the msd is infinite")
        if "particles" not in self.config.framework:
            yield "output.measure: only particles have an msd; a field can observe x**2"
        yield from check_species_columns("msd", self._columns)

    def measure(self, samples: Samples) -> Record:
        if not self.history:
            return {}
        probed = samples.probed[self.name]
        rows = {row: np.array([each[row] for each in probed]) for row in probed[0]}
        return rows | {
            "msd": _ratio(rows["msd_sum"], rows["msd_count"]),
            "species_msd": _ratio(rows[_SUMS], rows[_COUNTS]),
        }

    def accumulate(self, state: Record, rows: Record) -> Record:
        return super().accumulate(state, rows) if self._has_errors else state

    @property
    def _has_errors(self) -> bool:
        """Only with fixed numbers is a species' msd a plain mean over the realizations."""
        return bool(self._columns) and self.subject.equation.conserves_mass

    def datasets(self, measured: Measured) -> Iterator[Piece]:
        if self.history:
            yield Piece("msd", ("time",), self._msd(measured))
        if "msd_count" in self.history:
            yield Piece("msd_count", ("time",), self.series(measured, "msd_count"))
        blocks = zip(measured.history(_SUMS), measured.history(_COUNTS), strict=True)
        for (start, sums), (_, counts) in blocks:
            yield Piece("species_msd", ("time", "species"), _ratio(sums, counts), start)
            if "msd_count" in self.history:
                yield Piece(_COUNTS, ("time", "species"), counts, start)

    def summarise(self, measured: Measured) -> Summary:
        if not self.history:
            return {}
        history = self._msd(measured)[self.subject.timeline.window :]
        if np.isnan(history).any():
            return {}
        summary: Summary = {"msd": float(history.mean()), "final_msd": float(history[-1])}
        by_species = _ratio(*(self._species_window(measured, row) for row in (_SUMS, _COUNTS)))
        between = Moments.unpack(measured.total(self.name))
        for s, column in enumerate(self._columns.values()):
            if np.isnan(history := by_species[:, s]).any():
                continue
            summary[column] = float(history.mean())
            summary |= self.final_value(measured, column, history, s)
            if between.count > 1:
                summary[f"{column}_error"] = float(np.sqrt(between.variance[s] / between.count))
        return summary

    def warnings(self, measured: Measured) -> Iterator[str]:
        if self.history and (empty := np.flatnonzero(np.isnan(self._msd(measured)))).size:
            time = self.subject.timeline.samples[empty[0]]
            why = f"none is left at t = {time:.6g}" if empty[0] else "this run starts with none"
            yield (
                f"the msd follows the particles that have been there from the start, and {why}. "
                "From then on it is NaN, and it has no mean over the window"
            )
        elif self._columns:
            yield from self._species_warnings(measured)

    def _species_warnings(self, measured: Measured) -> Iterator[str]:
        counts, timeline = self._species_window(measured, _COUNTS), self.subject.timeline
        if np.isnan(counts).any():
            yield (
                "this run began with a release that measured no msd for each species. "
                "species_msd is NaN at the samples that it took, and has no mean over the window"
            )
        for name, column in zip(self._columns, counts.T, strict=True):
            if (empty := np.flatnonzero(column == 0)).size:
                time = timeline.samples[timeline.window + empty[0]]
                yield (
                    f"at t = {time:.6g}, {name} has no particle that has been there from the "
                    "start. So its species_msd is NaN, and has no mean over the window"
                )

    def readings(self, summary: Mapping[str, Any]) -> Iterator[Reading]:
        labels = {column: f"msd of {name}" for name, column in self._columns.items()}
        for column, label in ({"msd": "msd"} | labels).items():
            if column in summary:
                remarked = column == "msd" and "msd_count" in self.history
                whose = " of the particles there from the start" * remarked
                reading = self.mean_reading(summary, column, label)
                yield reading._replace(remark=whose, changes=bool(reading.final))

    def _msd(self, measured: Measured) -> Array:
        if "msd" in self.history:
            return self.series(measured, "msd")
        return _ratio(self.series(measured, "msd_sum"), self.series(measured, "msd_count"))

    def _species_window(self, measured: Measured, row: str) -> Array:
        """A row in the window, as (sample, species). It is NaN where an earlier release ran."""
        count = len(self.series(measured, self.history[0]))
        values = np.full((count, len(self._columns)), np.nan)
        for start, means in measured.history(row):
            values[start : start + len(means)] = means
        return values[self.subject.timeline.window :]
