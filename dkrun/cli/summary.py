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
    return readings_of(series.config, series.framework, series.attrs)


def _missing_errors(result: Result) -> list[str]:
    """Advice on the realizations that would give the errors which are left out."""
    noisy = [s for s in result.series if s.framework != "deterministic" and s.status == "complete"]
    lacking = [s for s in noisy if _lacks_an_error(s, in_sweep=result.kind == "sweep")]
    if any(s.attrs.get("can_hold_defects") for s in lacking):
        return [
            "A pattern can hold rare defects, which a few realizations miss. Where no error is "
            f"given, `realizations: {REALIZATIONS_FOR_DEFECTS}` or more will give one."
        ]
    if any(s.attrs["realizations_done"] == 1 for s in lacking):
        return [
            "Where no error is given, one realization cannot know it; "
            "`realizations: 8` or more will."
        ]
    return []


def _lacks_an_error(series: Series, *, in_sweep: bool) -> bool:
    """A sweep is read from its exported table, which has the numbers that a run would not show."""
    if series.attrs["realizations_done"] >= REALIZATIONS_FOR_DEFECTS:
        return False
    columns = columns_for(series.config)
    readings = (r for r in _readings(series) if r.shown or in_sweep)
    return any(r.error is None and f"{r.name}_error" in columns for r in readings)


def _drifts(series: Series) -> bool:
    """Whether a number that matters drifts, or a wave that is too weak to show is growing."""
    hidden = series.attrs.get("drifting") and not series.attrs.get("peak_stands_out", True)
    growing = hidden and series.framework == "deterministic"
    invades = "front_speed" in series.attrs  # Then the masses are meant to change.
    readings = (each for each in _readings(series) if not (invades and each.group == "mass"))
    return bool(growing) or any(each.drifting and each.shown for each in readings)
