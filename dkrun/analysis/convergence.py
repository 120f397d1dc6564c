"""`converge`: repeat a run with a shorter step and with smaller cells, and see what moves.

A noisy framework runs as several batches with seeds of their own, so that every number has a
standard error from their scatter, whatever it is a function of.
"""

import contextlib
import dataclasses
import logging
import math
import secrets
import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dkrun import terminal
from dkrun.analysis.comparison import Comparison, Judge, Refinement
from dkrun.analysis.fluctuations import fluctuations
from dkrun.checks.particle_grid import grid_uses
from dkrun.checks.step import SHORTENED
from dkrun.config import Config, Framework, load_config
from dkrun.config.loading import Source, locating
from dkrun.config.timeline import build_timeline
from dkrun.errors import InputError, RunError, Stopped
from dkrun.models.building import build_equation, build_grid
from dkrun.models.cell_values import cell_means
from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array
from dkrun.numerics.streams import derive_seed
from dkrun.observables.base import Reading
from dkrun.observables.passage import CONDITIONAL_TIME, DIED_OUT, MEAN_TIME, SAMPLING_ERROR, Passage
from dkrun.observables.registry import observables_for
from dkrun.observables.survival import has_gone_flat
from dkrun.runner.api import simulate, sweep
from dkrun.runner.planning.plan import Plan
from dkrun.runner.planning.review import condense, review_plan
from dkrun.solvers.choice import choose
from dkrun.starts.profiles import initial_state
from dkrun.storage.result import Series

FEWEST_BATCHES, MOST_BATCHES = 8, 32
#: What each refinement divides.
_DIVIDED = {
    "step": "step",
    "grid": "cells",
    "headings": "angle between headings",
    "samples": "spacing of the samples",
}

log = logging.getLogger("dkrun")


@dataclass
class Convergence:
    """What `converge` found. Each piece of `advice` is a reason why it has not `converged`."""

    tolerance: float
    comparisons: list[Comparison] = field(default_factory=list)
    #: What was left out, and why.
    notes: list[str] = field(default_factory=list)
    advice: list[str] = field(default_factory=list)

    @property
    def converged(self) -> bool:
        return not self.advice

    def to_dict(self) -> dict[str, Any]:
        return {"converged": self.converged, **dataclasses.asdict(self)}


class _Batch(NamedTuple):
    readings: dict[str, Reading]
    profiles: dict[str, Array]
    warnings: list[str]
    can_hold_defects: bool
    #: With noise, each `observed_NAME` in the window, unless a realization stopped before its end.
    observed: dict[str, Array]
    #: The error that the spacing of the samples leaves in a passage time, if there is one.
    sampling_error: float | None


def converge(
    config: Source, tolerance: float = 0.02, *, workers: int | None = None, quiet: bool = False
) -> Convergence:
    """Find whether a run's numbers are within a relative `tolerance` of their limits.

    Each framework is repeated with half the step, and with half the cell where the grid matters.
    A first-passage time is also taken from four times the samples.
    No file is kept. Raises as `simulate` does if the run itself cannot be done.
    """
    if not 0 < tolerance < 1:
        raise InputError(f"--tolerance is a share between 0 and 1, such as 0.02, not {tolerance}")
    single, report = load_config(config).single_run(), Convergence(tolerance)
    if single.seed is None:
        single = single.updated({"seed": secrets.randbits(48)})
        report.notes.append(f"no seed was given; drew seed: {single.seed}")
    with locating(config), tempfile.TemporaryDirectory(prefix="dkrun-converge-") as folder:
        said = condense(review_plan(Plan(single)))
        for warning in said:
            log.warning("%s", warning)
        for framework in single.framework:
            alone = single.updated({"framework": framework})
            _Study(alone, framework, Path(folder), workers, quiet, report).carry_out(said)
    return report


