"""`converge`: repeat a run with a shorter step and with smaller cells, and see what moves."""

import dataclasses
import logging
import math
import secrets
import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dkrun.analysis.batches import Batch, BatchRunner
from dkrun.analysis.changes import Changes, compare
from dkrun.analysis.comparison import Comparison, Judge, Refinement
from dkrun.analysis.refinements import Refiner
from dkrun.checks.step import SHORTENED
from dkrun.config import load_config
from dkrun.config.loading import Source, locating
from dkrun.errors import InputError, RunError
from dkrun.observables.passage import CONDITIONAL_TIME, MEAN_TIME
from dkrun.runner.planning.plan import Plan
from dkrun.runner.planning.review import condense, review_plan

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
            runner = BatchRunner(alone, framework, Path(folder), workers, quiet)
            _Study(runner, report).carry_out(said)
    return report


class _Study:
    """One framework's runs, and what they add to the report."""

    def __init__(self, runner: BatchRunner, report: Convergence) -> None:
        self.runner, self.report = runner, report
        self.config, self.framework = runner.config, runner.framework
        self.refiner = Refiner(self.config, self.framework, self._note)

    def carry_out(self, said: list[str]) -> None:
        given = self.runner.run({}, 1, "as given")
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
        fluctuates = self.framework != "deterministic" and self.config.output.named_datasets
        if fluctuates and not all(batch.in_window for batch in given):
            self._note("some realizations stop early, so no fluctuations are compared")
        if self.runner.flat:
            self._note("the survival curve has gone flat, so there is no mean time to compare")
        compared = False
        resolved = not any(map(_doubts_the_grid, given[0].warnings))
        refinements = list(self.refiner.refinements(resolved=resolved))
        if any(batch.sampling_error is not None for batch in given):
            self.report.advice += self._coarse_samples(given)
            refinements.append((Refinement("samples", 4, None), self.refiner.more_samples(4)))
        for refinement, changes in refinements:
            what, factor, _ = refinement
            title = f"with the {_DIVIDED[what]} divided by {factor}"
            try:
                refined = self.runner.run(changes, factor if what == "grid" else 1, title)
            except (InputError, RunError) as error:
                cause = str(error).splitlines()[0]
                self.report.advice.append(f"{self.framework}: the run {title} failed: {cause}")
                continue
            judge = Judge(self.framework, refinement, self.report.tolerance)
            found = compare(self.config, judge, given, refined)
            compared |= bool(found.strict or found.zeros)
            self._record(refinement, found)
        names = Counter(name for batch in given for name in batch.readings)
        if unsure := [
            name for name, count in names.items() if len(given) / 2 <= count < len(given)
        ]:
            self.report.advice.append(
                f"{self.framework}: too noisy to tell, as only some batches have a "
                f"{unsure[0]}; that needs about realizations: {4 * self.runner.realizations}"
            )
        elif not compared:
            self.report.advice.append(
                f"{self.framework}: there is no number to compare; name one under output.observe "
                "or output.currents"
            )

    def _record(self, refinement: Refinement, found: Changes) -> None:
        self.report.comparisons += found.strict + found.zeros + found.lenient
        wrong = [each for each in found.lenient if each.verdict == "not converged"]
        self.report.advice += self._advice(refinement, found.strict + wrong)
        for text in self._too_noisy(refinement, found.lenient):
            self.report.notes.append(f"{text}. The verdict leaves this open")
        for text in found.notes:
            self._note(text)

    def _note(self, text: str) -> None:
        if (note := f"{self.framework}: {text}") not in self.report.notes:
            self.report.notes.append(note)

    def _coarse_samples(self, given: list[Batch]) -> Iterator[str]:
        """Times that are only known to a sample can agree between runs, and all be wrong."""
        name = CONDITIONAL_TIME if self.runner.flat else MEAN_TIME
        passed = [batch for batch in given if name in batch.readings]
        error = sum(batch.sampling_error or 0 for batch in passed)
        elapsed = sum(batch.readings[name].size or 0 for batch in passed)
        allowed = self.report.tolerance * elapsed / 2  # Two errors give 95% confidence.
        if error > allowed > 0:
            factor = 2 ** math.ceil(math.log2(error / allowed))
            ((key, value),) = self.refiner.more_samples(factor).items()
            yield (
                f"{self.framework}: the spacing of the samples leaves {name} uncertain by about "
                f"{float(f'{100 * error / elapsed:.2g}'):g}%; raise {key} to {value} or more"
            )

    def _advice(self, refinement: Refinement, found: list[Comparison]) -> Iterator[str]:
        if failed := [each for each in found if each.verdict == "not converged"]:
            worst = max(failed, key=lambda each: each.error)
            remedy = self.refiner.remedy(refinement, worst.error / self.report.tolerance)
            yield (
                f"{self.framework}: the {_cause(refinement)} puts {worst.quantity} off by about "
                f"{float(f'{100 * worst.error:.2g}'):g}%; {remedy}"
            )
        else:
            yield from self._too_noisy(refinement, found)

    def _too_noisy(self, refinement: Refinement, found: list[Comparison]) -> Iterator[str]:
        if noisy := [each for each in found if each.more_realizations]:
            more = max(each.more_realizations or 0 for each in noisy)
            needed = float(f"{self.runner.realizations * more:.2g}")
            yield (
                f"{self.framework}: too noisy to tell whether the {_cause(refinement)} matters for "
                f"{', '.join(each.quantity for each in noisy)}; that needs about "
                f"realizations: {needed:.0f}"
            )


def _cause(refinement: Refinement) -> str:
    return _DIVIDED["samples"] if refinement.what == "samples" else refinement.what


def _doubts_the_grid(warning: str) -> bool:
    return "grid.shape to" in warning or "finer grid" in warning
