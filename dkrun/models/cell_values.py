"""A formula's value for each cell of a grid."""

import functools
import itertools
from collections.abc import Collection

import numpy as np

from dkrun.formula.syntax import Call, Expression, names_in, steps_in
from dkrun.formula.term import Term, values_of
from dkrun.models.landmarks import landmarks
from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import AXES, Grid

#: A cell with a step in it is averaged over this many points along an axis, by dimension.
_POINTS = (64, 16, 6)
#: The points of a first look at all cells, in 1D, and of a second where a formula is rough.
_FIRST_LOOK, _SECOND_LOOK = 2**14, 2**20


def on_cells(term: Term, grid: Grid, **others: Array | float) -> Array:
    """The value at the centre, or where a step such as x > a runs through the cell, its mean."""
    centres = grid.coordinates()
    values, steps = term(**centres, **others), list(steps_in(term.expression))
    crossed = np.zeros(grid.shape, bool)
    for step, corner in itertools.product(steps, itertools.product((-1, 1), repeat=grid.dimension)):
        axes = zip(centres.items(), corner, grid.spacing, strict=True)
        near = {name: x + side * 0.499 * h for (name, x), side, h in axes}
        crossed |= values_of(step, near | others) != values_of(step, centres | others)
    if crossed.any():
        count = _POINTS[grid.dimension - 1]
        offsets = np.meshgrid(*(((np.arange(count) + 0.5) / count - 0.5) * h for h in grid.spacing))
        there = {
            n: np.broadcast_to(v, grid.shape)[crossed][:, None]
            for n, v in (centres | others).items()
        }
        there |= {n: there[n] + shift.ravel() for n, shift in zip(centres, offsets, strict=True)}
        values[crossed] = term(**there).mean(axis=1)
    return values


def points_in_cells(
    grid: Grid, names: Collection[str], cells: Array, count: int, *, sheared: bool = False
) -> dict[str, Array]:
    """Up to `count` even points in each of these cells, with the axes (cell, point).

    They are spread along the axes among `names`, and the other coordinates are left out. If they
    are `sheared`, no two share a coordinate, which locates an edge along an axis far better.
    """
    axes = [axis for axis in range(grid.dimension) if AXES[axis] in names]
    parts = max(int(count ** (1 / len(axes)) + 1e-9), 1)
    offsets = np.meshgrid(*[(np.arange(parts) + 0.5) / parts] * len(axes))
    if sheared:
        shears = [
            sum((offsets[a - b] - 0.5) / parts**b for b in range(1, len(axes)))
            for a in range(len(axes))
        ]
        offsets = tuple(at + shear for at, shear in zip(offsets, shears, strict=True))
    indices = np.unravel_index(cells, grid.shape)
    return {
        AXES[axis]: grid.corner[axis] + (indices[axis][:, None] + at.ravel()) * grid.spacing[axis]
        for axis, at in zip(axes, offsets, strict=True)
    }


@functools.lru_cache(maxsize=16)
def means_and_peaks(formulas: tuple[Expression, ...], grid: Grid) -> tuple[Array, Array]:
    """Formulas of position: their means and largest sizes, each with the axes (formula, cell).

    A point at which one is undefined counts as 0, unless the whole cell is so.
    """
    names = frozenset[str]().union(*map(names_in, formulas))
    means, peaks = np.zeros((2, len(formulas), grid.size))
    if not names:
        return means, peaks
    # Along an axis that no formula depends on, one cell stands for all.
    used = [n if x in names else 1 for x, n in zip(AXES, grid.shape, strict=False)]
    distinct = np.arange(grid.size).reshape(grid.shape)[*map(slice, used)].ravel()

    def look(cells: Array, points: int) -> Array:
        """Set the means and peaks in these cells, and return those in which a formula is rough."""
        at = points_in_cells(
            grid, names, cells, points // cells.size, sheared=cells is not distinct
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
    if (spots := _cells_with_spots(formulas, grid, used)).size:
        look(spots, _SECOND_LOOK * min(spots.size, 4))
    alike = np.broadcast_to(distinct.reshape(used), grid.shape).ravel()
    return np.ascontiguousarray(means[:, alike]), peaks[:, alike]


def _cells_with_spots(formulas: tuple[Expression, ...], grid: Grid, used: list[int]) -> Array:
    """The cells around each landmark where a formula is far larger than 1/5 of a cell away."""
    d, found = grid.dimension, [np.zeros(0, int)]
    corners = np.array(list(itertools.product((-0.2, 0.2), repeat=d))) * grid.spacing
    for formula in formulas:
        for point in landmarks(formula, grid).T:
            around = np.vstack([point, point + corners])
            here, *beside = np.abs(values_of(formula, dict(zip(AXES, around.T, strict=False))))
            if here > 2 * np.max(beside):
                indices = np.minimum(grid.cells_of(around), np.subtract(used, 1)[:, None])
                found.append(np.ravel_multi_index(tuple(indices), grid.shape))
    return np.unique(np.concatenate(found))


def cell_means(fine: Array, grid: Grid) -> Array:
    """The mean over each cell of values on a finer grid."""
    pairs = [
        size for n, many in zip(grid.shape, fine.shape, strict=True) for size in (n, many // n)
    ]
    return np.asarray(fine.reshape(pairs).mean(axis=tuple(range(1, len(pairs), 2))))


def misplaced(one: Array, other: Array) -> float:
    """The share of the mass by which two profiles differ."""
    first, second = ((each + 1e-300) / (each + 1e-300).sum() for each in (one, other))
    return float(np.abs(first - second).sum() / 2)
