"""Panels: which runs share one, and titles and legends that never cover the data."""

import math
import string
from collections.abc import Sequence
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.transforms import ScaledTranslation

from dkrun.config.tree import FRAMEWORKS
from dkrun.errors import InputError
from dkrun.plotting import labels
from dkrun.plotting.runs import Run

MOST_PANELS = 12
_LEGEND_LINE_INCHES = 0.17
_CHARACTERS_PER_INCH = 13


class Panel(NamedTuple):
    title: str
    runs: list[Run]


def split(runs: Sequence[Run], keys: Sequence[str] | None = None) -> list[Panel]:
    """One panel for each set of values of the keys: by default the swept ones and the branch.

    A run on which a key has no effect, like N without noise, is in every panel that fits it.
    """
    if keys is None:
        keys = [key for run in runs for key in (*run.series.values, "branch", "species")]
    keys = [key for key in labels.differing(runs) if key in keys]
    places = [{key: run.facts[key] for key in keys if key in run.facts} for run in runs]
    distinct = list({tuple(place.items()): place for place in places}.values())
    panels = []
    for place in distinct:
        if any(place.items() < other.items() for other in distinct):
            continue
        members = [
            run for run, own in zip(runs, places, strict=True) if own.items() <= place.items()
        ]
        panels.append(Panel(labels.phrase(place), members))
        if len(panels) > MOST_PANELS:
            raise InputError(
                f"this figure would have more than {MOST_PANELS} panels, one for each value of "
                f"{', '.join(keys)}; choose fewer with --at KEY=VALUE or --branch"
            )
    return panels


def grid(
    count: int, columns: int | None = None, size: tuple[float, float] = (3.7, 2.9)
) -> tuple[Figure, list[Axes]]:
    """A figure with this many axes, each about `size` inches, filled row by row."""
    columns = columns or (2 if count == 4 else min(count, 3))
    rows = math.ceil(count / columns)
    zoom = 1.3 if count == 1 else 1.0
    inches = (zoom * size[0] * columns, zoom * size[1] * rows + 0.3)
    figure = Figure(figsize=inches, layout="constrained")
    spec = figure.add_gridspec(rows, columns)
    return figure, [figure.add_subplot(spec[index]) for index in range(count)]


def annotate(axes: Axes, title: str, x: str, y: str) -> None:
    """Name a panel and its axes. Users' text is shown as it is, never as mathtext."""
    axes.set_title(labels.wrapped(title, 40), loc="left", parse_math=False)
    axes.set_xlabel(x, parse_math=False)
    axes.set_ylabel(y, parse_math=False)


def finish(figure: Figure, panels: Sequence[Axes], heading: str, *, each: bool = False) -> Figure:
    """Add the heading, the panels' letters, and one legend below all or one below `each`."""
    if heading:
        width = int(_CHARACTERS_PER_INCH * (figure.get_figwidth() - 1))
        figure.suptitle(labels.wrapped(heading, width), parse_math=False)
    if 1 < len(panels) <= len(string.ascii_lowercase):
        for letter, axes in zip(string.ascii_lowercase, panels, strict=False):
            axes.set_title(f"({letter}) {axes.get_title('left')}", loc="left", parse_math=False)
    if each:
        _legend_below_each(figure, panels)
    elif entries := _entries(panels, figure.get_figwidth()):
        longest = max(len(line) for label in entries for line in label.split("\n"))
        room = max(1, int(figure.get_figwidth() / (0.8 + longest / 16)))
        rows = math.ceil(len(entries) / room)
        columns = math.ceil(len(entries) / rows)
        _without_math(
            figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns)
        )
        _heighten(figure, rows * max(label.count("\n") + 1 for label in entries))
    return figure


def _legend_below_each(figure: Figure, panels: Sequence[Axes]) -> None:
    below = ScaledTranslation(0, -0.42, figure.dpi_scale_trans)
    rows, columns = panels[0].get_gridspec().get_geometry()  # type: ignore[union-attr]
    lines = 0
    for axes in panels:
        entries = _entries([axes], figure.get_figwidth() / columns)
        place: dict[str, Any] = {
            "bbox_to_anchor": (0.5, 0),
            "bbox_transform": axes.transAxes + below,
        }
        _without_math(axes.legend(entries.values(), entries, loc="upper center", **place))
        lines = max(lines, sum(label.count("\n") + 1 for label in entries))
    _heighten(figure, rows * lines)


def _entries(panels: Sequence[Axes], inches: float) -> dict[str, Any]:
    """Each label once, with the runs before the theory."""
    entries: dict[str, Any] = {}
    for axes in panels:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            text = labels.wrapped(label, int(16 * (inches - 1)))
            if text not in entries or (entries[text].get_alpha() or 1) < (handle.get_alpha() or 1):
                entries[text] = handle
    return dict(sorted(entries.items(), key=lambda entry: not entry[0].startswith(FRAMEWORKS)))


def _without_math(legend: Legend) -> None:
    for text in legend.get_texts():
        text.set_parse_math(False)


def _heighten(figure: Figure, lines: int) -> None:
    figure.set_figheight(figure.get_figheight() + _LEGEND_LINE_INCHES * lines)
