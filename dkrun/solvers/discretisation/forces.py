"""The velocity that a particle has whatever the others do: −∇U + b + α∇D."""

import functools

import numpy as np

from dkrun.formula.syntax import Call, Expression, substituted
from dkrun.formula.term import Term, values_of
from dkrun.models.species import Species
from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import AXES, Grid

#: The largest `missed_rise` at which forces at the cell centres still stand for U.
MISSED_RISE = 0.05


def velocity(species: Species, axis: int) -> Expression:
    """The component along an axis, as a formula."""
    parts = [_descent(species.external_potential, species.grid, axis)]
    if axis in species.drift:
        parts.append(species.drift[axis].expression)
    if species.convention and (fall := _descent(species.diffusivity, species.grid, axis)):
        parts.append(Call("mul", (-species.convention, fall)))
    present = [part for part in parts if part] or [0.0]
    return functools.reduce(lambda a, b: Call("add", (a, b)), present)


def _descent(term: Term | None, grid: Grid, axis: int) -> Expression:
    """−∂ along an axis, by a central difference far finer than the grid."""
    if term is None or AXES[axis] not in term.variables:
        return 0.0
    name, low, length = AXES[axis], grid.corner[axis], grid.length[axis]
    step = 1e-6 * length
    # Both points stay inside the box, as the term may be undefined outside it.
    centre = Call("min", (Call("max", (name, low + step)), low + length - step))
    behind, ahead = (
        substituted(term.expression, {name: Call("add", (centre, each))}) for each in (-step, step)
    )
    return Call("mul", (Call("sub", (behind, ahead)), 0.5 / step))


def external_slopes(species: Species) -> Array:
    """∇U at the cell centres, one flat row an axis; no rows without U."""
    grid, U = species.grid, species.external_potential
    axes = range(grid.dimension if U else 0)
    values = grid.coordinates() | {"t": np.array(species.time)}
    forces = [values_of(_descent(U, grid, axis), values) for axis in axes]
    return -np.array(forces).reshape(len(axes), grid.size)


def missed_rise(species: Species) -> float:
    """The most of U/D between two cell centres that the forces at those centres do not show."""
    if species.external_potential is None:
        return 0.0
    grid, U, missed = species.grid, species.on_grid(species.external_potential), 0.0
    for axis, slope in enumerate(external_slopes(species)):
        # The trapezoid rule, with Euler and Maclaurin's correction for the curvature.
        slope = slope.reshape(grid.shape) * grid.spacing[axis]
        behind, ahead, beyond = (np.roll(slope, shift, axis) for shift in (1, -1, -2))
        felt = (13 * (slope + ahead) - behind - beyond) / 24
        missed = max(missed, float(np.abs(np.roll(U, -1, axis) - U - felt).max()))
    return missed / max(species.uniform_response[0], 1e-300)
