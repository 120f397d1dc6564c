"""Kind `density`: fields as images on a shared scale, and particles as dots."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from dkrun.numerics.buffers import Array
from dkrun.plotting import labels, layout
from dkrun.plotting.runs import Options, Run

_COLOURS = colormaps["magma"]
_NAMES = {"particles": "particles", "dk": "Dean-Kawasaki field", "deterministic": "deterministic"}
_MOST_DOTS, _ARROWS = 100_000, 16
#: With more particles than this in a typical one's cell, and this many, dots would be a blot.
_CROWDED, _MANY = 30, 50_000


class Tile(NamedTuple):
    """One picture: a run at a time (None for the last), and what sets its row apart."""

    run: Run
    time: float | None
    note: str


def fits(run: Run) -> bool:
    return run.dimension > 1 and run.has("density")


def draw(runs: Sequence[Run], options: Options) -> Figure:
    return Board(runs, options).figure


class Board:
    """Rows of tiles, a row for each file, point and time. Each row has one colour scale.

    Rows of a single tile are laid side by side instead, all on one scale. With `animated`, the
    scale covers every snapshot, for `show` to step through them.
    """

    def __init__(self, runs: Sequence[Run], options: Options, *, animated: bool = False) -> None:
        self._view = options.view
        rows = _rows(runs, options.times or (None,))
        columns = max(map(len, rows))
        if columns == 1:
            rows = [[tile for row in rows for tile in row]]
        sides = runs[0].config.grid.length
        size = (3.0, 0.65 + 2.35 * min(max(sides[1] / sides[0], 0.3), 1.6))
        width = max(map(len, rows))
        self.figure, slots = layout.grid(len(rows) * width, columns if columns > 1 else None, size)
        self._tiles: list[tuple[Tile, Axes, Callable[[int], None]]] = []
        for number, row in enumerate(rows):
            places = slots[number * width : (number + 1) * width]
            for unused in places[len(row) :]:
                unused.set_axis_off()
            scale = self._add_scale(row, places, animated)
            for tile, axes in zip(row, places, strict=False):
                paint = self._add_tile(tile.run, axes, scale)
                if tile.run.has("polarisation") and tile.run.dimension == 2:
                    paint = _with_arrows(tile.run, axes, paint)
                self._tiles.append((tile, axes, paint))
        anywhere = len(runs) > 1 and all(run.wanders for run in runs)
        self._heading = labels.join(labels.heading(runs), "a pattern can lie anywhere" * anywhere)
        self.show()

    def show(self, time: float | None = None) -> None:
        """Draw the snapshots nearest to a time, or those that the tiles name."""
        shots = [tile.run.snapshot(tile.time if time is None else time) for tile, *_ in self._tiles]
        stamps = [labels.times([shown]) for _, shown in shots]
        common = stamps[0] if len(set(stamps)) == 1 else ""
        for (tile, axes, paint), (index, _), stamp in zip(self._tiles, shots, stamps, strict=True):
            paint(index)
            name = _NAMES[tile.run.framework] + labels.status(tile.run)
            detail = labels.join(tile.note, self._remark(tile.run), "" if common else stamp)
            first_column = axes.get_subplotspec().is_first_col()  # type: ignore[union-attr]
            layout.annotate(axes, f"{name}\n{detail}".strip(), "x", "y" if first_column else "")
        panels = [axes for _, axes, _ in self._tiles]
        layout.finish(self.figure, panels, labels.join(self._heading, common))

    def _add_scale(self, row: Sequence[Tile], places: Sequence[Axes], animated: bool) -> Normalize:
        fields = [tile for tile in row if not _has_dots(tile.run)]
        if not fields:
            return Normalize()
        low, top, high = _extremes(
            self._plane(run, index)
            for run, time, _ in fields
            for index in (range(run.snapshot()[0] + 1) if animated else [run.snapshot(time)[0]])
        )
        flat = top - low <= 1e-4 * abs(top)
        scale = Normalize(0, max(2 * top, 1)) if flat else Normalize(max(low, 0), top)
        ends = ("neither", "min", "max", "both")[(low < 0) + 2 * (high > top and not flat)]
        bar = ScalarMappable(scale, _COLOURS)
        self.figure.colorbar(bar, ax=places, label="ρ / ρ₀", extend=ends, shrink=0.85, pad=0.02)
        return scale

    def _add_tile(self, run: Run, axes: Axes, scale: Normalize) -> Callable[[int], None]:
        """Set up a tile, and return what paints a snapshot on it."""
        width, height = run.config.grid.length[:2]
        left, bottom = run.equation.grid.corner[:2]
        axes.set(xlim=(left, left + width), ylim=(bottom, bottom + height), facecolor=_COLOURS(0.0))
        axes.set_box_aspect(min(max(height / width, 0.1), 4))
        if _has_dots(run):
            count = max(len(self._dots(run, run.snapshot()[0])), 1)
            diameter = min(max(110 / math.sqrt(count), 0.45), 3)
            look: dict[str, Any] = {"markersize": diameter, "markeredgewidth": 0, "alpha": 0.55}
            (dots,) = axes.plot(
                [], [], "o", color=_COLOURS(0.9), snap=False, rasterized=True, **look
            )
            return lambda index: dots.set_data(*self._dots(run, index).T)
        extent = (left, left + width, bottom, bottom + height)
        image = axes.imshow([[0]], _COLOURS, scale, aspect="auto", origin="lower", extent=extent)
        return lambda index: image.set_data(self._plane(run, index).T)

    def _plane(self, run: Run, index: int) -> Array:
        """ρ/ρ₀ over x and y. ρ₀ is the start's mean density, or 1/volume for an empty start."""
        mean = (run.equation.mass or 1) / run.equation.grid.volume
        density = run.series.frame("density", index) / mean
        if run.dimension == 2:
            return np.asarray(density)
        middle = density.shape[2] // 2
        return np.asarray(density[..., middle] if self._view == "slice" else density.mean(axis=2))

    def _dots(self, run: Run, index: int) -> Array:
        """x and y of the particles; in a slice, of those in the fields' layer of cells."""
        positions = run.series.frame("positions", index)[:: _thinning(run, self._view)]
        if run.dimension == 3 and self._view == "slice":
            grid = run.equation.grid
            positions = positions[
                (positions[:, 2] - grid.corner[2]) // grid.spacing[2] == grid.shape[2] // 2
            ]
        return np.asarray(positions[:, :2])

    def _remark(self, run: Run) -> str:
        every = _thinning(run, self._view) if _has_dots(run) else 1
        thinned = f"1 in {every} shown" if every > 1 else ""
        if run.dimension == 2:
            return labels.join(thinned, "arrows: polarisation" * run.has("polarisation"))
        z = run.equation.grid.centres()[2]
        plane = f"z = {z[len(z) // 2]:.3g}" if self._view == "slice" else "projected along z"
        return labels.join(plane, thinned)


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


