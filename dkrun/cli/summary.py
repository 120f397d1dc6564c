"""The few lines that close a run."""

from collections import Counter

from dkrun.analysis.transitions import describe_transitions
from dkrun.observables.base import Reading
from dkrun.observables.errors import REALIZATIONS_FOR_DEFECTS
from dkrun.observables.registry import columns_for, observables_for
from dkrun.runner.planning.plan import describe
from dkrun.storage.result import Result, Series

#: Lists of series are cut to this length; `dkrun export` has them all.
LISTED = 5


def closing_summary(result: Result) -> str:
    """Each framework's measures for a run; the transitions and the doubts for a sweep."""
    rows = result.summary()
    if result.kind == "run":
        lines = [f"  {_run_line(series)}" for series in result.series]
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
    observables = observables_for(series.config, series.framework)
    return [reading for observable in observables for reading in observable.readings(series.attrs)]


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


def _run_line(series: Series) -> str:
    name, cause = f"{series.framework} ({series.attrs['method']})", series.attrs["cause"]
    if series.status != "complete":
        return f"{name}: {series.status}" + (f": {cause}" if cause else "")
    parts = [*map(_phrase, _readings(series)), f"{series.attrs['steps']:,} steps"]
    if (realizations := series.attrs["realizations_done"]) > 1:
        parts[-1] += f" in {realizations} realizations"
    return f"{name}: {', '.join(parts)}"


def _phrase(reading: Reading) -> str:
    error = "" if reading.error is None else f" ± {reading.error:.2g}"
    drift = " (still drifting)" if reading.drifting else ""
    return f"{reading.label} {reading.value:.4g}{error}{reading.remark}{drift}"


def _drifts(series: Series) -> bool:
    return any(
        value for name, value in series.attrs.items() if name.endswith(("drifting", "_drift"))
    )
