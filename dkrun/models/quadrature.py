"""Means of formulas of position over the cells, also where they are far finer than a cell.

Every cell gets some points, and one in which a formula is rough gets many more. Around a small
spot, cells are halved again and again, until the boxes are as small as the spot.
"""

import functools
import itertools
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from dkrun.formula.syntax import Call, Expression, names_in, steps_in
from dkrun.formula.term import values_of
from dkrun.models.landmarks import FINEST, contrasts, spots
from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import AXES, Grid

#: The points of a first look at all cells, in 1D, and of a second where a formula is rough.
_FIRST_LOOK, _SECOND_LOOK = 2**14, 2**20


class Boxes(NamedTuple):
    """The parts of the cells that hold spots. Each array's last axis counts the boxes."""

    #: As given by `first_alike`.
    cell: Array
    #: With a row for each axis: the low corner in the cell, and the side, as shares of the cell.
    low: Array
    side: Array
    #: With a row for each formula: its mean times the box's share of the cell, and its peak.
    shares: Array
    peaks: Array


def _axes(names: Collection[str], grid: Grid) -> list[int]:
    return [axis for axis in range(grid.dimension) if AXES[axis] in names]


def _names(formulas: tuple[Expression, ...]) -> frozenset[str]:
    return frozenset[str]().union(*map(names_in, formulas))


def first_alike(formulas: tuple[Expression, ...], grid: Grid) -> Array:
    """For each cell, the first one that differs from it only along axes that no formula uses."""
    axes, cells = _axes(_names(formulas), grid), np.arange(grid.size).reshape(grid.shape)
    first = cells[*(slice(None if axis in axes else 1) for axis in range(grid.dimension))]
    return np.broadcast_to(first, grid.shape).ravel()


def _even_points(dimension: int, count: int, *, sheared: bool) -> Array:
    """Up to `count` points in the unit cube, with a row for each axis.

    If they are `sheared`, no two share a coordinate, which locates an edge along an axis better.
    """
    parts = max(int(count ** (1 / dimension) + 1e-9), 1)
    points = np.reshape(
        np.meshgrid(*[(np.arange(parts) + 0.5) / parts] * dimension), (dimension, -1)
    )
    shears = ((np.roll(points, b, axis=0) - 0.5) / parts**b for b in range(1, dimension))
    return np.asarray(points + sum(shears)) if sheared else points


def _in_boxes(grid: Grid, axes: list[int], low: Array, offsets: Array) -> dict[str, Array]:
    """Coordinates with the axes (box, point), from corners and offsets in units of the cells."""
    return {
        AXES[axis]: grid.corner[axis] + (corner[:, None] + offset) * grid.spacing[axis]
        for axis, corner, offset in zip(axes, low, offsets, strict=True)
    }


def points_in_cells(
    grid: Grid, names: Collection[str], cells: Array, count: int, *, sheared: bool = False
) -> dict[str, Array]:
    """Up to `count` even points in each of these cells, with the axes (cell, point).

    They are spread along the axes among `names`, and the other coordinates are left out.
    """
    axes = _axes(names, grid)
    low = np.array(np.unravel_index(cells, grid.shape))[axes]
    return _in_boxes(grid, axes, low, _even_points(len(axes), count, sheared=sheared))


@functools.lru_cache(maxsize=16)
def means_and_peaks(
    formulas: tuple[Expression, ...], grid: Grid, effort: float = 1.0
) -> tuple[Array, Array]:
    """The formulas' means and largest sizes, each with the axes (formula, cell).

    A point at which one is undefined counts as 0, unless the whole cell is so. `effort` scales
    the numbers of points, so that a second estimate can show the error of the first.
    """
    names, (means, peaks) = _names(formulas), np.zeros((2, len(formulas), grid.size))
    if not names:
        return means, peaks
    alike = first_alike(formulas, grid)
    distinct = np.unique(alike)

    def look(cells: Array, points: int) -> Array:
        """Set the means and peaks in these cells, and return those in which a formula is rough."""
        at = points_in_cells(
            grid, names, cells, int(effort * points / cells.size), sheared=cells is not distinct
        )
        rough, parts = np.zeros(cells.size, bool), (points / cells.size) ** (1 / len(names))
        for row, formula in enumerate(formulas):
            values = values_of(formula, at)
            defined = np.isfinite(values)
            values[~defined & defined.any(axis=1, keepdims=True)] = 0
            means[row, cells], peaks[row, cells] = values.mean(axis=1), np.abs(values).max(axis=1)
            rough |= np.ptp(values, axis=1) > 0.1 * np.nanmax(peaks[row], initial=0)
            for step in steps_in(formula):  # A step may lie between the points.
                if len(step.arguments) == 2:
                    gap = values_of(Call("sub", step.arguments), at)
                    rough |= np.abs(gap).min(axis=1) < 2 * np.ptp(gap, axis=1) / parts
        return np.asarray(cells[rough])

    first = max(_FIRST_LOOK * len(names) ** 3, min(3 ** len(names) * distinct.size, 2**22))
    rough = look(distinct, first)
    if 0 < 2 * rough.size * first < _SECOND_LOOK * distinct.size:
        look(rough, _SECOND_LOOK)
    boxes = boxes_around_spots(formulas, grid, effort)
    means[:, boxes.cell] *= 0  # A cell that is undefined stays so.
    np.add.at(means.T, boxes.cell, boxes.shares.T)
    np.maximum.at(peaks.T, boxes.cell, boxes.peaks.T)
    return np.ascontiguousarray(means[:, alike]), peaks[:, alike]


