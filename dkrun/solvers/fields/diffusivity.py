"""D on the cells of a field solver."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dkrun.config.terms import POSITION
from dkrun.formula.program import Program, compile_formula, evaluate
from dkrun.formula.syntax import Call, Expression, names_in
from dkrun.formula.term import values_of
from dkrun.models.species import Species
from dkrun.numerics.buffers import Array, zeros
from dkrun.numerics.compiled import kernel, large_kernel
from dkrun.numerics.vectors import largest


class Diffusivity(NamedTuple):
    """The formula for D, the parts of it that depend on position alone, and its latest values."""

    program: Program
    fixed_parts: Array
    #: The solver's own rows of ρ and ρ_G.
    densities: Array
    values: Array
    #: Whether D depends on ρ, and if so D at a slightly higher ρ.
    local: bool
    nudged: Array


def on_cells(species: Species, densities: Array, rows: Mapping[str, int]) -> Diffusivity:
    """`rows` tells where in `densities` each variable will be."""
    grid = species.grid
    parts = list(dict.fromkeys(_fixed_parts(species.diffusivity.expression)))
    values = [values_of(part, grid.coordinates()) for part in parts]
    return Diffusivity(
        compile_formula(species.diffusivity.expression, parts, rows),
        np.array(values, float).reshape(len(parts), grid.size),
        densities,
        zeros(grid.size),
        species.local,
        zeros(grid.size if species.local else 0),
    )


def _fixed_parts(expression: Expression) -> list[Expression]:
    names = names_in(expression)
    if names and names <= set(POSITION):
        return [expression]
    arguments = expression.arguments if isinstance(expression, Call) else ()
    return [part for argument in arguments for part in _fixed_parts(argument)]


@kernel
def update_diffusivity(D: Diffusivity) -> None:
    evaluate(D.program, D.fixed_parts, D.densities, 1.0, D.values)


@large_kernel
def local_stiffening(diffusivity: Diffusivity) -> float:
    """max ∂(Dρ)/∂ρ over max D, and at least 1. For D = ρⁿ it is n + 1."""
    D, nudged = diffusivity.values, diffusivity.nudged
    if not diffusivity.local:
        return 1.0
    evaluate(diffusivity.program, diffusivity.fixed_parts, diffusivity.densities, 1.01, nudged)
    for i in range(nudged.size):
        nudged[i] = 101 * nudged[i] - 100 * D[i]
    ratio = largest(nudged) / largest(D)
    return ratio if ratio > 1 else 1.0
