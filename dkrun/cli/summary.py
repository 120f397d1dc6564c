"""The few lines that close a run."""

from collections import Counter

from dkrun.analysis.transitions import describe_transitions
from dkrun.cli.run_table import run_table
from dkrun.observables.base import Reading
from dkrun.observables.errors import REALIZATIONS_FOR_DEFECTS
from dkrun.observables.registry import columns_for, readings_of
from dkrun.runner.planning.plan import describe
from dkrun.storage.result import Result, Series

#: Lists of series are cut to this length; `dkrun export` has them all.
LISTED = 5


def closing_summary(result: Result) -> str:
    """Each framework's measures for a run; the transitions and the doubts for a sweep."""
    rows = result.summary()
    if result.kind == "run":
        lines = list(run_table(result.series))
        return "\n".join([f"{result.path}: {result.status}", *lines, *_missing_errors(result)])
    counts = ", ".join(f"{n} {status}" for status, n in Counter(r["status"] for r in rows).items())
    lines = [f"{result.path}: {len(rows)} series, {counts}"]
    lines += describe_transitions(result)
    for title, chosen in (
        ("Failed", [s for s in result.series if s.status == "failed"]),
        (
            "Still drifting in the averaging window (run longer, or average later)",
            [s for s in result.series if _drifts(s)],
        ),
    ):
        if chosen:
            lines.append(f"{title}:")
            lines += [f"  {describe(s.framework, s.branch, s.values)}" for s in chosen[:LISTED]]
            lines += [f"  and {len(chosen) - LISTED} more"] if chosen[LISTED:] else []
    return "\n".join(
        [
            *lines,
            *_missing_errors(result),
            "`dkrun export` prints the table, and `dkrun plot` draws it.",
        ]
    )


def _readings(series: Series) -> list[Reading]:
    """The numbers that matter for a complete series."""
    readings = readings_of(series.config, series.framework, series.attrs)
    return [each for each in readings if each.shown]


def _missing_errors(result: Result) -> list[str]:
    """Advice on the realizations that would give the errors which are left out."""
    noisy = [s for s in result.series if s.framework != "deterministic" and s.status == "complete"]
    if any(s.attrs.get("can_hold_defects") and _lacks_an_error(s) for s in noisy):
        return [
            "A pattern can hold rare defects, which a few realizations miss. Where no error is "
            f"given, `realizations: {REALIZATIONS_FOR_DEFECTS}` or more will give one."
        ]
    if any(s.attrs["realizations_done"] == 1 and _lacks_an_error(s) for s in noisy):
        return [
            "Where no error is given, one realization cannot know it; "
            "`realizations: 8` or more will."
        ]
    return []


def _lacks_an_error(series: Series) -> bool:
    if series.attrs["realizations_done"] >= REALIZATIONS_FOR_DEFECTS:
        return False
    columns = columns_for(series.config)
    return any(r.error is None and f"{r.name}_error" in columns for r in _readings(series))


def _drifts(series: Series) -> bool:
    """Whether a number that matters drifts, or a wave that is too weak to show is growing."""
    hidden = series.attrs.get("drifting") and not series.attrs.get("peak_stands_out", True)
    growing = hidden and series.framework == "deterministic"
    return bool(growing) or any(each.drifting for each in _readings(series))
