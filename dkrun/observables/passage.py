"""`time.stop_when`: a realization ends at the first sample where a condition holds.

Its passage time is then placed between that sample and the one before. What the samples leave
open is the *sampling error*, which is part of the mean time's error.
"""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dkrun.config import Config
from dkrun.config.formulas import BUILT_IN
from dkrun.errors import Diverged, InputError
from dkrun.formula.syntax import Call
from dkrun.formula.term import Term
from dkrun.numerics.buffers import Array, Record
from dkrun.observables.base import Measured, Observable, Piece, Reading, Subject, Summary
from dkrun.observables.crossing import (
    LAST_SAMPLES,
    bracket_crossings,
    exact_counts,
    unseen_crossings,
)
from dkrun.observables.survival import (
    error_of_mean_passage_time,
    has_gone_flat,
    mean_passage_time,
    rate_falls,
)
from dkrun.theory.fluctuations import pattern_wavenumber

MEAN_TIME = "first_passage_time"
#: Where the survival curve has gone flat, these two take the place of the mean time. They are also
#: stored where all have passed, so that a sweep has them on both sides of a threshold.
SHARE, CONDITIONAL_TIME = "passed_share", "conditional_passage_time"
#: How many realizations have died out without passing, if any have.
DIED_OUT = "died_out"
#: The part of either time's error that is due to the spacing of the samples.
SAMPLING_ERROR = "passage_sampling_error"
#: A sampling error matters above this share of the time, and of the error from the scatter.
_OF_THE_TIME, _OF_THE_SCATTER = 0.01, 0.5
#: A mean time is doubtful if more than this share of it lies beyond the end of the run.
_EXTRAPOLATED = 0.25
#: The rows that hold the condition's built-in variables.
_BUILT_IN_ROWS = {"mass": "mass", "pattern_power": "pattern"}


class _Passages(NamedTuple):
    """For each finished realization: when it passed, or NaN, and the standard error of that."""

    times: Array
    errors: Array
    #: The index of its last sample.
    last: Array