def _with_arrows(run: Run, axes: Axes, paint: Callable[[int], None]) -> Callable[[int], None]:
    """The polarisation over blocks of cells; 20% of the mean density is as long as a block."""
    grid = run.equation.grid
    starts = [np.arange(0, n, math.ceil(n / _ARROWS)) for n in grid.shape]
    x, y = (
        np.add.reduceat(c, s) / np.diff([*s, len(c)])
        for c, s in zip(grid.centres(), starts, strict=True)
    )
    still, block = np.zeros((len(y), len(x))), min(grid.length) / _ARROWS
    arrows = axes.quiver(
        x,
        y,
        still,
        still,
        color="#56b4e9",
        pivot="middle",
        angles="xy",
        scale_units="xy",
        scale=0.2 / block,
        width=0.006,
    )

    def both(index: int) -> None:
        paint(index)
        p = run.series.frame("polarisation", index)
        sums = np.add.reduceat(np.add.reduceat(p, starts[0], 1), starts[1], 2)
        shares = sums * still.size / (run.series.frame("density", index).sum() or 1)
        arrows.set_UVC(*(shares / np.maximum(np.hypot(*shares) / 0.3, 1)).transpose(0, 2, 1))

    return both


def _has_dots(run: Run) -> bool:
    if not run.has("positions"):
        return False
    counts = (
        run.series.frame("density", run.snapshot()[0])
        * (run.config.N or 1)
        * run.equation.grid.cell_volume
    )
    return bool(
        counts.sum() < _MANY
        or np.square(counts).sum() < _CROWDED * counts.sum()
        or run.dimension == 3
    )


def _thinning(run: Run, view: str) -> int:
    layers = run.config.grid.shape[2] if run.dimension == 3 and view == "slice" else 1
    return max(math.ceil(run.series.length("particle") / layers / _MOST_DOTS), 1)


def _extremes(planes: Iterable[Array]) -> tuple[float, float, float]:
    """The least value, the top of the scale (which leaves out rare spikes), and the greatest."""
    levels = np.array([np.quantile(plane, [0, 0.998, 1]) for plane in planes])
    low, top, high = levels[:, 0].min(), levels[:, 1].max(), levels[:, 2].max()
    return float(low), float(top if 0.3 * high < top < 0.95 * high else high), float(high)
