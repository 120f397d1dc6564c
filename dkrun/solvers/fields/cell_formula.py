"""A formula that is evaluated again and again at fixed points, such as the cell centres."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dkrun.config.terms import POSITION, is_local
from dkrun.formula.program import Program, compile_formula, evaluate
from dkrun.formula.syntax import Call, Expression, names_in
from dkrun.formula.term import values_of
from dkrun.numerics.buffers import Array, zeros
from dkrun.numerics.compiled import kernel, large_kernel
from dkrun.numerics.vectors import largest


class CellFormula(NamedTuple):
    """The formula, the parts of it that depend on position alone, and its latest values."""

    program: Program
    fixed_parts: Array
    #: The solver's own rows of ρ and ρ_G.
    densities: Array
    values: Array
    #: Whether it depends on ρ, and if so its values at a slightly higher ρ.
    local: bool
    nudged: Array


def cell_formula(
    expression: Expression, points: Mapping[str, Array], densities: Array, rows: Mapping[str, int]
) -> CellFormula:
    """`rows` tells where in `densities` each variable will be."""
    parts, size = list(dict.fromkeys(_fixed_parts(expression))), densities.shape[1]
    values = [values_of(part, points) for part in parts]
    local = any(map(is_local, names_in(expression)))
    return CellFormula(
        compile_formula(expression, parts, rows),
        np.array(values, float).reshape(len(parts), size),
        densities,
        zeros(size),
        local,
        zeros(size * local),
    )


def _fixed_parts(expression: Expression) -> list[Expression]:
    names = names_in(expression)
    if names and names <= set(POSITION):
        return [expression]
    arguments = expression.arguments if isinstance(expression, Call) else ()
    return [part for argument in arguments for part in _fixed_parts(argument)]


@kernel
def refresh(formula: CellFormula, time: float) -> None:
    evaluate(formula.program, formula.fixed_parts, formula.densities, 1.0, time, formula.values)


@large_kernel
def local_stiffening(diffusivity: CellFormula, time: float) -> float:
    """max ∂(Dρ)/∂ρ over max D, and at least 1. For D = ρⁿ it is n + 1."""
    D, nudged = diffusivity.values, diffusivity.nudged
    if not diffusivity.local:
        return 1.0
    evaluate(
        diffusivity.program, diffusivity.fixed_parts, diffusivity.densities, 1.01, time, nudged
    )
    for i in range(nudged.size):
        nudged[i] = 101 * nudged[i] - 100 * D[i]
    ratio = largest(nudged) / largest(D)
    return ratio if ratio > 1 else 1.0
