"""Which quantities `converge` compares between a run and its refinement, and at what size."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from dkrun.analysis.batches import Batch
from dkrun.analysis.comparison import Comparison, Judge, bound_if_zero
from dkrun.analysis.fluctuations import fluctuations
from dkrun.config import Config
from dkrun.config.timeline import build_timeline
from dkrun.models.building import build_grid
from dkrun.models.cell_values import cell_means
from dkrun.numerics.buffers import Array
from dkrun.observables.base import Reading

#: Currents that differ by less than this share between realizations differ by rounding.
_ROUNDING = 1e-9
#: Without noise, a mean current may be 0 in the limit if it is below the first share of what flows
#: to and fro, and a refinement leaves less than the second share of it.
_OF_THE_SWING, _LEFT = 1e-3, 0.6
#: A flux is compared if it carries the mass through more than the first share of the box within
#: the window, and if noise makes up less than the second share of its mean square.
_LEAST_CARRIED, _MOST_NOISE = 1e-4, 0.1


@dataclass
class Changes:
    """What one refinement has changed."""

    #: All of these must be shown to have converged.
    strict: list[Comparison] = field(default_factory=list)
    #: These need far more realizations than means do, so only a clear fault counts.
    lenient: list[Comparison] = field(default_factory=list)
    #: Currents that cannot be told from 0, of which no share can be known.
    zeros: list[Comparison] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def compare(config: Config, judge: Judge, given: list[Batch], refined: list[Batch]) -> Changes:
    pair = _Pair(config, judge, given, refined)
    pair.compare_readings()
    pair.compare_profiles()
    if judge.framework != "deterministic":
        pair.changes.lenient += pair.fluctuations_of_observables()
    return pair.changes


class _Pair:
    """The batches of the given run and of the refined one."""

    def __init__(
        self, config: Config, judge: Judge, given: list[Batch], refined: list[Batch]
    ) -> None:
        self._config, self._judge, self._runs = config, judge, (given, refined)
        self._given, self._all = given, (*given, *refined)
        timeline = build_timeline(config)
        self._span = timeline.samples[-1] - timeline.samples[timeline.window]
        self.changes = Changes()

    @property
    def _judge_of_fluctuations(self) -> Judge:
        """At a sharp edge, or with noise that is held back, their order is at most the first."""
        refinement = self._judge.refinement
        if (refinement.order or 1) < 1:
            return self._judge
        return self._judge._replace(refinement=refinement._replace(order=None))

    def compare_readings(self) -> None:
        currents = {f"current_{name}": name for name in self._config.output.currents}
        for name, first in self._given[0].readings.items():
            if not all(name in batch.readings for batch in self._all):
                continue
            before, after = ([batch.readings[name] for batch in run] for run in self._runs)
            if first.is_fluctuation:
                if not self._is_rounding(name):
                    judge = self._judge_of_fluctuations
                    self.changes.lenient.append(_compared(judge, name, before, after))
            elif name in currents:
                self._compare_current(currents[name], before, after)
            elif any(reading.shown or reading.value for reading in (*before, *after)):
                self.changes.strict.append(_compared(self._judge, name, before, after))
            if any(reading.shown and reading.changes for reading in before):
                ends = ([each.at_the_end() for each in run] for run in (before, after))
                self.changes.strict.append(_compared(self._judge, f"final_{name}", *ends))

    def _is_rounding(self, variance: str) -> bool:
        """Whether a variance is so small that all realizations have the same mean."""
        mean = self._given[0].readings.get(variance.removesuffix("_variance"))
        size = (mean.size or 0.0) if mean else 0.0
        floor = (self._config.N or 1) * self._span * (_ROUNDING * size) ** 2
        return all(batch.readings[variance].value <= floor for batch in self._all)

    def _compare_current(self, name: str, given: list[Reading], refined: list[Reading]) -> None:
        """A current is set against itself, unless it may be 0, as it often is by symmetry."""
        key, before, after = f"current_{name}", _values(given), _values(refined)
        # Each batch's own size is its |mean|, which noise inflates.
        size = max(abs(float(before.mean())), min(each.size or 0.0 for each in given))
        found, reason = self._judge.numbers(key, before, after, size, 0), ""
        if found.verdict != "converged" and len(given) == 1 and self._tends_to_zero(name, found):
            cause = self._judge.refinement.what
            reason = (
                f"{key} tends to 0 as the {cause} is refined, so its value may be that error "
                "alone. If you expect a small current, refine further"
            )
        elif found.verdict != "converged" and (bound := bound_if_zero(before, after)):
            found = self._judge.numbers(key, before, after, bound, 0)
            if found.verdict != "not converged":
                reason = (
                    f"{key} is 0 within its noise. If you expect a current, it needs more "
                    "realizations or a longer window"
                )
        if not reason:
            self.changes.strict.append(found)
            return
        zero = replace(found, verdict="cannot be told from 0", more_realizations=None)
        self.changes.zeros.append(zero)
        self.changes.notes.append(f"{reason}. The verdict leaves it out")

    def _tends_to_zero(self, name: str, found: Comparison) -> bool:
        before, after = abs(found.value or 0.0), abs(found.refined or 0.0)
        if after > _LEFT * before:
            return False
        if self._judge.refinement.order and abs(found.error - 1) < self._judge.tolerance:
            return True
        transported = self._given[0].in_window.get(f"transported_{name}", np.zeros(1))
        return bool(before * self._span < _OF_THE_SWING * np.abs(np.diff(transported)).sum())

    def compare_profiles(self) -> None:
        for name in self._given[0].profiles:
            if not all(name in batch.profiles for batch in self._all):
                continue
            before, after = (self._on_given_cells(name, run) for run in self._runs)
            if not name.startswith("mean_flux"):
                self.changes.strict.append(self._judge.profiles(name, before, after))
            elif self._flows(name, before):
                self.changes.lenient.append(self._judge.profiles(name, before, after))
            else:
                self.changes.notes.append(f"{name} is too weak or too noisy to compare")

    def _on_given_cells(self, name: str, run: list[Batch]) -> Array:
        """With the axes (batch, component, x…). A density has one component."""
        grid, fields = build_grid(self._config), [batch.profiles[name] for batch in run]
        shape = -1, *fields[0].shape[-grid.dimension :]
        return np.array([[cell_means(c, grid) for c in each.reshape(shape)] for each in fields])

    def _flows(self, name: str, flux: Array) -> bool:
        """Whether the batches' mean flux is strong and clear enough to set a change against."""
        power = np.square(flux.mean(axis=0)).sum()
        noise = flux.var(axis=0, ddof=1).sum() / len(flux) if len(flux) > 1 else 0.0
        density = self._given[0].profiles.get(name.replace("flux", "density", 1), np.zeros(1))
        least = _LEAST_CARRIED * np.linalg.norm(density) * min(self._config.grid.length)
        return bool(np.sqrt(power) * self._span > least and noise < _MOST_NOISE * power)

    def fluctuations_of_observables(self) -> Iterator[Comparison]:
        if not all(batch.in_window for batch in self._all):
            return
        readings, judge = self._given[0].readings, self._judge_of_fluctuations
        for name in (f"observed_{name}" for name in self._config.output.observe):
            size = (readings[name].size or 0.0) if name in readings else 0.0
            both = (fluctuations([b.in_window[name] for b in run], size) for run in self._runs)
            for (what, before), (_, after) in zip(*both, strict=True):
                if scale := float(before.mean() or after.mean()):
                    yield judge.numbers(f"{what} of {name}", before, after, scale, 0)


def _values(readings: list[Reading]) -> Array:
    return np.array([reading.value for reading in readings])


def _compared(judge: Judge, name: str, given: list[Reading], refined: list[Reading]) -> Comparison:
    """One number of the summary, from its reading in each batch."""
    size = np.mean([abs(r.value) if r.size is None else r.size for r in given])
    return judge.numbers(name, _values(given), _values(refined), float(size), given[0].granularity)
