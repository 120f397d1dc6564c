"""What a figure is drawn from: the chosen series of the files, and the options."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dkrun.config import Config
from dkrun.config.tree import same_key
from dkrun.config.values import spelled
from dkrun.errors import InputError
from dkrun.models.building import build_equation
from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array
from dkrun.observables.state import power_scale
from dkrun.storage.masses import is_in_several_states, measured_equation
from dkrun.storage.result import Result, Series, swept_key
from dkrun.theory import exact, linear


@dataclass(frozen=True)
class Options:
    """The choices that `plot` hands on to every kind."""

    times: tuple[float, ...] = ()
    quantities: tuple[str, ...] = ()
    view: str = "slice"


@dataclass(eq=False)
class Run:
    """One framework at one point and branch of one file."""

    path: Path
    series: Series
    #: The one species of a mixture that the series shows.
    species: str | None = None

    @property
    def config(self) -> Config:
        return self.series.config

    @property
    def framework(self) -> str:
        return self.series.framework

    @property
    def noisy(self) -> bool:
        return self.framework != "deterministic"

    @property
    def dimension(self) -> int:
        return len(self.config.grid.shape)

    @functools.cached_property
    def equation(self) -> Equation:
        """The config's equation, with the masses of its start."""
        return build_equation(self.config)

    @functools.cached_property
    def measured(self) -> Equation:
        """The equation with the averaging window's masses, from which linear theory starts."""
        return measured_equation(self.series, self.equation)

    def measured_at(self, sample: int) -> Equation:
        """The equation with the masses at one sample."""
        return measured_equation(self.series, self.equation, sample)

    @property
    def has_one_noisy_state(self) -> bool:
        """Whether there is noise, and one uniform state's theory can hold for all realizations."""
        return self.noisy and not is_in_several_states(self.series, self.measured)

    @functools.cached_property
    def facts(self) -> dict[str, Any]:
        """What may tell this run from others, by dotted key. A key that has no effect is absent."""
        config = self.config
        facts = {
            key: value
            for key, value in _flatten("model", config.model.model_dump())
            if key in self.series.values or not any(same_key(key, k) for k in self.series.values)
        }
        facts |= {
            "N": config.N if self.noisy or config.formulas_use_N else None,
            **self.series.values,
        }
        facts |= {"grid.shape": config.grid.shape, "grid.length": config.grid.length}
        facts |= {"scheme": config.scheme, "species": self.species}
        if self.series.values:
            facts["branch"] = self.series.branch
        return {key: value for key, value in facts.items() if value is not None}

    @property
    def follows_barenblatt(self) -> bool:
        return self.config.initial.kind == "barenblatt" and self.series.branch == "fresh"

    @property
    def spreads(self) -> bool:
        """Whether this is a front moving out, so that averages over time make no sense."""
        localised = self.config.initial.kind in ("barenblatt", "gaussian")
        return localised and exact.is_nonlinear_diffusion(self.equation)

    def barenblatt(self, time: float) -> Array | None:
        """The exact profile, if the run started on it and its front is still inside the box."""
        if not self.follows_barenblatt:
            return None
        inside = (exact.barenblatt_front(self.equation, time) or 0) <= min(
            self.config.grid.length
        ) / 2
        return exact.barenblatt(self.equation, time) if inside else None

    def has(self, name: str) -> bool:
        return name in self.series

    @functools.cached_property
    def snapshot_times(self) -> Array:
        """The times of the snapshots that the first realization took before it stopped."""
        times = self.series["snapshot_time"]
        if self.has("first_passage_time"):  # It ran on to the first sample after its passage.
            samples = self.series["time"]
            since = samples[samples >= self.series.frame("first_passage_time", 0)]
            times = times[times <= since.min(initial=math.inf)]
        return times

    @functools.cached_property
    def wanders(self) -> bool:
        """Whether the run has or grows a pattern that could as well lie anywhere in the box."""
        strong = self.series.attrs.get("pattern_power", 0) > 0.2 * power_scale(self.measured)
        # A pattern can keep a population alive that has no uniform state at its masses.
        equation = self.measured if linear.applies(self.measured) else self.equation
        return linear.can_pattern(equation) and (strong or linear.fastest_growth(equation) > 0)

    @functools.cached_property
    def is_transient(self) -> bool:
        """Whether the density still changes across the averaging window, beyond its noise."""
        times, several = self.snapshot_times, self.has("ensemble_mean")
        opening = self.config.output.average_from or self.config.time.midpoint
        index = min(int(np.abs(times - opening).argmin()), max(len(times) - 2, 0))
        if index == 0 and len(times) < 3:
            return False
        name, grid = "ensemble_mean" if several else "density", self.equation.grid
        before, after = (
            self.series.frame(name, i) * grid.cell_volume for i in (index, len(times) - 1)
        )
        for axis, n in enumerate(grid.shape):  # Coarse bins have little shot noise.
            bins = range(0, n, math.ceil(n / 16))
            before, after = (np.add.reduceat(each, bins, axis) for each in (before, after))
        particles = (self.config.N or 1) * self.config.realizations if self.noisy else math.inf
        change = np.square(after - before).sum()
        shot_noise = max(before.sum(), after.sum()) / particles
        return bool(change > max(10 * shot_noise, 4e-4 * np.square(after).sum()))

    def snapshot(self, time: float | None = None) -> tuple[int, float]:
        """The index and time of the snapshot nearest to a time, or of the last one."""
        times = self.snapshot_times
        index = len(times) - 1 if time is None else int(np.abs(times - time).argmin())
        return index, float(times[index])

    def ensemble(self, index: int) -> tuple[Array, Array] | None:
        """The mean and variance over realizations at a snapshot, if they are known."""
        if not self.noisy:
            density = self.series.frame("density", index)
            return density, np.zeros_like(density)
        if not self.has("ensemble_variance"):
            return None
        mean, variance = (self.series.frame(f"ensemble_{x}", index) for x in ("mean", "variance"))
        return (mean, variance) if np.isfinite(variance).all() else None


