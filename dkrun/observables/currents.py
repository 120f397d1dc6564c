"""The user's currents. Solvers count what each has transported since the start.

A current's mean is what the window transported, over the window's length. Its variance is N times
the variance of that amount over the realizations, again over the window's length.
"""

import functools
import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dkrun.config import Config
from dkrun.errors import Diverged
from dkrun.formula.term import Term
from dkrun.models.cell_values import on_cells, require_finite, resolved_share
from dkrun.models.currents import Current, build_counted, finest_cells
from dkrun.numerics.buffers import Array, Record
from dkrun.numerics.grid import AXES, IRRATIONALS, Grid
from dkrun.numerics.moments import Moments
from dkrun.numerics.series import drift
from dkrun.observables.base import Measured, Observable, Piece, Reading, Samples, Subject, Summary
from dkrun.observables.defects import can_hold_defects
from dkrun.observables.errors import mean_with_error, slowest_rate

#: Transport below the first share of the whole mass carried through the box is rounding, and below
#: the second it is too little for its changes to matter.
_ROUNDING, _NEGLIGIBLE = 1e-12, 1e-7
#: A window of broken periods is warned of if that may change a mean by this share.
_OF_THE_MEAN = 0.01
#: A vector is thinner than a cell if its means on the cells keep less of its square than this.
_RESOLVED = 0.6
#: The share of a current's variance that a field may miss without a warning.
_MOST_MISSED = 0.05


class Currents(Observable):
    name = "currents"
    probe = staticmethod(operator.methodcaller("transported"))

    def __init__(self, subject: Subject) -> None:
        super().__init__(subject)
        self.history = self.each = tuple(
            f"transported_{name}" for name in sorted(self.config.output.currents)
        )

    @classmethod
    def columns(cls, config: Config) -> Sequence[str]:
        endings = "", "_error", "_variance", "_variance_error"
        return [f"current_{name}{end}" for name in config.output.currents for end in endings]

    def applies(self) -> bool:
        return bool(self.each)

    @functools.cached_property
    def _currents(self) -> tuple[Current, ...]:
        return build_counted(self.config, self.subject.equation).currents

    def check(self) -> Iterator[str]:
        for current in self._currents:
            key = f"output.currents.{current.name}"
            for f in current.along.values():
                require_finite(key, f, self.grid, t=self.config.time.start)
            if self._is_at_closed_wall(current):
                yield f"{key} is always 0, as its plane is a reflecting wall"
            elif not (current.along or current.across):
                yield f"{key} is always 0, as its vector is"
            elif self._is_thin(current, finest_cells(self.grid)):
                yield (
                    f"{key}: its vector is thinner than a cell, or 0 everywhere, so the current "
                    "and its variance are unreliable. Widen it, raise grid.shape, or use across"
                )
            elif self.subject.framework == "dk" and self.subject.realizations > 1:
                yield from self._check_variance(key, current)
        yield from check_window(self.subject, "output.currents")

    def _is_thin(self, current: Current, grid: Grid) -> bool:
        fixed = [f for f in current.along.values() if f.variables and "t" not in f.variables]
        return any(resolved_share(f, grid) < _RESOLVED for f in fixed)

    def _check_variance(self, key: str, current: Current) -> Iterator[str]:
        """A field knows only the cells, and so has too few crossings of a plane at short times.

        For an ideal gas, N·Var/ρ of what crosses in a time T is 2√(DT/π) at first. It ends at L/2
        between reflecting walls, and otherwise goes on as 2DT/L. A field misses h²/(8√(πDT)) of
        that, and another 2φ(1 − φ)·h if the plane lies at the share φ of a cell.
        """
        equation, grid = self.subject.equation, self.grid
        if current.across:
            axis, distance = current.across
            share = round(distance / grid.spacing[axis], 10) % 1
        elif self._is_thin(current, grid):
            axis, share = min(current.along), 0.5
        else:
            return
        D = max(equation.species[s].uniform_response[0] for s in current.species)
        if not (spread := D * float(np.ptp(self.subject.average.times))) > 0:
            return
        h, L = grid.spacing[axis], grid.length[axis]
        passes = all(wall.kind != "reflecting" for wall in equation.walls[axis])
        whole = max(min(2 * math.sqrt(spread / math.pi), L / 2), passes * 2 * spread / L)
        missed = h**2 / (8 * math.sqrt(math.pi * spread)) + 2 * share * (1 - share) * h
        if missed > _MOST_MISSED * whole:
            remedy = "a grid.shape whose cells end at the plane" if current.across else "a wider f"
            yield (
                f"{key}: the cells are too wide along {AXES[axis]} for its variance, which a field "
                f"gets too small. Its mean is right. Use a longer window, a finer grid, or {remedy}"
            )

    def _is_at_closed_wall(self, current: Current) -> bool:
        if not current.across:
            return False
        axis, distance = current.across
        walls = zip((0, self.grid.length[axis]), self.subject.equation.walls[axis], strict=True)
        return any(distance == place and wall.kind == "reflecting" for place, wall in walls)

    def measure(self, samples: Samples) -> Record:
        rows = np.array(samples.probed[self.name])
        is_sound = np.isfinite(samples.density.reshape(len(rows), -1)).all(axis=1, keepdims=True)
        if (undefined := np.argwhere(is_sound & ~np.isfinite(rows))).size:
            sample, index = undefined[0]
            raise Diverged(
                f"the current {self._currents[index].name} is not finite at "
                f"t = {samples.times[sample]:.6g}; its vector must be finite in the whole box"
            )
        return dict(zip(self.each, rows.T, strict=True))

    def datasets(self, measured: Measured) -> Iterator[Piece]:
        return self.datasets_of_each(measured)

    def summarise(self, measured: Measured) -> Summary:
        subject, times = self.subject, self.subject.average.times
        if len(times) < 2:
            return {}
        rate = 0.0
        # A time series overstates the error, as successive moves across a plane undo each other.
        # So it is used only where there is no scatter between realizations to take instead.
        if subject.realizations == 1 and self.config.output.spacing == "linear":
            turning = (each.turning_rate for each in subject.equation.species if each.speed)
            rate = min([slowest_rate(self, measured), *turning])
        defects, span = can_hold_defects(self, measured), float(np.ptp(times))
        summary: Summary = {}
        for current, row in zip(self._currents, self.each, strict=True):
            key, first = f"current_{current.name}", subject.timeline.window
            means = np.array([each[-1] - each[first] for each in measured.rows_of_each(row)]) / span
            between = Moments(len(means), means.mean(), np.square(means - means.mean()).sum())
            rates = np.diff(self.in_window(measured, row)) / np.diff(times)
            whole = self._whole_transport(current, measured) / span
            size = max(abs(float(between.mean)), _NEGLIGIBLE * whole)
            summary |= mean_with_error(key, subject, rates, between, rate, size, defects=defects)
            summary[key] = float(between.mean) if abs(between.mean) > _ROUNDING * whole else 0.0
            summary[f"{key}_size"] = size
            if self._forcing(current):  # Such a current swings to and fro even once it has settled.
                summary[f"{key}_drift"] = drift(rates, size, noisy=True)
            if len(means) > 1:
                variance, error = _variance_with_error(means)
                summary[f"{key}_variance"] = (subject.N or 0) * span * variance
                summary[f"{key}_variance_error"] = (subject.N or 0) * span * error
        return summary

    def _whole_transport(self, current: Current, measured: Measured) -> float:
        """About what the current counts if all the mass passes through the box once."""
        mass = float(np.abs(self.in_window(measured, "mass")).max())
        lengths = (
            self.grid.length[axis] * np.abs(on_cells(f, self.grid, t=self.config.time.end)).max()
            for axis, f in current.along.items()
        )
        return mass * float(np.nan_to_num(max(lengths, default=1.0)))

    def _forcing(self, current: Current) -> list[Term]:
        """The terms of the model and of the current that depend on t."""
        own = [f for f in current.along.values() if "t" in f.variables]
        return [term for _, term in self.subject.equation.changing_terms] + own

    def warnings(self, measured: Measured) -> Iterator[str]:
        subject, times = self.subject, self.subject.average.times
        if len(times) < 3 or np.isfinite(measured.stop_times()).any():
            return
        if not any(map(self._forcing, self._currents)):
            return
        summary = self.summarise(measured)
        for current, row in zip(self._currents, self.each, strict=True):
            key, history = f"current_{current.name}", self.in_window(measured, row)
            swing = np.ptp(history - np.polynomial.Polynomial.fit(times, history, 1)(times))
            doubt, error = swing / np.ptp(times), summary[f"{key}_error"] or 0.0
            if doubt > max(_OF_THE_MEAN * summary[f"{key}_size"], 3 * error):
                effect = f"the mean current {current.name} may differ by up to {doubt:.2g}"
                yield from check_periods(subject, self._forcing(current), effect)

    def readings(self, summary: Mapping[str, Any]) -> Iterator[Reading]:
        for name in self.config.output.currents:
            if (key := f"current_{name}") in summary:
                reading = self.mean_reading(summary, key, f"current {name}")
                yield reading._replace(size=summary[f"{key}_size"])
            if (key := f"current_{name}_variance") in summary:
                label, error = f"N·variance/t of {name}", summary[f"{key}_error"]
                yield Reading(key, label, summary[key], error, is_fluctuation=True)


