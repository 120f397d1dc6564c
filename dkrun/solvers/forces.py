"""The force of the external potential."""

import numpy as np

from dkrun.formula.syntax import Call, Expression
from dkrun.formula.term import values_of
from dkrun.models.species import Species
from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import AXES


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


def _substitute(expression: Expression, name: str, value: Expression) -> Expression:
    if isinstance(expression, Call):
        arguments = (_substitute(each, name, value) for each in expression.arguments)
        return Call(expression.operation, tuple(arguments))
    return value if expression == name else expression
