"""Kind `density`: fields as images on a shared scale, and particles as dots."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from dkrun.numerics.buffers import Array
from dkrun.plotting import labels, layout, tiles
from dkrun.plotting.runs import Options, Run
from dkrun.plotting.tiles import Tile

_COLOURS = colormaps["magma"]
_MOST_DOTS, _ARROWS = 100_000, 16
#: With more particles than this in a typical one's cell, and this many, dots would be a blot.
_CROWDED, _MANY = 30, 50_000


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
        self.figure, rows = tiles.arrange(runs, options.times or (None,))
        self._tiles: list[tuple[Tile, Axes, Callable[[int], None]]] = []
        for row, places in rows:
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
            tiles.annotate(axes, tile, labels.join(self._remark(tile.run), "" if common else stamp))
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
        extent = tiles.frame_box(axes, run)
        axes.set_facecolor(_COLOURS(0.0))
        if _has_dots(run):
            count = max(len(self._dots(run, run.snapshot()[0])), 1)
            diameter = min(max(110 / math.sqrt(count), 0.45), 3)
            look: dict[str, Any] = {"markersize": diameter, "markeredgewidth": 0, "alpha": 0.55}
            (dots,) = axes.plot(
                [], [], "o", color=_COLOURS(0.9), snap=False, rasterized=True, **look
            )
            return lambda index: dots.set_data(*self._dots(run, index).T)
        image = axes.imshow([[0]], _COLOURS, scale, aspect="auto", origin="lower", extent=extent)
        return lambda index: image.set_data(self._plane(run, index).T)

    def _plane(self, run: Run, index: int) -> Array:
        """ρ/ρ₀ over x and y."""
        return tiles.plane(run.series.frame("density", index) / tiles.density_unit(run), self._view)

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
        return labels.join(tiles.plane_name(run, self._view), thinned)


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
