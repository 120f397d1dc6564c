"""The force of the external potential."""

import numpy as np

from dkrun.formula.syntax import Call, Expression
from dkrun.formula.term import values_of
from dkrun.models.species import Species
from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import AXES

#: Forces at the cell centres may miss this much of U/D between two of them.
MISSED_RISE = 0.05


def external_force(species: Species, axis: int) -> Expression:
    """−∂U along an axis, by a central difference far finer than the grid."""
    if species.external_potential is None or AXES[axis] not in species.external_potential.variables:
        return 0.0
    U, length = species.external_potential.expression, species.grid.length[axis]
    name, step = AXES[axis], 1e-6 * length
    # Both points stay inside the box, as U may be undefined outside it.
    centre = Call("min", (Call("max", (name, step)), length - step))
    behind, ahead = (_substitute(U, name, Call("add", (centre, each))) for each in (-step, step))
    return Call("mul", (Call("sub", (behind, ahead)), 0.5 / step))


def external_slopes(species: Species) -> Array:
    """∇U at the cell centres, one flat row an axis; no rows without U."""
    grid = species.grid
    axes = range(grid.dimension if species.external_potential else 0)
    forces = [values_of(external_force(species, axis), grid.coordinates()) for axis in axes]
    return -np.array(forces).reshape(len(axes), grid.size)


def missed_rise(species: Species) -> float:
    """The most of U/D between two cell centres that the forces at those centres do not show."""
    if species.external_potential is None:
        return 0.0
    grid, U, missed = species.grid, species.external_on_grid(), 0.0
    for axis, slope in enumerate(external_slopes(species)):
        # The trapezoid rule, with Euler and Maclaurin's correction for the curvature.
        slope = slope.reshape(grid.shape) * grid.spacing[axis]
        behind, ahead, beyond = (np.roll(slope, shift, axis) for shift in (1, -1, -2))
        felt = (13 * (slope + ahead) - behind - beyond) / 24
        missed = max(missed, float(np.abs(np.roll(U, -1, axis) - U - felt).max()))
    return missed / max(species.uniform_response[0], 1e-300)


def _substitute(expression: Expression, name: str, value: Expression) -> Expression:
    if isinstance(expression, Call):
        arguments = (_substitute(each, name, value) for each in expression.arguments)
        return Call(expression.operation, tuple(arguments))
    return value if expression == name else expression
