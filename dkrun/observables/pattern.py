"""The pattern power: Σ(|ρ̂(k)|² − mass/N) over the ring of modes around a wavenumber k*.

Over mass², it is the density's relative variance in this ring, whichever way a crystal lies.
Where linear theory has no k*, the ring of every shell is measured, and one is chosen at the end.
"""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dkrun.config import Config
from dkrun.numerics.buffers import Array, Record
from dkrun.numerics.moments import Moments
from dkrun.numerics.shells import shells_of
from dkrun.observables.base import Measured, Observable, Piece, Reading, Samples, Subject, Summary
from dkrun.observables.defects import can_hold_defects
from dkrun.observables.errors import mean_with_error, uniform_rates
from dkrun.observables.state import power_scale, subject_in_summary, subject_in_window
from dkrun.observables.structure import (
    ROUNDING_PEAK,
    UNIFORM_PEAK,
    Structure,
    peak_outside_ring,
    shows_pattern,
)
from dkrun.theory.fluctuations import RING, chance_level, in_ring, pattern_wavenumber


def chosen_wavenumber(subject: Subject, structure: Array) -> float:
    """k* for a window's mean s(k), given a subject with that window's masses.

    Without one from theory, it is the shell with the most excess power among those that chance
    cannot explain, and else the first: picking the highest of noisy shells would bias the power.
    """
    if wavenumber := pattern_wavenumber(subject.equation):
        return wavenumber
    shells = shells_of(subject.equation.grid)
    clear = structure > chance_level(subject.equation, subject.average)
    return float(shells.k[np.argmax(clear * shells.modes * (structure - _shot_noise(subject)))])


def power_from_shells(subject: Subject, structure: Array, wavenumber: float) -> float:
    """The power in the ring around a wavenumber, from s(k) alone. In 1D that is exact."""
    grid = subject.equation.grid.periodic_part
    shells = shells_of(grid)
    inside = shells.average(in_ring(grid.wavenumbers(), wavenumber)) * shells.modes
    return float(inside @ (structure - _shot_noise(subject)))


def _shot_noise(subject: Subject) -> float:
    return subject.equation.mass / subject.N if subject.N else 0.0


class Pattern(Observable):
    name = averaged = "pattern"
    history = ("pattern",)
    needs_positions = keeps_last = True

    @classmethod
    def columns(cls, config: Config) -> Sequence[str]:
        return "pattern_power", "pattern_power_error"

    def applies(self) -> bool:
        return bool(self.grid.periodic_axes)

    @functools.cached_property
    def _candidates(self) -> Array:
        known = pattern_wavenumber(self.subject.equation)
        return np.array([known]) if known else shells_of(self.grid).k

    @functools.cached_property
    def _rings(self) -> tuple[Array, Array, Array]:
        """The modes of any ring by falling |k|, their weights, and each ring's two ends."""
        k, candidates = self.grid.periodic_part.wavenumbers().ravel(), self._candidates
        modes = np.flatnonzero((k >= RING[0] * candidates[0]) & (k <= RING[1] * candidates[-1]))
        modes = modes[np.argsort(-k[modes], kind="stable")]
        ends = np.searchsorted(-k[modes], -np.outer(RING[::-1], candidates))
        return modes, self.grid.periodic_part.mode_weights().ravel()[modes], ends

    def measure(self, samples: Samples) -> Record:
        modes, weights, (begin, end) = self._rings
        excess = np.array([power.take(modes) for power in samples.powers])
        masses = (
            self.subject.equation.mass
            if self.subject.equation.conserves_mass
            else np.sqrt([[p.flat[0]] for p in samples.powers])
        )
        excess -= masses * (1 / self.subject.N if self.subject.N else 0.0)
        # From the weak end of the spectrum, the running sum loses no digits.
        sums = np.zeros((len(excess), len(modes) + 1))
        np.cumsum(excess * weights, axis=1, out=sums[:, 1:])
        return {"pattern": sums[:, end] - sums[:, begin]}

    def datasets(self, measured: Measured) -> Iterator[Piece]:
        ring = self._chosen(measured)
        for start, means in measured.history("pattern"):
            yield Piece("pattern_power", ("time",), means[:, ring], start)

    def summarise(self, measured: Measured) -> Summary:
        history, subject = self.in_window(measured, "pattern"), self.subject
        if len(history) and np.isnan(history[0]).any():  # The end of a run of format 1.
            history = history[1:]
        if len(history) < max(len(subject.average.times) - 1, 1) or np.isnan(history).any():
            return {}
        ring = self._chosen(measured)
        wavenumber, rates = float(self._candidates[ring]), uniform_rates(self, measured)
        modes = in_ring(self.grid.periodic_part.wavenumbers(), wavenumber)
        rate = 0.0 if rates is None else 2 * float(rates[modes].min())
        between = Moments.unpack(measured.total(self.name))[ring]
        size = _size(subject_in_window(self, measured), float(history[:, ring].mean()), wavenumber)
        summary = mean_with_error(
            "pattern_power",
            subject,
            history[:, ring],
            between,
            rate,
            size,
            defects=can_hold_defects(self, measured),
        )
        final = self.final_value(measured, "pattern_power", history[:, ring], ring)
        return summary | final | {"pattern_k": wavenumber}

    def readings(self, summary: Mapping[str, Any]) -> Iterator[Reading]:
        if (power := summary.get("pattern_power")) is None:
            return
        subject = subject_in_summary(self.subject, summary)
        uniform = abs(power) < ROUNDING_PEAK * power_scale(subject.equation) * self.grid.size
        yield self.mean_reading(summary, "pattern_power", "pattern power")._replace(
            value=0.0 if uniform else power,
            size=_size(subject, power, summary["pattern_k"]),
            shown=shows_pattern(self.subject, summary) and not peak_outside_ring(subject, summary),
        )

    def warnings(self, measured: Measured) -> Iterator[str]:
        if np.isfinite(measured.stop_times()).any():  # Then there are no means over the window.
            return
        subject = subject_in_window(self, measured)
        summary = self.summarise(measured) | Structure(self.subject).summarise(measured)
        if peak_outside_ring(subject, summary):
            structure = self.in_window(measured, "structure").mean(axis=0)
            power = power_from_shells(subject, structure, summary["peak_k"])
            yield (
                f"pattern_power misses the pattern: it measures the ring around k = "
                f"{summary['pattern_k']:.3g}, but s(k) peaks at k = {summary['peak_k']:.3g}. "
                f"The ring around that peak has a power of {power:.4g}. Use structure_peak instead"
            )

    def _chosen(self, measured: Measured) -> int:
        if len(self._candidates) == 1:
            return 0
        structure = self.in_window(measured, "structure")
        if not len(structure):
            structure = self.series(measured, "structure")
        subject = subject_in_window(self, measured)
        wavenumber = chosen_wavenumber(subject, np.nanmean(structure, axis=0))
        return int(np.abs(self._candidates - wavenumber).argmin())


def _size(subject: Subject, power: float, wavenumber: float) -> float:
    """The ring's power with its shot noise; without noise, no less than a flat state's."""
    grid, flat = subject.equation.grid.periodic_part, UNIFORM_PEAK * power_scale(subject.equation)
    modes = grid.mode_weights()[in_ring(grid.wavenumbers(), wavenumber)].sum()
    return float(max(power + modes * _shot_noise(subject), 100 * flat))
