"""Pictures of the xy plane, laid out in rows: one row for each file, point and time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dkrun.numerics.buffers import Array
from dkrun.plotting import labels, layout
from dkrun.plotting.runs import Run

_NAMES = {"particles": "particles", "dk": "Dean-Kawasaki field", "deterministic": "deterministic"}


class Tile(NamedTuple):
    """One picture: a run at a time (None for the last), and what sets its row apart."""

    run: Run
    time: float | None
    note: str


class Row(NamedTuple):
    """Tiles that share their colour scales, and the row's axes, of which the last may be unused."""

    tiles: list[Tile]
    places: list[Axes]


def arrange(
    runs: Sequence[Run], times: Sequence[float | None], bars: int = 1
) -> tuple[Figure, list[Row]]:
    """A figure with room for colour `bars`. Rows of a single tile are joined into one."""
    rows = _rows(runs, times)
    columns = max(map(len, rows))
    if columns == 1:
        rows = [[tile for row in rows for tile in row]]
    sides, width = runs[0].config.grid.length, max(map(len, rows))
    height = 0.65 + 2.35 * min(max(sides[1] / sides[0], 0.3), 1.6)
    size = 3.0 + 0.9 * (bars - 1) / min(width, 3), height
    figure, slots = layout.grid(len(rows) * width, columns if columns > 1 else None, size)
    placed = [Row(row, slots[n * width : (n + 1) * width]) for n, row in enumerate(rows)]
    for row in placed:
        for unused in row.places[len(row.tiles) :]:
            unused.set_axis_off()
    return figure, placed


def frame_box(axes: Axes, run: Run) -> tuple[float, float, float, float]:
    """Fit the axes to the box, and return its left, right, bottom and top."""
    width, height = run.config.grid.length[:2]
    left, bottom = run.equation.grid.corner[:2]
    axes.set(xlim=(left, left + width), ylim=(bottom, bottom + height))
    axes.set_box_aspect(min(max(height / width, 0.1), 4))
    return left, left + width, bottom, bottom + height


def annotate(axes: Axes, tile: Tile, remark: str) -> None:
    name = _NAMES[tile.run.framework] + labels.status(tile.run)
    title = f"{name}\n{labels.join(tile.note, remark)}".strip()
    first_column = axes.get_subplotspec().is_first_col()  # type: ignore[union-attr]
    layout.annotate(axes, title, "x", "y" if first_column else "")


def density_unit(run: Run) -> float:
    """ρ₀: the start's mean density, or 1/volume for an empty start."""
    return (run.equation.mass or 1) / run.equation.grid.volume


def plane(field: Array, view: str) -> Array:
    """A field over x and y: in 3D its middle layer of cells, or its mean along z."""
    if field.ndim == 2:
        return field
    return np.asarray(field[..., field.shape[2] // 2] if view == "slice" else field.mean(axis=2))


def plane_name(run: Run, view: str) -> str:
    if run.dimension == 2:
        return ""
    z = run.equation.grid.centres()[2]
    return f"z = {z[len(z) // 2]:.3g}" if view == "slice" else "projected along z"


def _rows(runs: Sequence[Run], times: Sequence[float | None]) -> list[list[Tile]]:
    """Files share a row unless that would put a framework in it twice."""
    rows = []
    for panel in layout.split(runs):
        notes = dict(zip(panel.runs, labels.distinctions(panel.runs), strict=True))
        repeats = len({run.framework for run in panel.runs}) < len(panel.runs)
        for path in dict.fromkeys(run.path for run in panel.runs) if repeats else [None]:
            members = [run for run in panel.runs if path in (None, run.path)]
            members.sort(key=lambda run: list(_NAMES).index(run.framework))
            for time in times:
                rows.append([Tile(r, time, labels.join(panel.title, notes[r])) for r in members])
    return rows