class Passage(Observable):
    name = "passage"
    can_stop = True

    def __init__(self, subject: Subject) -> None:
        super().__init__(subject)
        if self.applies():  # The observed rows are kept for each realization anyway.
            self.each = tuple(row for name, row in self._rows.items() if name in _BUILT_IN_ROWS)

    @classmethod
    def columns(cls, config: Config) -> Sequence[str]:
        if not config.time.stop_when:
            return ()
        flat = (f"{name}{end}" for name in (SHARE, CONDITIONAL_TIME) for end in ("", "_error"))
        return (MEAN_TIME, f"{MEAN_TIME}_error", "passed", *flat)

    def applies(self) -> bool:
        return self.config.time.stop_when is not None

    @functools.cached_property
    def _condition(self) -> Term:
        named = self.config.output.named_datasets  # One of these may be called N or volume.
        constants = {name: x for name, x in self.config.constants().items() if name not in named}
        text = str(self.config.time.stop_when)
        return Term.parse("condition", text, [*BUILT_IN, *named], constants)

    @functools.cached_property
    def _rows(self) -> dict[str, str]:
        """The row that holds each of the condition's variables, apart from t."""
        rows = _BUILT_IN_ROWS | self.config.output.named_datasets
        return {name: row for name, row in rows.items() if name in self._condition.variables}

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
        values = {
            name: exact_counts(rows[row].ravel()[-1], self.subject.N)
            for name, row in self._rows.items()
        }
        holds = self._condition(t=time, **values)
        if np.isnan(holds):
            raise Diverged(f"{self._condition} is undefined at t = {time:.6g}")
        return bool(holds)

    def datasets(self, measured: Measured) -> Iterator[Piece]:
        if len(measured.stop_times()):
            yield Piece(MEAN_TIME, ("realization",), self._passages(measured).times)

    def _histories(self, measured: Measured) -> Iterator[dict[str, Array]]:
        """Each realization's variables up to its last sample.

        A run that an earlier release began lacks the first samples of some, or all of them.
        """
        for rows in zip(*map(measured.rows_of_each, self._rows.values()), strict=True):
            known = min(map(len, rows))
            exact = (exact_counts(row.ravel()[len(row) - known :], self.subject.N) for row in rows)
            yield dict(zip(self._rows, exact, strict=True))

    def _passages(self, measured: Measured) -> _Passages:
        stops, samples = measured.stop_times(), np.array(self.subject.timeline.samples)
        last = np.minimum(np.searchsorted(samples, stops), len(samples) - 1)
        indices = last - np.arange(LAST_SAMPLES)[:, None]
        times = np.where(indices >= 0, samples[np.maximum(indices, 0)], np.nan)
        variables = {name: np.full(times.shape, np.nan) for name in self._rows}
        for realization, history in zip(range(len(stops)), self._histories(measured), strict=False):
            for name, values in history.items():
                latest = values[::-1][:LAST_SAMPLES]
                variables[name][: len(latest), realization] = latest
        earliest, latest = bracket_crossings(self._condition, times, variables, self.subject.N)
        for values in variables.values():  # Without them, only the interval is known.
            unknown = np.isnan(values[1]) & (last > 0)
            earliest[unknown], latest[unknown] = times[1, unknown], times[0, unknown]
        middle = np.where(np.isnan(stops), np.nan, (earliest + latest) / 2)
        return _Passages(middle, (latest - earliest) / math.sqrt(12), last)

    def _cannot_return(self, name: str) -> bool:
        """Whether a variable counts particles that are gone for good once there are none."""
        equation, config = self.subject.equation, self.config
        if name in config.output.currents:
            return False
        counted = set(range(len(equation.species)))
        if observed := config.output.observe.get(name):
            if config.observed_terms()[name].variables:
                return False
            if observed.species is not None:
                counted = {equation.names.index(observed.species)}
        makers = [each for each in equation.reactions if counted.intersection(each.born)]
        refilled = any(counted.isdisjoint(each.reactants) for each in makers)
        return not (refilled or "reservoir" in equation.wall_kinds)

    def _died_out(self, measured: Measured, times: Array) -> int:
        """How many realizations can never pass, as all that the condition counts is gone."""
        counts = "t" not in self._condition.variables and "pattern_power" not in self._rows
        if not (counts and all(map(self._cannot_return, self._rows))):
            return 0
        return sum(
            all(len(values) and values[-1] == 0 for values in history.values())
            for history, time in zip(self._histories(measured), times, strict=False)
            if np.isnan(time)
        )

    def _unseen(self, measured: Measured, passages: _Passages) -> tuple[Array, Array]:
        """Each realization's chance p of a passage that no sample saw, and Σ p·t over its times."""
        chances, moments = np.zeros((2, len(passages.times)))
        if not self.subject.noisy:
            return chances, moments
        passed, samples = np.isfinite(passages.times), np.array(self.subject.timeline.samples)
        at_stops = [
            {name for name, values in history.items() if values[-1:].any()}
            for history, stopped in zip(self._histories(measured), passed, strict=False)
            if stopped
        ]
        extinct = set(self._rows).difference(*at_stops)
        reversible = [n for n in self._rows if not (n in extinct and self._cannot_return(n))]
        for i, history in enumerate(self._histories(measured) if reversible else ()):
            known, end = len(history[reversible[0]]), passages.last[i] + 1
            before = slice(max(known - int(passed[i]), 0))
            times = samples[end - known : end][before]
            variables = {name: values[before] for name, values in history.items()}
            first = unseen_crossings(self._condition, times, variables, reversible)
            chances[i], moments[i] = first.sum(), first @ (times[1:] + times[:-1]) / 2
        return chances, moments

    def estimates(self, times: Array, *, flat: bool) -> Summary:
        """The summary without errors, for a survival curve that is flat or is still falling."""
        passed, time = np.isfinite(times), self.config.time
        summary: Summary = {"passed": int(passed.sum())}
        if flat:
            summary[SHARE] = float(passed.mean())
        if passed.any() and flat:
            summary[CONDITIONAL_TIME] = float(times[passed].mean())
        elif passed.any():
            summary[MEAN_TIME] = mean_passage_time(times, time.start, time.end)
        return summary

    def summarise(self, measured: Measured) -> Summary:
        passages, time = self._passages(measured), self.config.time
        times, passed = passages.times, np.isfinite(passages.times)
        died_out = self._died_out(measured, times)
        flat = died_out > 0 or has_gone_flat(times, self.subject.timeline.samples)
        summary = self.estimates(times, flat=flat) | ({DIED_OUT: died_out} if died_out else {})
        chances, moments = self._unseen(measured, passages)
        if (flat or passed.all()) and len(times) > 1:
            # Laplace's rule of succession leaves an error even where all or none have passed.
            share = (passed.sum() + 1) / (len(times) + 2)
            binomial = math.sqrt(share * (1 - share) / len(times))
            undecided = ((~passed).sum() - died_out) / len(times) if died_out else 0
            summary[f"{SHARE}_error"] = math.hypot(binomial, (chances * ~passed).mean(), undecided)
        if not passed.any():
            return summary
        # Times within one interval err alike, and those of different intervals independently.
        by_interval = np.bincount(passages.last[passed], passages.errors[passed])
        within = float(np.linalg.norm(by_interval) / passed.sum())
        name, averaged = (CONDITIONAL_TIME, passed) if flat else (MEAN_TIME, slice(None))
        # Those that are left count with the time that the mean supposes for them.
        supposed = (summary[name] * len(times) - np.nansum(times)) / max((~passed).sum(), 1)
        delay = (chances * np.where(passed, times, supposed) - moments)[averaged].mean()
        summary[SAMPLING_ERROR] = sampling = math.hypot(within, delay)
        if len(times[averaged]) > 1:
            scatter = error_of_mean_passage_time(times[averaged], time.start, time.end)
            summary[f"{name}_error"] = math.hypot(scatter, sampling)
        elif not self.subject.noisy:
            summary[f"{name}_error"] = sampling
        if passed.all():
            summary[SHARE], summary[CONDITIONAL_TIME] = 1.0, summary[MEAN_TIME]
            summary[f"{CONDITIONAL_TIME}_error"] = summary.get(f"{MEAN_TIME}_error")
        return summary

    def tail_warning(self, times: Array) -> str | None:
        """The doubt that the realizations which have not passed cast on the mean time, if any."""
        samples, count = self.subject.timeline.samples, len(times)
        if not (passed := int(np.isfinite(times).sum())):
            return f"time.stop_when never held by t = {samples[-1]:g}; raise time.end"
        if has_gone_flat(times, samples):
            return (
                f"the survival curve has gone flat with {count - passed} of {count} "
                "realizations left, so the run shows no mean first-passage time. The summary has "
                "the share that passes, and the mean time among those"
            )
        if rate_falls(times, samples):
            return (
                "the survival curve falls more slowly than the exponential tail that the mean "
                "first-passage time assumes, so the true mean may be longer, or infinite. "
                "Raise time.end"
            )
        mean = mean_passage_time(times, samples[0], samples[-1])
        beyond_the_end = mean - np.nan_to_num(times, nan=samples[-1]).mean()
        if beyond_the_end > _EXTRAPOLATED * (mean - samples[0]) or passed < count / 2:
            return (
                f"only {passed} of {count} realizations have passed, so the "
                "mean time rests on an exponential tail that the run does not show. Raise time.end"
            )
        return None

    def warnings(self, measured: Measured) -> Iterator[str]:
        summary, samples = self.summarise(measured), self.subject.timeline.samples
        stops, passed = measured.stop_times(), summary["passed"]
        if died_out := summary.get(DIED_OUT):
            undecided = len(stops) - passed - died_out
            yield (
                f"{died_out} of {len(stops)} realizations have died out and can never pass, so "
                "there is no mean first-passage time. The summary has the share that passes"
                + ", and the mean time among those" * bool(passed)
                + f". Another {undecided} may yet pass, and would add to that. Raise time.end"
                * bool(undecided)
            )
        elif warning := self.tail_warning(self._passages(measured).times):
            yield warning
        if not passed:
            return
        name = MEAN_TIME if MEAN_TIME in summary else CONDITIONAL_TIME
        sampling, elapsed = summary[SAMPLING_ERROR], summary[name] - samples[0]
        scatter = math.sqrt(max(summary.get(f"{name}_error", 0) ** 2 - sampling**2, 0))
        if (stops <= samples[min(2, len(samples) - 1)]).sum() > passed / 2:
            yield (
                "most passages come by the third sample, so their times are too coarse. Check "
                "time.stop_when at the start, and raise output.samples or lower time.end"
            )
        elif sampling > max(_OF_THE_TIME * elapsed, _OF_THE_SCATTER * scatter):
            ends_early = stops.max() < (samples[0] + samples[-1]) / 2
            yield (
                f"the spacing of the samples leaves the first-passage time uncertain by about "
                f"{sampling / elapsed:.0%}. Raise output.samples"
                + (" or lower time.end" if ends_early else "")
            )

    def readings(self, summary: Mapping[str, Any]) -> Iterator[Reading]:
        count, samples = self.subject.realizations, self.subject.timeline.samples
        tally = f" ({summary.get('passed')} of {count} passed)" if count > 1 else ""
        name, label, remark = MEAN_TIME, "first-passage time", tally
        if SHARE in summary and MEAN_TIME not in summary:
            error = summary.get(f"{SHARE}_error")
            yield Reading(SHARE, "share that passes", summary[SHARE], error, remark=tally)
            name, label, remark = CONDITIONAL_TIME, "their mean passage time", ""
        if name not in summary:
            return
        time, error = summary[name], summary.get(f"{name}_error")
        if error is not None and SAMPLING_ERROR not in summary:
            # An earlier release rounded each time up to a sample.
            later = min(int(np.searchsorted(samples, time)), len(samples) - 1)
            error = math.hypot(error, samples[later] - samples[max(later - 1, 0)])
        yield Reading(name, label, time, error, remark=remark, size=time - samples[0])


def _is_condition(expression: object) -> bool:
    """Whether it is made of comparisons, and so is 0 somewhere."""
    if not isinstance(expression, Call):
        return False
    compares = expression.operation in ("lt", "le", "gt", "ge", "eq", "ne")
    return compares or any(map(_is_condition, expression.arguments))
