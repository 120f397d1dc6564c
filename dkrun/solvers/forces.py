"""The force of the external potential."""

import numpy as np

from dkrun.config.formula import Call, Expression
from dkrun.models.equation import Equation
from dkrun.models.grid import AXES, Array
from dkrun.models.term import values_of


def external_force(equation: Equation, axis: int) -> Expression:
    """−∂U along an axis, by a central difference far finer than the grid."""
    if (
        equation.external_potential is None
        or AXES[axis] not in equation.external_potential.variables
    ):
        return 0.0
    U, length = equation.external_potential.expression, equation.grid.length[axis]
    name, step = AXES[axis], 1e-6 * length
    # Both points stay inside the box, as U may be undefined outside it.
    centre = Call("min", (Call("max", (name, step)), length - step))
    behind, ahead = (_substitute(U, name, Call("add", (centre, each))) for each in (-step, step))
    return Call("mul", (Call("sub", (behind, ahead)), 0.5 / step))


def external_slopes(equation: Equation) -> Array:
    """∇U at the cell centres, one flat row an axis; no rows without U."""
    grid = equation.grid
    axes = range(grid.dimension if equation.external_potential else 0)
    forces = [values_of(external_force(equation, axis), grid.coordinates()) for axis in axes]
    return -np.array(forces).reshape(len(axes), grid.size)


def _substitute(expression: Expression, name: str, value: Expression) -> Expression:
    if isinstance(expression, Call):
        arguments = (_substitute(each, name, value) for each in expression.arguments)
        return Call(expression.operation, tuple(arguments))
    return value if expression == name else expression
