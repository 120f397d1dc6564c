"""The structure function s(k) = ⟨|ρ̂(k)|²⟩ on shells of modes, and its peak.

An ideal gas has s = mass/N.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dkrun.config import Config
from dkrun.models.amounts import written_formulas
from dkrun.numerics.buffers import Array, Record
from dkrun.numerics.moments import Moments
from dkrun.numerics.series import DRIFT_SHARE
from dkrun.numerics.shells import shells_of
from dkrun.observables.base import (
    Measured,
    Observable,
    Piece,
    Reading,
    Samples,
    Subject,
    Summary,
    mass_keys,
)
from dkrun.observables.defects import can_hold_defects
from dkrun.observables.errors import DEFECT_SHARE_OF_PEAK, mean_with_error, uniform_rates
from dkrun.observables.state import power_scale, subject_in_summary, subject_in_window
from dkrun.theory.fluctuations import (
    FAINTEST_PATTERN,
    chance_level,
    in_ring,
    pattern_wavenumber,
    uniform_level,
)
from dkrun.theory.linear import only_reacts_and_diffuses

#: Without noise, a peak below the first is a uniform state, and one below the second is rounding.
#: Both are for unit mass, and s(k) goes as the square of the mass.
UNIFORM_PEAK = 1e-8
ROUNDING_PEAK = 1e-26
#: A peak with a wavelength of its own is this many times s(k) of the box's longest wave,
_ABOVE_LONGEST = 10
#: changes by less than this share across the window, and belongs to a wave of this relative power.
_STEADY, _FAINTEST_WAVE = 0.3, 1e-5
#: It has grown by the first factor since the start, or kept the second if the start is a file.
_GROWN, _KEPT = 2.0, 0.9


class Structure(Observable):
    name = averaged = "structure"
    history = ("structure",)
    needs_positions = True

    @classmethod
    def columns(cls, config: Config) -> Sequence[str]:
        return "structure_peak", "structure_peak_error", "peak_k", "drifting"

    def applies(self) -> bool:
        return bool(self.grid.periodic_axes)

    def size(self) -> int:
        nyquist = math.hypot(*(0.5 / h for h in self.grid.periodic_part.spacing))
        return 2 * super().size() * min(self.grid.size, int(nyquist * max(self.grid.length)))

    def measure(self, samples: Samples) -> Record:
        return {"structure": np.array([shells_of(self.grid).average(p) for p in samples.powers])}

    def datasets(self, measured: Measured) -> Iterator[Piece]:
        yield Piece("k", ("k",), shells_of(self.grid).k)
        for start, means in measured.history("structure"):
            yield Piece("structure_history", ("time", "k"), means, start)
            yield Piece("structure_peak", ("time",), means.max(axis=1), start)
        if total := measured.total(self.name):
            yield Piece("structure_function", ("k",), Moments.unpack(total).mean)

    def summarise(self, measured: Measured) -> Summary:
        subject, shells = self.subject, shells_of(self.grid)
        history = self.in_window(measured, "structure")
        average, between = history.mean(axis=0), Moments.unpack(measured.total(self.name))
        shell = int(average.argmax())
        peak, rates = float(average[shell]), uniform_rates(self, measured)
        equation = subject_in_window(self, measured).equation
        floor, scale = chance_level(equation, subject.average)[shell], power_scale(equation)
        stands_out = peak > (floor if subject.noisy else UNIFORM_PEAK * scale)
        rate = 2 * shells.least(rates)[shell] if stands_out and rates is not None else 0.0
        summary = mean_with_error(
            "structure_peak",
            subject,
            history[:, shell],
            between[shell],
            rate,
            peak,
            defects=can_hold_defects(self, measured),
            defect_share=DEFECT_SHARE_OF_PEAK,
        )
        if summary["structure_peak_error"] is not None and not stands_out:
            summary["structure_peak_error"] = _error_of_maximum(between)
        drifting = bool(drift := summary.pop("structure_peak_drift"))
        steady = abs(drift) < _STEADY and peak > _FAINTEST_WAVE * scale
        selected = steady and peak > _ABOVE_LONGEST * average[0]
        if stands_out and selected and self._has_grown(measured, shell, peak, scale):
            summary["peak_is_selected"] = 1
        if not (subject.noisy or stands_out):
            drifting = _grows(history / scale)
        return summary | {
            "peak_k": float(shells.k[shell]),
            "peak_stands_out": int(stands_out),
            "drifting": int(drifting),
        }

    def _has_grown(self, measured: Measured, shell: int, peak: float, scale: float) -> bool:
        """Whether a shell has gained on the start, both in itself and against the mass squared.

        A file may hold a finished pattern, which need only last.
        """
        first, means = next(measured.history("structure"))
        start = means[0, shell] * max(1, scale / power_scale(self.subject.equation))
        gain = _KEPT if self.config.initial.kind == "file" else _GROWN
        return first == 0 and bool(peak > gain * start)

    def readings(self, summary: Mapping[str, Any]) -> Iterator[Reading]:
        if "structure_peak" in summary and summary.get("peak_stands_out", True):
            yield Reading(
                "structure_peak",
                "peak of s(k)",
                summary["structure_peak"],
                summary.get("structure_peak_error"),
                bool(summary["drifting"]),
                remark=f" at k = {summary['peak_k']:.4g}",
                shown=shows_pattern(self.subject, summary),
                is_mean=True,
            )

    def warnings(self, measured: Measured) -> Iterator[str]:
        scale = power_scale(subject_in_window(self, measured).equation)
        history = self.in_window(measured, "structure") / scale
        if not self.subject.noisy and _grows(history) and history.mean(axis=0).max() < UNIFORM_PEAK:
            yield "the density is still all but uniform, but a wave is growing. Raise time.end"


def shows_pattern(subject: Subject, summary: Mapping[str, Any]) -> bool:
    """Whether the model has made structure, beyond chance and beyond what the start had.

    A pulse that spreads, or the profile in an external potential, has a peak in s(k) too, and
    reactions raise a uniform state's s(k) above an ideal gas's. So without interactions that select
    a wave, only two things count. One is a steady peak at a wavelength that the run has selected,
    as Gray-Scott stripes have. The other is a clear departure from an even start and from the
    uniform state's noise.
    """
    if not summary.get("peak_stands_out", True):
        return False
    equation, initial = subject_in_summary(subject, summary).equation, subject.config.initial
    if peak_outside_ring(replace(subject, equation=equation), summary):
        return True
    power, mass = summary.get("pattern_power", math.inf), equation.mass
    selects = not only_reacts_and_diffuses(equation) and pattern_wavenumber(equation)
    if equation.nonlocal_ or selects:
        return subject.noisy or power > (initial.perturbation * mass) ** 2
    if equation.linear or not equation.homogeneous:
        return False
    settled = not any(summary.get(f"{key}_drift") for key in mass_keys(equation))
    if summary.get("peak_is_selected") and settled and not only_reacts_and_diffuses(equation):
        return True
    if not (starts_even(subject.config) and power > FAINTEST_PATTERN * mass**2):
        return False
    wavenumber = summary.get("pattern_k")
    level = uniform_level(equation, wavenumber, subject.average) if wavenumber else None
    return level is None or bool(power > level.power)


def peak_outside_ring(subject: Subject, summary: Mapping[str, Any]) -> bool:
    """Whether the run has made a clear pattern that the ring of `pattern_power` misses.

    The peak's shell must alone hold twice the ring's power, and more than a uniform state's noise.
    The subject should have the measured masses.
    """
    if not {"pattern_k", "peak_k"} <= summary.keys():
        return False
    equation, wavenumber = subject.equation, summary["peak_k"]
    made = summary.get("peak_is_selected") or (equation.homogeneous and starts_even(subject.config))
    if not made or in_ring(np.array(wavenumber), summary["pattern_k"]):
        return False
    shells, shot_noise = shells_of(equation.grid), equation.mass / (subject.N or math.inf)
    modes = shells.modes[np.abs(shells.k - wavenumber).argmin()]
    power = modes * (summary["structure_peak"] - shot_noise)
    if power <= max(2 * summary["pattern_power"], FAINTEST_PATTERN * power_scale(equation)):
        return False
    level = uniform_level(equation, wavenumber, subject.average)
    return bool(power > level.power if level else summary.get("peak_is_selected"))


def starts_even(config: Config) -> bool:
    """Whether the start is the same everywhere, but for noise."""
    if config.initial.kind == "formula":
        return not any(term.variables for term in written_formulas(config).values())
    return config.initial.kind == "uniform"


def _error_of_maximum(between: Moments) -> float:
    """The highest of many shells that are about level scatters less than any one of them."""
    errors = np.sqrt(between.variance / between.count)
    trials = np.random.default_rng(0).normal(between.mean, errors, (200, len(errors)))
    return float(trials.max(axis=1).std())


def _grows(history: Array) -> bool:
    """Whether any shell ends the window growing: an instability can hide below a decaying peak."""
    if len(history) < 2:
        return False
    before, last = history[-2:]
    rise = (last - before) * (len(history) - 1)
    return bool(np.any((last > ROUNDING_PEAK) & (rise > DRIFT_SHARE * last)))