@dataclass
class _Study:
    """One framework's runs."""

    config: Config
    framework: Framework
    folder: Path
    workers: int | None
    quiet: bool
    report: Convergence
    #: Whether the survival curve has gone flat, once the given run has shown it.
    flat: bool | None = None

    def carry_out(self, said: list[str]) -> None:
        given = self._run({}, 1, "as given")
        for warning in given[0].warnings:
            if not any(warning in line for line in said):
                log.warning("%s: %s", self.framework, warning)
        if any(SHORTENED in batch.warnings for batch in given):
            self.report.advice.append(
                f"{self.framework}: the run does not keep to time.dt, so halving that would show "
                "nothing. Use a shorter one, or dt: auto"
            )
            return
        if any(batch.can_hold_defects for batch in given):
            self._note(
                "the pattern can hold defects. The changes and their errors are those of the "
                "patterns that formed, and leave out defects too rare to have occurred"
            )
        if self._observed and not all(batch.observed for batch in given):
            self._note("some realizations stop early, so no fluctuations are compared")
        if self.flat:
            self._note("the survival curve has gone flat, so there is no mean time to compare")
        compared = False
        resolved = not any(map(_doubts_the_grid, given[0].warnings))
        refinements = list(self._refinements(resolved=resolved))
        if any(batch.sampling_error is not None for batch in given):
            self.report.advice += self._coarse_samples(given)
            refinements.append((Refinement("samples", 4, None), self._more_samples(4)))
        for refinement, changes in refinements:
            what, factor, _ = refinement
            title = f"with the {_DIVIDED[what]} divided by {factor}"
            try:
                refined = self._run(changes, factor if what == "grid" else 1, title)
            except (InputError, RunError) as error:
                cause = str(error).splitlines()[0]
                self.report.advice.append(f"{self.framework}: the run {title} failed: {cause}")
                continue
            judge = Judge(self.framework, refinement, self.report.tolerance)
            found = list(self._compare(judge, given, refined))
            spreads = list(self._compare_fluctuations(judge, given, refined))
            self.report.comparisons += found + spreads
            compared |= bool(found)
            # Fluctuations need far more realizations than means, so only a clear fault counts.
            wrong = [each for each in spreads if each.verdict == "not converged"]
            self.report.advice += self._advice(refinement, found + wrong)
            for text in self._too_noisy(refinement, spreads):
                self.report.notes.append(f"{text}. The verdict leaves this open")
        names = Counter(name for batch in given for name in batch.readings)
        if unsure := [
            name for name, count in names.items() if len(given) / 2 <= count < len(given)
        ]:
            self.report.advice.append(
                f"{self.framework}: too noisy to tell, as only some batches have a "
                f"{unsure[0]}; that needs about realizations: {4 * math.prod(self._batches)}"
            )
        elif not compared:
            self.report.advice.append(
                f"{self.framework}: there is no number to compare; name one under output.observe"
            )

    @property
    def _batches(self) -> tuple[int, int]:
        """How many, and the realizations in each."""
        if self.framework == "deterministic":
            return 1, 1
        total = self.config.realizations
        count = min(max(total // 8, FEWEST_BATCHES), MOST_BATCHES)
        return count, max(math.ceil(total / count), min(total, 2))

    @property
    def _observed(self) -> list[str]:
        """The datasets whose fluctuations are compared."""
        noisy = self.framework != "deterministic"
        return [f"observed_{name}" for name in self.config.output.observe if noisy]

    def _note(self, text: str) -> None:
        self.report.notes.append(f"{self.framework}: {text}")

    def _refinements(self, *, resolved: bool) -> Iterator[tuple[Refinement, dict[str, Any]]]:
        kind, equation, _ = choose(self.config, self.framework)
        order = kind.step_order(equation)
        factor = 4 if order == 0.5 else 2
        if order == 0.5:
            self._note(
                "the step's error goes as √dt, so it takes a quarter of the step to halve it"
            )
        yield Refinement("step", factor, order), self._shorter_step(factor)
        if equation.is_active and equation.grid.dimension == 2 and self.framework != "particles":
            more: dict[str, Any] = {"grid.headings": 2 * equation.headings}
            yield (
                Refinement("headings", 2, 2.0),
                more | (self._shorter_step(4) if self.config.time.step_for(self.framework) else {}),
            )
        if self.framework != "deterministic" and equation.counts_in_cells:
            self._note(
                "the grid is part of the model, as particles act on those in their own cell. "
                "Noise has no limit on ever finer grids, so the grid is not refined"
            )
        elif self.framework != "particles" or self._particles_feel_the_grid(equation):
            finer: dict[str, Any] = {"grid.shape": [2 * n for n in self.config.grid.shape]}
            stiffens = self.framework != "particles" or "pair_transform" in equation.uses
            if stiffens and self.config.time.step_for(self.framework):  # To stay stable.
                finer |= self._shorter_step(4)
            # Swimmers that hop from cell to cell have an error of first order.
            order = 1.0 if equation.is_active and kind.whole_particles else kind.grid_order
            known = resolved and self.framework != "particles"
            yield Refinement("grid", 2, order if known else None), finer

    def _particles_feel_the_grid(self, equation: Equation) -> bool:
        """Whether a finer grid would change their run. A note says why, or why not."""
        uses = list(grid_uses(self.config, equation))
        if reasons := [use.reason for use in uses if use.refinable]:
            self._note(f"the grid is refined, as {' and '.join(reasons)}")
        else:
            self._note(
                "the grid is not refined, as their motion does not depend on it. It still sets "
                "the cells and modes on which their density is measured"
            )
        if not all(use.refinable for use in uses):
            self._note("the start is tied to the given cells, so its resolution is not tested")
        return bool(reasons)

    def _shorter_step(self, factor: int) -> dict[str, Any]:
        time = self.config.time
        if not (given := time.step_for(self.framework)):
            return {"time.dt_scale": time.dt_scale / factor}
        longest = float(np.diff(build_timeline(self.config).samples).max())
        return {"time.dt": longest / math.ceil(longest / given * (1 - 1e-9)) / factor}

    def _more_samples(self, factor: int) -> dict[str, Any]:
        return {"output.samples": factor * (self.config.output.samples - 1) + 1}

    def _coarse_samples(self, given: list[_Batch]) -> Iterator[str]:
        """Times that are only known to a sample can agree between runs, and all be wrong."""
        name = CONDITIONAL_TIME if self.flat else MEAN_TIME
        passed = [batch for batch in given if name in batch.readings]
        error = sum(batch.sampling_error or 0 for batch in passed)
        elapsed = sum(batch.readings[name].size or 0 for batch in passed)
        allowed = self.report.tolerance * elapsed / 2  # Two errors give 95% confidence.
        if error > allowed > 0:
            ((key, value),) = self._more_samples(2 ** math.ceil(math.log2(error / allowed))).items()
            yield (
                f"{self.framework}: the spacing of the samples leaves {name} uncertain by about "
                f"{float(f'{100 * error / elapsed:.2g}'):g}%; raise {key} to {value} or more"
            )

    def _start(self, parts: int) -> dict[str, Any]:
        """A start that is tied to the cells is handed to every run as the same density."""
        initial = self.config.initial
        if not (initial.path or initial.perturbation):
            return {}
        stored = Plan(self.config).initial_files.get(self.framework)
        state = initial_state(self.config, self.framework, stored)
        density = state.get("species_density", state["density"]) * state.get("mass", 1)
        for axis in range(density.ndim - len(self.config.grid.shape), density.ndim):
            density = density.repeat(parts, axis)
        np.save(path := self.folder / "start.npy", density)
        sampling = state["sampling"].item() if "sampling" in state else None
        start = {"kind": "file", "path": path, "sampling": sampling, "amounts": initial.amounts}
        if stored and not self.config.has_shares and build_equation(self.config).conserves_mass:
            start["amounts"] = "as_written"  # An earlier run's proportions are in the array now.
        return {"initial": start}

    def _run(self, changes: dict[str, Any], parts: int, title: str) -> list[_Batch]:
        if not self.quiet:
            print(f"{self.framework}, {title}", file=terminal.errors())
        count, size = self._batches
        changes = changes | self._start(parts) | {"realizations": size}
        if count > 1:
            seeds = [derive_seed(self.config.seed or 0, "batch", index) for index in range(count)]
            changes["sweep"] = {"parameters": {"seed": seeds}}
        run, config = sweep if count > 1 else simulate, self.config.updated(changes)
        with _without_warnings():
            try:
                result = run(
                    config,
                    self.folder / "run.h5",
                    workers=self.workers,
                    force=True,
                    quiet=self.quiet,
                )
            except Stopped as stop:
                raise Stopped("converge was ended early, and keeps nothing", stop.signal) from None
            except RunError as error:
                raise RunError(str(error).splitlines()[0]) from None
        with result:
            if self.flat is None and self.config.time.stop_when:
                times = np.concatenate([series[MEAN_TIME] for series in result.series])
                died_out = any(DIED_OUT in series.attrs for series in result.series)
                self._judge_survival(times, died_out=died_out)
            return [self._batch(series) for series in result.series]

    def _judge_survival(self, times: Array, *, died_out: bool) -> None:
        """One batch is too small to show the tail of the survival curve, so all decide together."""
        self.flat = died_out or has_gone_flat(times, build_timeline(self.config).samples)
        for each in observables_for(self.config, self.framework):
            if isinstance(each, Passage) and not self.flat and (doubt := each.tail_warning(times)):
                log.warning("%s: %s", self.framework, doubt)

    def _batch(self, series: Series) -> _Batch:
        observables = observables_for(self.config, self.framework)
        readings: dict[str, Reading] = {}
        warnings = series.attrs["warnings"].splitlines()
        for observable in observables:
            summary = series.attrs
            if isinstance(observable, Passage):  # The tail is judged from all batches.
                summary = observable.estimates(series[MEAN_TIME], flat=bool(self.flat))
                own = observable.tail_warning(series[MEAN_TIME])
                warnings = [warning for warning in warnings if warning != own]
            readings |= {reading.name: reading for reading in observable.readings(summary)}
        equation, profiles = observables[0].subject.equation, {}
        # A pattern that breaks the box's symmetry lies anywhere, so its profile says nothing.
        anywhere = equation.homogeneous and self.config.initial.kind == "uniform"
        whole = not series.attrs.get("passed")
        whole = whole and bool(series["mean_density"].any())
        if whole and not (anywhere and all(equation.grid.periodic)):
            profiles["mean_density"] = series["mean_density"]
            if self.framework == "deterministic":
                profiles["final_density"] = series.frame("density", -1)
            if equation.is_mixture:
                each = zip(equation.names, series["species_mean_density"], strict=True)
                profiles |= {f"mean_density of {name}": rho for name, rho in each if rho.any()}
        defects = bool(series.attrs.get("can_hold_defects"))
        observed, sampling_error = self._in_window(series), series.attrs.get(SAMPLING_ERROR)
        return _Batch(readings, profiles, warnings, defects, observed, sampling_error)

    def _in_window(self, series: Series) -> dict[str, Array]:
        timeline = build_timeline(self.config)
        rows = {name: series[name] for name in self._observed}
        if any(v.shape[1] < len(timeline.samples) or np.isnan(v).any() for v in rows.values()):
            return {}
        return {name: values[:, timeline.window :] for name, values in rows.items()}

    def _compare(
        self, judge: Judge, given: list[_Batch], refined: list[_Batch]
    ) -> Iterator[Comparison]:
        for name in given[0].readings:
            if all(name in batch.readings for batch in (*given, *refined)):
                readings = [batch.readings[name] for batch in given]
                others = [batch.readings[name] for batch in refined]
                if any(reading.shown or reading.value for reading in (*readings, *others)):
                    yield _compared(judge, name, readings, others)
                if any(reading.shown and reading.changes for reading in readings):
                    ends = ([each.at_the_end() for each in run] for run in (readings, others))
                    yield _compared(judge, f"final_{name}", *ends)
        grid = build_grid(self.config)
        for name in given[0].profiles:
            if not all(name in batch.profiles for batch in (*given, *refined)):
                continue
            before = np.array([batch.profiles[name] for batch in given])
            after = np.array([cell_means(batch.profiles[name], grid) for batch in refined])
            yield judge.profiles(name, before, after)

    def _compare_fluctuations(
        self, judge: Judge, given: list[_Batch], refined: list[_Batch]
    ) -> Iterator[Comparison]:
        if not all(batch.observed for batch in (*given, *refined)):
            return
        # At a sharp edge, or with noise that is held back, their order is at most the first.
        if (judge.refinement.order or 1) >= 1:
            judge = judge._replace(refinement=judge.refinement._replace(order=None))
        for name in self._observed:
            size = (given[0].readings[name].size or 0.0) if name in given[0].readings else 0.0
            both = (fluctuations([b.observed[name] for b in run], size) for run in (given, refined))
            for (what, before), (_, after) in zip(*both, strict=True):
                if scale := float(before.mean() or after.mean()):
                    yield judge.numbers(f"{what} of {name}", before, after, scale, 0)

    def _advice(self, refinement: Refinement, found: list[Comparison]) -> Iterator[str]:
        tolerance, time = self.report.tolerance, self.config.time
        if failed := [each for each in found if each.verdict == "not converged"]:
            worst = max(failed, key=lambda each: each.error)
            order = refinement.order or (
                2 if refinement.what == "grid" else refinement.lowest_order
            )
            factor = 2 ** math.ceil(math.log2(worst.error / tolerance) / order)
            if refinement.what == "headings":
                remedy = f"raise grid.headings to {factor * self.config.grid.heading_count}"
            elif refinement.what == "samples":
                ((key, value),) = self._more_samples(factor).items()
                remedy = f"raise {key} to {value}"
            elif refinement.what == "grid":
                remedy = f"raise grid.shape to {[factor * n for n in self.config.grid.shape]}"
            else:
                ((key, value),) = self._shorter_step(factor).items()
                key += f".{self.framework}" if time.step_for(self.framework) else ""
                remedy = f"lower {key} to {max(value, 0.002) if 'scale' in key else value:.3g}"
            yield (
                f"{self.framework}: the {_cause(refinement)} puts {worst.quantity} off by about "
                f"{float(f'{100 * worst.error:.2g}'):g}%; {remedy}"
            )
        else:
            yield from self._too_noisy(refinement, found)

    def _too_noisy(self, refinement: Refinement, found: list[Comparison]) -> Iterator[str]:
        if noisy := [each for each in found if each.more_realizations]:
            more = max(each.more_realizations or 0 for each in noisy)
            needed = float(f"{math.prod(self._batches) * more:.2g}")
            yield (
                f"{self.framework}: too noisy to tell whether the {_cause(refinement)} matters for "
                f"{', '.join(each.quantity for each in noisy)}; that needs about "
                f"realizations: {needed:.0f}"
            )


@contextlib.contextmanager
def _without_warnings() -> Iterator[None]:
    """Silence the refined runs. The run as given has shown its warnings already."""
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)


def _compared(judge: Judge, name: str, given: list[Reading], refined: list[Reading]) -> Comparison:
    """One number of the summary, from its reading in each batch."""
    before, after = (np.array([reading.value for reading in run]) for run in (given, refined))
    size = np.mean([abs(r.value) if r.size is None else r.size for r in given])
    return judge.numbers(name, before, after, float(size), given[0].granularity)


def _cause(refinement: Refinement) -> str:
    return _DIVIDED["samples"] if refinement.what == "samples" else refinement.what


def _doubts_the_grid(warning: str) -> bool:
    return "grid.shape to" in warning or "finer grid" in warning
