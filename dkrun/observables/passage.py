"""`time.stop_when`: a realization ends at the first sample where a condition holds."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dkrun.config import Config
from dkrun.config.formulas import BUILT_IN
from dkrun.errors import Diverged, InputError
from dkrun.formula.syntax import Call
from dkrun.formula.term import Term
from dkrun.numerics.buffers import Array, Record
from dkrun.observables.base import Measured, Observable, Piece, Reading, Summary
from dkrun.theory.fluctuations import pattern_wavenumber

_NAME = "first_passage_time"


def mean_passage_time(times: Array, start: float, end: float) -> float:
    """The mean of passage times, of which those beyond `end` are NaN; NaN if all are.

    Those that have not passed are taken to go on at the rate that the later passages show. The
    first third is left out of that rate, as a run takes a while before it can pass at all.
    """
    passed, waited = np.sort(times[~np.isnan(times)]), np.nan_to_num(times, nan=end)
    if not len(passed):
        return np.nan
    since = passed[len(passed) // 3 - 1] if len(passed) >= 3 else start
    if not (passed > since).any():
        since = start
    further = np.maximum(waited - since, 0).sum() / max((passed > since).sum(), 1)
    return float(waited.mean() + np.isnan(times).mean() * further)


class Passage(Observable):
    name = "passage"
    can_stop = True

    @classmethod
    def columns(cls, config: Config) -> Sequence[str]:
        return (_NAME, f"{_NAME}_error", "passed") if config.time.stop_when else ()

    def applies(self) -> bool:
        return self.config.time.stop_when is not None

    @functools.cached_property
    def _condition(self) -> Term:
        variables, text = [*BUILT_IN, *self.config.output.observe], str(self.config.time.stop_when)
        observed = self.config.output.observe  # One of these may be called N or volume.
        constants = {name: x for name, x in self.config.constants().items() if name not in observed}
        return Term.parse("condition", text, variables, constants)

    def check(self) -> Iterator[str]:
        condition = self._condition
        if "pattern_power" in condition.variables and not pattern_wavenumber(self.subject.equation):
            raise InputError(
                "time.stop_when: pattern_power has no fixed wavenumber while this model runs, as "
                "its linear theory picks none. Observe a wave instead, as in cos(2*pi*x)"
            )
        if not _is_condition(condition.expression):
            raise InputError(f"time.stop_when: {condition.text!r} is no condition; use < or >")
        yield from ()

    def stops(self, time: float, rows: Record) -> bool:
        values = {name: rows[f"observed_{name}"][-1] for name in self.config.output.observe}
        if "pattern" in rows:
            values["pattern_power"] = rows["pattern"][-1, 0]
        holds = self._condition(t=time, mass=rows["mass"][-1], **values)
        if np.isnan(holds):
            raise Diverged(f"{self._condition} is undefined at t = {time:.6g}")
        return bool(holds)

    def datasets(self, measured: Measured) -> Iterator[Piece]:
        if len(times := measured.stop_times()):
            yield Piece(_NAME, ("realization",), times)

    def summarise(self, measured: Measured) -> Summary:
        times, time = measured.stop_times(), self.config.time
        passed, count = int(np.isfinite(times).sum()), len(times)
        mean, error = mean_passage_time(times, time.start, time.end), None
        if passed == count > 1:
            error = float(times.std(ddof=1) / np.sqrt(count))
        elif passed and count > 1:
            generator = np.random.default_rng(0)
            draws = (generator.choice(times, count) for _ in range(200))
            spread = np.nanstd([mean_passage_time(draw, time.start, time.end) for draw in draws])
            # A handful of passages fixes their rate no better than this, however they fell.
            error = float(max(spread, (1 - passed / count) * (mean - time.end) / np.sqrt(passed)))
        return {_NAME: mean if passed else None, f"{_NAME}_error": error, "passed": passed}

    def warnings(self, measured: Measured) -> Iterator[str]:
        times, samples = measured.stop_times(), self.subject.timeline.samples
        if np.isnan(times).all():
            yield f"time.stop_when never held by t = {samples[-1]:g}; raise time.end"
        elif np.isnan(times).mean() > 0.5:
            yield (
                f"only {np.isfinite(times).sum()} of {len(times)} realizations have passed, so the "
                "mean time rests on an exponential tail that the run does not show. Raise time.end"
            )
        elif np.mean(times <= samples[min(2, len(samples) - 1)]) > 0.5:
            yield (
                "most realizations stop by the third sample, so their times are too coarse. Check "
                "time.stop_when at the start, and raise output.samples or lower time.end"
            )

    def readings(self, summary: Mapping[str, Any]) -> Iterator[Reading]:
        if _NAME in summary:
            count, samples = self.subject.realizations, self.subject.timeline.samples
            later = min(int(np.searchsorted(samples, summary[_NAME])), len(samples) - 1)
            yield Reading(
                _NAME,
                "first passage at t =",
                summary[_NAME],
                summary.get(f"{_NAME}_error"),
                remark=f" ({summary['passed']} of {count} passed)" if count > 1 else "",
                size=summary[_NAME] - samples[0],
                granularity=0.0 if self.subject.noisy else samples[later] - samples[later - 1],
            )


def _is_condition(expression: object) -> bool:
    """Whether it is made of comparisons, and so is 0 somewhere."""
    if not isinstance(expression, Call):
        return False
    compares = expression.operation in ("lt", "le", "gt", "ge", "eq", "ne")
    return compares or any(map(_is_condition, expression.arguments))