def select(
    results: Sequence[Result],
    at: Sequence[tuple[str, float]],
    branch: str | None,
    frameworks: Sequence[str],
) -> list[Run]:
    """The runs that match. `at` may give a key several values, and spares files without it."""
    runs = [Run(result.path, series) for result in results for series in result.series]
    swept = list(dict.fromkeys(key for run in runs for key in run.series.values))
    wanted: dict[str, set[float | None]] = {}
    for name, value in at:
        try:
            key = swept_key(name, swept)
        except InputError as error:
            raise InputError(f"--at: {error}") from None
        present = sorted({run.series.values[key] for run in runs if key in run.series.values})
        nearest = min(present, key=lambda each: abs(each - value))
        if not math.isclose(nearest, value):
            shown = ", ".join(f"{each:.10g}" for each in present[:40])
            raise InputError(f"--at: no point has {key} = {value:.10g}; there are {shown}")
        wanted.setdefault(key, {None}).add(nearest)
    runs = [run for run in runs if all(run.series.values.get(key) in wanted[key] for key in wanted)]
    if branch is not None:
        branch = _present("--branch", branch, [run.series.branch for run in runs])
        runs = [run for run in runs if run.series.branch == branch]
    if frameworks:
        known = [run.framework for run in runs]
        names = [_present("--framework", name, known) for name in frameworks]
        runs = [run for run in runs if run.framework in names]
    return runs


def _present(option: str, name: str, present: Sequence[str]) -> str:
    if found := spelled(name, present):
        return found
    choices = ", ".join(dict.fromkeys(present))
    raise InputError(f"{option}: there is no {name!r} here; use one of {choices}")


def _flatten(prefix: str, mapping: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in mapping.items():
        if isinstance(value, Mapping):
            yield from _flatten(f"{prefix}.{key}", value)
        else:
            yield f"{prefix}.{key}", value
