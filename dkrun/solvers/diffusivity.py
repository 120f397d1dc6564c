"""D on the cells of a field solver."""

from typing import NamedTuple

import numpy as np

from dkrun.config.formula import Call, Expression, names_in
from dkrun.models.equation import Equation
from dkrun.models.grid import Array
from dkrun.models.term import values_of
from dkrun.solvers.buffers import zeros
from dkrun.solvers.compiled import float64_from_bits, kernel, large_kernel, larger_magnitude
from dkrun.solvers.program import Program, compile_formula, evaluate


class Diffusivity(NamedTuple):
    """The formula for D, the parts of it that depend on position alone, and its latest values."""

    program: Program
    fixed_parts: Array
    values: Array
    #: D at a slightly higher ρ; empty unless D depends on ρ.
    nudged: Array


def on_cells(equation: Equation) -> Diffusivity:
    grid = equation.grid
    parts = list(dict.fromkeys(_fixed_parts(equation.diffusivity.expression)))
    values = [values_of(part, grid.coordinates()) for part in parts]
    return Diffusivity(
        compile_formula(equation.diffusivity.expression, parts),
        np.array(values, float).reshape(len(parts), grid.size),
        zeros(grid.size),
        zeros(grid.size if equation.local else 0),
    )


def _fixed_parts(expression: Expression) -> list[Expression]:
    names = names_in(expression)
    if names and not names & {"rho", "rho_G"}:
        return [expression]
    arguments = expression.arguments if isinstance(expression, Call) else ()
    return [part for argument in arguments for part in _fixed_parts(argument)]


@kernel
def largest(values: Array) -> float:
    """max|values|, or NaN if there is one."""
    bits = 0
    for i in range(values.size):
        bits = larger_magnitude(bits, values[i])
    return float(float64_from_bits(bits))


@large_kernel
def local_stiffening(diffusivity: Diffusivity, rho: Array, rho_G: Array) -> float:
    """max ∂(Dρ)/∂ρ over max D, and at least 1. For D = ρⁿ it is n + 1."""
    D, nudged = diffusivity.values, diffusivity.nudged
    if nudged.size == 0:
        return 1.0
    evaluate(diffusivity.program, diffusivity.fixed_parts, rho, rho_G, 1.01, nudged)
    for i in range(nudged.size):
        nudged[i] = 101 * nudged[i] - 100 * D[i]
    ratio = largest(nudged) / largest(D)
    return ratio if ratio > 1 else 1.0