def check_window(subject: Subject, key: str) -> Iterator[str]:
    if len(subject.average.times) < 2:
        yield (
            f"{key}: the averaging window holds only the last sample, so there is no mean. Lower "
            "output.average_from, or raise output.samples"
        )


def check_periods(subject: Subject, terms: Sequence[Term], effect: str) -> Iterator[str]:
    """Warn unless the terms of t would do the same in the next window as they did in this one."""
    times, grid = subject.average.times, subject.equation.grid
    moments = times[0] + np.ptp(times) * (np.arange(1, 65) * IRRATIONALS[0] % 1)[:, None]
    others = {**subject.equation.uniform, **grid.scattered(16)}
    for term in terms:
        now, later = (term(**others, t=moments + shift) for shift in (0, np.ptp(times)))
        if np.abs(later - now).mean() > 0.01 * np.abs(now - now.mean(axis=0)).mean() + 1e-300:
            yield (
                f"the terms of t do not repeat after the averaging window, which runs from the "
                f"sample at t = {times[0]:g} to {times[-1]:g}. If they are periodic, {effect} from "
                "its mean over a period. Choose time.end, output.average_from and output.samples "
                "so that the window holds whole periods"
            )
            return


def _variance_with_error(values: Array) -> tuple[float, float]:
    """The error allows for heavy tails, but is never less than that of Gaussian values."""
    n, variance = len(values), float(values.var(ddof=1))
    excess = max(float(np.mean((values - values.mean()) ** 4)) - 3 * variance**2, 0.0)
    return variance, math.sqrt(2 * variance**2 / (n - 1) + excess / n)
