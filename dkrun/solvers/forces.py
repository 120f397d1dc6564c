"""The force of the external potential, as a formula."""

from dkrun.config.formula import Call, Expression
from dkrun.models.equation import Equation
from dkrun.models.grid import AXES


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


def _substitute(expression: Expression, name: str, value: Expression) -> Expression:
    if isinstance(expression, Call):
        arguments = (_substitute(each, name, value) for each in expression.arguments)
        return Call(expression.operation, tuple(arguments))
    return value if expression == name else expression