@functools.lru_cache(maxsize=16)
def boxes_around_spots(formulas: tuple[Expression, ...], grid: Grid, effort: float) -> Boxes:
    axes, d = _axes(_names(formulas), grid), grid.dimension
    levels = [Boxes(np.zeros(0, int), *np.zeros((2, d, 0)), *np.zeros((2, len(formulas), 0)))]
    for low, size in _halvings(formulas, grid, axes):
        count = int(effort * max(_SECOND_LOOK / (2 * low.shape[1]), 2**10))
        at = _in_boxes(grid, axes, low, size * _even_points(len(axes), count, sheared=True))
        values = np.nan_to_num([values_of(each, at) for each in formulas], posinf=0, neginf=0)
        corner, side = np.zeros((d, low.shape[1])), np.ones((d, low.shape[1]))
        corner[axes], side[axes] = low, size
        cell = np.asarray(np.ravel_multi_index(tuple(corner.astype(int)), grid.shape))
        shares = values.mean(axis=2) * size ** len(axes)
        levels.append(Boxes(cell, corner % 1, side, shares, np.abs(values).max(axis=2)))
    return Boxes(*(np.hstack(each) for each in zip(*levels, strict=True)))


def _small(formula: Expression, grid: Grid) -> tuple[Array, Array]:
    """Its `spots`. Of those without a width only the poles count, as the finest spots."""
    places, widths = spots(formula, grid)
    kept = (widths > 0) | (contrasts(formula, places, grid) > 100)
    return places[:, kept], np.maximum(widths[kept], FINEST)


def _halvings(
    formulas: tuple[Expression, ...], grid: Grid, axes: list[int]
) -> Iterator[tuple[Array, float]]:
    """For each size, the low corners of the boxes that are not halved again, in units of cells."""
    if not axes:
        return
    shape, corner, spacing = (
        np.array(v)[axes, None] for v in (grid.shape, grid.corner, grid.spacing)
    )
    places, widths = map(np.hstack, zip(*(_small(each, grid) for each in formulas), strict=True))
    places, widths = (places[axes] - corner) / spacing, widths * shape.min()
    places, widths = places[:, widths < 1 / 8], widths[widths < 1 / 8]
    for row, axis in enumerate(axes):  # A spot at a periodic edge goes on at the other end.
        inside = places[row] - shape[row] / 2
        at_edge = grid.periodic[axis] & (np.abs(inside) > shape[row] / 2 - 0.5)
        images = places[:, at_edge]
        images[row] -= np.sign(inside[at_edge]) * shape[row]
        places, widths = np.hstack([places, images]), np.append(widths, widths[at_edge])
    halves = np.array(list(itertools.product((0, 0.5), repeat=len(axes)))).T[:, None]
    around = np.clip(np.floor(places[..., None] + 2 * halves - 0.5), 0, shape[..., None] - 1)
    low, size = np.unique(around.reshape(len(axes), -1), axis=1), 1.0
    while low.size:
        apart = np.abs(low[..., None] + size / 2 - places[:, None]).max(axis=0)
        near = np.any((apart < size) & (size > 2 * widths), axis=1)
        if not near.all():
            yield low[:, ~near], size
        low, size = (low[:, near, None] + size * halves).reshape(len(axes), -1), size / 2
