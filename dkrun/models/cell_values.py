"""A formula's value for each cell of a grid."""

import itertools

import numpy as np

from dkrun.errors import InputError
from dkrun.formula.syntax import steps_in
from dkrun.formula.term import Term, values_of
from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import Grid
from dkrun.numerics.jumps import find_fault

#: A cell with a step in it is averaged over this many points along an axis, by dimension.
_POINTS = (64, 16, 6)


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


def require_finite(key: str, term: Term, grid: Grid, **others: float) -> None:
    """An InputError that names the config's key, if the term has a pole or a gap in the box."""
    fault = find_fault(term.of_position(**others), grid.edges())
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
