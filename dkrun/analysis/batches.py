"""Running one framework for `converge`, and keeping what it compares.

A noisy framework runs as several batches with seeds of their own, so that every number has a
standard error from their scatter, whatever it is a function of.
"""

import contextlib
import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dkrun import terminal
from dkrun.config import Config, Framework
from dkrun.config.timeline import build_timeline
from dkrun.errors import RunError, Stopped
from dkrun.models.building import build_equation
from dkrun.numerics.buffers import Array
from dkrun.numerics.streams import derive_seed
from dkrun.observables.base import Reading
from dkrun.observables.passage import DIED_OUT, MEAN_TIME, SAMPLING_ERROR, Passage
from dkrun.observables.registry import observables_for
from dkrun.observables.survival import has_gone_flat
from dkrun.runner.api import simulate, sweep
from dkrun.runner.planning.plan import Plan
from dkrun.starts.profiles import initial_state
from dkrun.storage.result import Series

FEWEST_BATCHES, MOST_BATCHES = 8, 32

log = logging.getLogger("dkrun")


class Batch(NamedTuple):
    readings: dict[str, Reading]
    #: Densities and fluxes on the cells. A flux has its components along a first axis.
    profiles: dict[str, Array]
    warnings: list[str]
    can_hold_defects: bool
    #: Each of `Output.named_datasets` in the window, unless a realization stopped before its end.
    in_window: dict[str, Array]
    #: The error that the spacing of the samples leaves in a passage time, if there is one.
    sampling_error: float | None


@dataclass
class BatchRunner:
    """Runs a config of one framework in a folder, as given or with changes."""

    config: Config
    framework: Framework
    folder: Path
    workers: int | None
    quiet: bool
    #: Whether the survival curve has gone flat, once the given run has shown it.
    flat: bool | None = None

    @property
    def realizations(self) -> int:
        """In all batches together."""
        return math.prod(self._batches)

    @property
    def _batches(self) -> tuple[int, int]:
        """How many, and the realizations in each."""
        if self.framework == "deterministic":
            return 1, 1
        total = self.config.realizations
        count = min(max(total // 8, FEWEST_BATCHES), MOST_BATCHES)
        return count, max(math.ceil(total / count), min(total, 2))

    def run(self, changes: dict[str, Any], parts: int, title: str) -> list[Batch]:
        """The batches of a run whose changes divide each side of a cell into `parts`."""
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

    def _judge_survival(self, times: Array, *, died_out: bool) -> None:
        """One batch is too small to show the tail of the survival curve, so all decide together."""
        self.flat = died_out or has_gone_flat(times, build_timeline(self.config).samples)
        for each in observables_for(self.config, self.framework):
            if isinstance(each, Passage) and not self.flat and (doubt := each.tail_warning(times)):
                log.warning("%s: %s", self.framework, doubt)

    def _batch(self, series: Series) -> Batch:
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
            if "mean_flux" in series:
                profiles["mean_flux"] = series["mean_flux"]
            for field in "mean_density", "mean_flux":
                if equation.is_mixture and field in profiles:
                    each = zip(equation.names, series[f"species_{field}"], strict=True)
                    profiles |= {f"{field} of {name}": own for name, own in each if own.any()}
        defects = bool(series.attrs.get("can_hold_defects"))
        in_window, sampling_error = self._in_window(series), series.attrs.get(SAMPLING_ERROR)
        return Batch(readings, profiles, warnings, defects, in_window, sampling_error)

    def _in_window(self, series: Series) -> dict[str, Array]:
        timeline = build_timeline(self.config)
        rows = {name: series[name] for name in self.config.output.named_datasets.values()}
        if any(v.shape[1] < len(timeline.samples) or np.isnan(v).any() for v in rows.values()):
            return {}
        return {name: values[:, timeline.window :] for name, values in rows.items()}


@contextlib.contextmanager
def _without_warnings() -> Iterator[None]:
    """Silence the refined runs. The run as given has shown its warnings already."""
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)
