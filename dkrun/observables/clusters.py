"""The number of clusters, their mean mass, and in 2D the hexagonal order of their centres.

The density on the grid is smoothed with a Gaussian. A cluster is a connected region that stands
well above the mean, with a peak higher than an ideal gas of as many particles would ever have.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dkrun.config import Config
from dkrun.numerics.buffers import Array, Record
from dkrun.numerics.grid import Grid
from dkrun.numerics.moments import Moments
from dkrun.numerics.regions import centres_of, connected_regions, smoothed
from dkrun.observables.base import Measured, Observable, Piece, Reading, Samples, Summary
from dkrun.observables.defects import can_hold_defects
from dkrun.observables.errors import mean_with_error

#: A cluster's peak is at least this many times the mean density.
_CONTRAST = 1.5
#: An ideal gas has a cluster in at most this share of its samples.
_BY_CHANCE = 1e-3
#: Each dataset as a ratio of two columns of the row; a mean over no cluster is NaN.
_COUNT, _MASS, _ORDER, _HAS_ORDER, _ONE = range(5)
_RATIOS = {
    "cluster_count": (_COUNT, _ONE),
    "cluster_mass": (_MASS, _COUNT),
    "bond_order": (_ORDER, _HAS_ORDER),
}
_LABELS = {"cluster_count": "cluster count", "cluster_mass": "cluster mass", "bond_order": "|ψ6|"}


def bond_order(centres: Array, grid: Grid) -> float:
    """|⟨ψ₆⟩|, where ψ₆ is the mean of e^(6iθ) over a centre's Delaunay neighbours; NaN if none."""
    from scipy.spatial import Delaunay, QhullError

    if len(centres) < 3:
        return math.nan
    shifts = itertools.product(
        *(
            (0, -side, side)[: 3 if ring else 1]
            for side, ring in zip(grid.length, grid.periodic, strict=True)
        )
    )
    points = np.concatenate([centres + shift for shift in shifts]) / max(grid.length)
    try:
        first, neighbours = Delaunay(points).vertex_neighbor_vertices
    except QhullError:  # They lie in a row.
        return math.nan
    counts = np.diff(first[: len(centres) + 1])
    owners = np.repeat(np.arange(len(centres)), counts)
    dx, dy = (points[neighbours[: len(owners)]] - points[owners]).T
    return float(abs((np.exp(6j * np.arctan2(dy, dx)) / counts[owners]).sum()) / len(centres))


class Clusters(Observable):
    name = averaged = "clusters"
    history = ("clusters",)

    @classmethod
    def columns(cls, config: Config) -> Sequence[str]:
        wanted = config.output.measure
        counted = ["cluster_count", "cluster_mass"] * ("clusters" in wanted)
        return counted + ["bond_order"] * ("bond_order" in wanted)

    def applies(self) -> bool:
        return bool(self.columns(self.config))

    @functools.cached_property
    def _width(self) -> float:
        """A sixth of the interactions' range, or without any what holds 20 particles."""
        grid, equation = self.grid, self.subject.equation
        if given := self.config.output.cluster_smoothing:
            return given
        if functions := equation.interactions:
            return max(min(f.radius for f in functions) / 6, max(grid.spacing) / 2)
        particles = (self.config.N or math.inf) * (equation.mass or equation.expected_mass or 1)
        side = (20 * grid.volume / particles) ** (1 / grid.dimension)
        return max(min(side / math.sqrt(4 * math.pi), max(grid.length) / 32), *grid.spacing)

    @functools.cached_property
    def _kernel(self) -> Array:
        """The weights with which the smoothed density of a corner cell sums the cells."""
        point = np.zeros(self.grid.shape)
        point.flat[0] = 1
        weights = smoothed(point, self.grid, self._width)
        return np.asarray(weights[weights > 1e-6 * weights.max()])

    def _chance_peak(self, particles: float) -> float:
        """Chernoff's bound on the smoothed density of an ideal gas, over its mean."""
        per_cell, weights = particles / self.grid.size, self._kernel
        slopes = np.geomspace(1e-7, 30, 200)[:, None] / weights.max()
        logarithm = per_cell * np.expm1(slopes * weights).sum(axis=1)
        return float(
            np.min((math.log(self.grid.size / _BY_CHANCE) + logarithm) / slopes[:, 0]) / per_cell
        )

    def measure(self, samples: Samples) -> Record:
        return {"clusters": np.array([self._row(density) for density in samples.density])}

    def _row(self, density: Array) -> list[float]:
        grid, mean, N = self.grid, float(density.mean()), self.subject.N
        if not mean > 0:
            return [0, 0, 0, 0, 1]
        peak = max(_CONTRAST, self._chance_peak(N * mean * grid.volume) if N else 0)
        smooth = smoothed(density, grid, self._width) / mean
        labels = connected_regions(smooth > (1 + peak) / 2, grid)
        kept = np.unique(labels[smooth > peak])
        inside = np.isin(labels, kept)
        order = math.nan
        if "bond_order" in self.config.output.measure:
            order = bond_order(centres_of(labels, smooth, grid)[kept], grid)
        mass = float(density[inside].sum()) * grid.cell_volume
        return [len(kept), mass, np.nan_to_num(order), not math.isnan(order), 1]

    def datasets(self, measured: Measured) -> Iterator[Piece]:
        for start, means in measured.history("clusters"):
            for name in self.columns(self.config):
                yield Piece(name, ("time",), _ratio(name, means.T), start)

    def summarise(self, measured: Measured) -> Summary:
        history, between = self.in_window(measured, "clusters"), measured.total(self.name)
        summary: Summary = {
            n: float(_ratio(n, history.mean(axis=0))) for n in self.columns(self.config)
        }
        if count := summary.get("cluster_count"):
            scatter = Moments.unpack(between)[_COUNT]
            summary |= mean_with_error(
                "cluster_count",
                self.subject,
                history[:, _COUNT],
                scatter,
                0,
                count,
                defects=can_hold_defects(self, measured),
            )
        return {
            name: value
            for name, value in summary.items()
            if value is not None and not math.isnan(value)
        }

    def readings(self, summary: Mapping[str, Any]) -> Iterator[Reading]:
        for name in [name for name in self.columns(self.config) if name in summary]:
            error, drifting = summary.get(f"{name}_error"), bool(summary.get(f"{name}_drift"))
            size = None if name == "cluster_mass" else max(summary[name], 1)
            yield Reading(
                name, _LABELS[name], summary[name], error, drifting, size=size, is_mean=True
            )


def _ratio(name: str, columns: Array) -> Array:
    top, bottom = (columns[index] for index in _RATIOS[name])
    return np.asarray(top / np.where(bottom > 0, bottom, np.nan))
