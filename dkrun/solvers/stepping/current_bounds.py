"""The bounds on dt under which a particle's move may be taken for a straight line.

That line's ends settle what crosses a plane, and the current along a constant vector. Any other
current depends on the path in between.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dkrun.models.cell_values import on_cells
from dkrun.models.currents import Counted, Current
from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import AXES, IRRATIONALS, Grid

#: k·ℓ for a move of the length ℓ under a vector with the wavenumber k. The error is (k·ℓ)²/8.
_OF_VECTOR = 0.25
#: For the flux in 2D and 3D, a move's length over the side of a cell.
_OF_CELL = 0.5
#: A move's length over the distance between open walls. None must pass through both in one step.
_OF_OPEN_SIDE = 0.2
#: A straight line misses the area that a path sweeps, which misstates a vector's circulation by
#: the share k·dt in a trap of stiffness k. The bounds from forces are then this much shorter.
_WITH_CURL = 1 / 12
#: A vector is looked at on at least this many cells along an axis, by dimension, and so many times.
_CELLS, _TIMES = (256, 128, 32), 5


class MoveLimits(NamedTuple):
    #: 1/ℓ, for the longest root mean square move ℓ along an axis; 0 if any length will do.
    per_length: float = 0.0
    #: The least 1/dt, over the 1/dt that forces and flows ask for; 0 if no vector has a curl.
    per_force_rate: float = 0.0


def move_limits(equation: Equation, counted: Counted, species: int) -> MoveLimits:
    grid, lengths, has_curl = equation.grid, [math.inf], False
    currents = [each for each in counted.currents if species in each.species]
    if counted.flux:  # In 1D the bound only keeps the count quick.
        lengths.append(_OF_CELL * min(grid.spacing) if grid.dimension > 1 else grid.length[0])
    if counted.flux or currents:
        lengths.append(_OF_OPEN_SIDE * equation.open_side)
    for current in currents:
        for f, fine in _looks(current, grid, counted.span):
            slopes = np.array([[_slope(row, fine, a) for a in range(len(f))] for row in f])
            steepness, spread = np.square(slopes).sum(), sum(row.var() * row.size for row in f)
            if spread > 1e-20 * np.square(f).sum():
                lengths.append(_OF_VECTOR * math.sqrt(spread / steepness))
                has_curl |= _has_curl(f, fine)
    return MoveLimits(1 / min(lengths), has_curl / _WITH_CURL)


def _looks(current: Current, grid: Grid, span: tuple[float, float]) -> Iterator[tuple[Array, Grid]]:
    """f with the axes (component, x…) on a fine grid, at a few times; nothing if it is uniform."""
    if current.variables.isdisjoint(AXES):
        return
    fine = replace(grid, shape=tuple(max(n, _CELLS[grid.dimension - 1]) for n in grid.shape))
    shares = np.arange(1, 1 + (_TIMES if "t" in current.variables else 1)) * IRRATIONALS[0] % 1
    for time in span[0] + (span[1] - span[0]) * shares:
        f = np.zeros((grid.dimension, *fine.shape))
        for axis, term in current.along.items():
            f[axis] = np.nan_to_num(on_cells(term, fine, t=time), posinf=0, neginf=0)
        yield f, fine


def _slope(values: Array, grid: Grid, axis: int) -> Array:
    """To the next cell, so that a jump at the edge of a periodic box counts too."""
    beyond = values.take([0 if grid.periodic[axis] else -1], axis)
    return np.asarray(np.diff(values, axis=axis, append=beyond) / grid.spacing[axis])


def _has_curl(f: Array, grid: Grid) -> bool:
    """Whether ∂f_a/∂x_b differs from ∂f_b/∂x_a by more than centred differences would anyway."""
    axes = range(grid.dimension)
    slopes = np.array([[np.gradient(row, grid.spacing[a], axis=a) for a in axes] for row in f])
    return bool(np.square(slopes - slopes.swapaxes(0, 1)).sum() > 1e-3 * np.square(slopes).sum())
