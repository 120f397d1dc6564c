"""The bounds on dt under which a particle's move may be taken for a straight line.

That line's ends settle what crosses a plane, and the current along a constant vector. Any other
current depends on the path in between.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dkrun.formula.syntax import parts_in
from dkrun.formula.term import Term
from dkrun.models.cell_values import averaged_on_cells
from dkrun.models.currents import Counted, finest_cells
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
#: A vector that depends on t is looked at after these shares of the run.
_MOMENTS = np.arange(1, 9) * IRRATIONALS[0] % 1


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
    fine = finest_cells(grid)
    for current in (each for each in currents if each.variables.intersection(AXES)):
        start, end = counted.span
        times = start + (end - start) * _MOMENTS[: None if "t" in current.variables else 1]
        looks = [_on_grid(current.along, fine, time) for time in times]
        if not (looks := [f for f in looks if _length(f, fine) < math.inf]):
            # It is uniform at all those times. At others it may be as rough as any of its parts.
            terms = (f for f in current.along.values() if "t" in f.variables)
            parts = [replace(f, expression=e) for f in terms for e in parts_in(f.expression, AXES)]
            lengths += [_length(_on_grid({0: part}, fine, start), fine) for part in parts]
            has_curl |= bool(parts) and grid.dimension > 1
        lengths += [_length(f, fine) for f in looks]
        has_curl |= any(_has_curl(f, fine) for f in looks)
    return MoveLimits(1 / min(lengths), has_curl / _WITH_CURL)


def _on_grid(components: Mapping[int, Term], grid: Grid, time: float) -> Array:
    """A vector, with the axes (component, x…)."""
    f = np.zeros((grid.dimension, *grid.shape))
    for axis, term in components.items():
        f[axis] = np.nan_to_num(averaged_on_cells(term, grid, t=time), posinf=0, neginf=0)
    return f


def _length(f: Array, grid: Grid) -> float:
    """The longest move under a vector whose wavenumber is k = √(⟨|∇f|²⟩/Var f)."""
    spread = sum(row.var() for row in f)
    if spread <= 1e-20 * np.square(f).mean():
        return math.inf
    slopes = (_slope(row, grid, axis) for row in f for axis in range(grid.dimension))
    return _OF_VECTOR * math.sqrt(spread / sum(np.square(each).mean() for each in slopes))


def _slope(values: Array, grid: Grid, axis: int) -> Array:
    """To the next cell, so that a jump at the edge of a periodic box counts too."""
    beyond = values.take([0 if grid.periodic[axis] else -1], axis)
    return np.asarray(np.diff(values, axis=axis, append=beyond) / grid.spacing[axis])


def _has_curl(f: Array, grid: Grid) -> bool:
    """Whether ∂f_a/∂x_b differs from ∂f_b/∂x_a by more than centred differences would anyway."""
    axes = range(grid.dimension)
    slopes = np.array([[np.gradient(row, grid.spacing[a], axis=a) for a in axes] for row in f])
    return bool(np.square(slopes - slopes.swapaxes(0, 1)).sum() > 1e-3 * np.square(slopes).sum())
