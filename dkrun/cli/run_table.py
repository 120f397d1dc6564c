"""The table that closes a single run: a row for each quantity, and a column for each framework."""

import math
from collections.abc import Iterator, Sequence

from dkrun.config.timeline import build_timeline
from dkrun.observables.base import Reading
from dkrun.observables.registry import readings_of
from dkrun.storage.result import Series

Row = list[str]
_DRIFTING = " *"
_ROUNDING = 1e-12


def run_table(everyone: Sequence[Series]) -> Iterator[str]:
    """The complete series as aligned lines with their notes, and a line for each of the others."""
    if complete := [each for each in everyone if each.status == "complete"]:
        rows = [["", *(each.framework for each in complete)], *_quantities(complete)]
        rows.append(["method", *(each.attrs["method"] for each in complete)])
        rows.append(["steps", *(f"{each.attrs['steps']:,}" for each in complete)])
        if max(counts := [each.attrs["realizations_done"] for each in complete]) > 1:
            rows.append(["realizations", *map(str, counts)])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for row in rows:
            yield "  " + "   ".join(map(str.ljust, row, widths)).rstrip()
        if note := _note(rows, complete[0]):
            yield note
    for each in everyone:
        if each.status != "complete":
            cause = f": {each.attrs['cause']}" if each.attrs["cause"] else ""
            yield f"  {each.framework} ({each.attrs['method']}): {each.status}{cause}"


def _quantities(complete: Sequence[Series]) -> Iterator[Row]:
    """A quantity that changes in any framework is given at the end in all, with its group."""
    columns = [{r.name: r for r in readings_of(s.config, s.framework, s.attrs)} for s in complete]
    readings = [reading for column in columns for reading in column.values()]
    changing = {each.group or each.name for each in readings if each.shown and each.changes}
    for name in dict.fromkeys(each.name for each in readings if each.shown):
        cells = [column.get(name) for column in columns]
        known = [each for each in cells if each]
        label = known[0].label
        if (known[0].group or name) in changing and all(each.final for each in known):
            label, cells = f"final {label}", [each and each.at_the_end() for each in cells]
        elif known[0].is_mean:
            label = f"mean {label}"
        yield [label, *map(_cell, cells)]
        if any(remarks := [each.remark.strip() if each and each.shown else "" for each in cells]):
            yield ["", *remarks]


def _cell(reading: Reading | None) -> str:
    if reading is None or not reading.shown:
        return "-" if reading is None else "none"
    return _number(reading.value, reading.error) + _DRIFTING * reading.drifting


def _number(value: float, error: float | None) -> str:
    """Four digits, or more if the error needs them. An error at rounding level is left out."""
    if error is None or not _ROUNDING * abs(value) < error < math.inf:
        return f"{value:.4g}"
    digits = math.floor(math.log10(abs(value) or error)) - math.floor(math.log10(error)) + 2
    return f"{value:.{max(digits, 4)}g} ± {error:.2g}"


def _note(rows: Sequence[Row], series: Series) -> str:
    """When the table's numbers were taken."""
    end, notes = series.config.time.end, []
    if any(row[0].startswith("final ") for row in rows):
        notes.append(f"Final values are at t = {end:g}.")
    if any(row[0].startswith("mean ") for row in rows):
        timeline = build_timeline(series.config)
        times = timeline.samples[timeline.window :]
        notes.append(f"Means are over {len(times)} samples, from t = {times[0]:g} to {end:g}.")
    if any(cell.endswith(_DRIFTING) for row in rows for cell in row[1:]):
        notes.append("* is still drifting: run longer, or average later.")
    return " ".join(notes)
