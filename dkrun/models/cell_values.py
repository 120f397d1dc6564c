"""A formula's value for each cell of a grid."""

import functools
import itertools
from dataclasses import replace

import numpy as np

from dkrun.errors import InputError
from dkrun.formula.syntax import steps_in
from dkrun.formula.term import Term, values_of
from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import AXES, Grid
from dkrun.numerics.jumps import find_fault

#: A cell with a step in it is averaged over this many points along an axis, by dimension.
_POINTS = (64, 16, 6)
#: A close look takes about this many points, by the number of axes that a formula depends on.
_CLOSE_LOOK = (1, 2**14, 2**20, 2**20)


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


def averaged_on_cells(term: Term, grid: Grid, power: int = 1, **others: float) -> Array:
    """Each cell's mean of a formula, or of a power of it, with features far thinner than a cell."""
    used = {name: value for name, value in others.items() if name in term.variables}
    return np.broadcast_to(_close_means(term, grid, power, **used), grid.shape)


@functools.lru_cache(maxsize=16)  # Each framework, and each point of a sweep, asks for the same.
def _close_means(term: Term, grid: Grid, power: int, **others: float) -> Array:
    """The means, with a single cell along each axis that the formula does not depend on."""
    varies = [x in term.variables for x in AXES[: grid.dimension]]
    cells = replace(grid, shape=tuple(np.where(varies, grid.shape, 1).tolist()))
    parts = max(int((_CLOSE_LOOK[sum(varies)] / cells.size) ** (1 / max(sum(varies), 1))), 1)
    fine = replace(grid, shape=tuple(np.where(varies, np.multiply(grid.shape, parts), 1).tolist()))
    return cell_means(on_cells(term, fine, **others) ** power, cells)


def resolved_share(term: Term, grid: Grid, **others: float) -> float:
    """How much of a formula's mean square its means on the cells keep; 0 if it is 0 everywhere."""
    means, squares = (averaged_on_cells(term, grid, power, **others) for power in (1, 2))
    return float(np.square(means).sum() / squares.sum()) if squares.any() else 0.0


def require_finite(key: str, term: Term, grid: Grid, **others: float) -> None:
    """An InputError that names the config's key, if the term has a pole or a gap in the box."""
    fault = find_fault(term.of_position(**others), grid.edges())
    if fault and fault.is_pole:  # A peak between two edges looks the same.
        fault = find_fault(term.of_position(**others), grid.refined().edges())
    if (fault and fault.is_pole) or not np.isfinite(on_cells(term, grid, **others)).all():
        where = f" at {fault}" if fault and fault.is_pole else ""
        raise InputError(
            f"{key}: {term.text!r} is not finite{where}; it must be finite in the whole box"
        )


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
