"""The few lines that close a run."""

from collections import Counter
from typing import Any

from dkrun.models.equation import build_equation
from dkrun.observables.front import at_wall
from dkrun.observables.transitions import describe_transitions
from dkrun.runner.plan import describe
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
    parts = []
    if row["structure_peak"] is not None:
        error = "" if row["structure_peak_error"] is None else " ± {structure_peak_error:.2g}"
        drift = " (still drifting)" if row["drifting"] else ""
        parts.append(f"peak s = {{structure_peak:.4g}}{error} at k = {{peak_k:.4g}}{drift}")
    front = row["front_position"]
    if front is not None and not at_wall(front, build_equation(series.config).grid):
        parts.append("front at {front_position:.4g}")
    if row["effective_diffusivity"] is not None:
        parts.append("effective diffusivity {effective_diffusivity:.4g}")
    parts.append(f"{series.attrs['steps']:,} steps")
    if (realizations := series.attrs["realizations_done"]) > 1:
        parts[-1] += f" in {realizations} realizations"
    return f"{name}: {', '.join(parts).format_map(row)}"
