"""The few lines that close a run."""

from collections import Counter
from typing import Any

from dkrun.analysis.transitions import describe_transitions
from dkrun.observables.registry import observables_for
from dkrun.runner.planning.plan import describe
from dkrun.storage.result import Result, Series

#: Lists of series are cut to this length; `dkrun export` has them all.
LISTED = 5


def closing_summary(result: Result) -> str:
    """Each framework's measures for a run; the transitions and the doubts for a sweep."""
    rows = result.summary()
    if result.kind == "run":
        lines = [f"  {_run_line(*pair)}" for pair in zip(result.series, rows, strict=True)]
        return "\n".join([f"{result.path}: {result.status}", *lines])
    counts = ", ".join(f"{n} {status}" for status, n in Counter(r["status"] for r in rows).items())
    lines = [f"{result.path}: {len(rows)} series, {counts}"]
    lines += describe_transitions(result.config, rows)
    for title, chosen in (
        ("Failed", [s for s in result.series if s.status == "failed"]),
        (
            "Still drifting in the averaging window (run longer, or average later)",
            [s for s in result.series if s.attrs.get("drifting")],
        ),
    ):
        if chosen:
            lines.append(f"{title}:")
            lines += [f"  {describe(s.framework, s.branch, s.values)}" for s in chosen[:LISTED]]
            lines += [f"  and {len(chosen) - LISTED} more"] if chosen[LISTED:] else []
    return "\n".join([*lines, "`dkrun export` prints the table, and `dkrun plot` draws it."])


def _run_line(series: Series, row: dict[str, Any]) -> str:
    name = f"{series.framework} ({series.attrs['method']})"
    if series.status != "complete":
        return f"{name}: {series.status}" + (f": {row['cause']}" if row["cause"] else "")
    observables = observables_for(series.config, series.framework)
    parts = [phrase for observable in observables for phrase in observable.phrases(series.attrs)]
    parts.append(f"{series.attrs['steps']:,} steps")
    if (realizations := series.attrs["realizations_done"]) > 1:
        parts[-1] += f" in {realizations} realizations"
    return f"{name}: {', '.join(parts)}"
