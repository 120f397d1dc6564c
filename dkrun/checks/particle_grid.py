"""Where particles feel the grid. Elsewhere they take every term at their exact positions."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dkrun.config import Config
from dkrun.config.terms import is_smoothed
from dkrun.formula.term import Term
from dkrun.models.amounts import written_formulas
from dkrun.models.building import build_observer
from dkrun.models.equation import Equation
from dkrun.models.long_range import GivenTransform
from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import AXES
from dkrun.solvers.sensing.cell_means import products_of


class GridUse(NamedTuple):
    """One way in which the particles' run depends on the grid."""

    #: A clause for messages.
    reason: str
    #: The terms, kernels and pair potentials that it takes from the grid.
    terms: list[Term]
    #: A mask of the cells where it takes them; None for all.
    cells: Array | None = None
    #: Whether a finer grid runs the same problem more accurately.
    refinable: bool = True


def grid_uses(config: Config, equation: Equation) -> Iterator[GridUse]:
    motion = [term for species in equation.species for term in species.terms.values()]
    interactions = [each.term for each in equation.moving_interactions]
    if equation.counts_in_cells:
        every = [*motion, *(each.term for each in equation.interactions)]
        yield GridUse("they act on those in their own cell", every, refinable=False)
    if given := [W.term for W in equation.pair_potentials if isinstance(W, GivenTransform)]:
        yield GridUse("a pair_transform ends at the grid's highest mode", given)
    varying = [term for term in motion if term.variables - {"t"}] + interactions
    if varying and "reservoir" in equation.wall_kinds:
        reason = "a reservoir takes D and the drift from the cells beside it"
        yield GridUse(reason, varying, _beside_reservoirs(equation))
    sources = [each.rate for each in equation.reactions if not each.reactants]
    if read := {name for rate in sources for name in rate.variables} & equation.densities.keys():
        kernel = [equation.kernel.term] if equation.kernel and any(map(is_smoothed, read)) else []
        yield GridUse("a source reads the densities on the cells", kernel)
    if any(products_of(rate.expression, equation.grid) is None for rate in sources):
        yield GridUse("a source is averaged on a few points in each cell", [])
    if observed := build_observer(config, equation).densities_used.values():
        kernels = [kernel.term for quantity in observed for kernel in quantity.kernels]
        yield GridUse("output.observe reads the densities on the cells", kernels)
    if _has_shaped_start(config, equation):
        # A file and a perturbation have no values between those of their cells.
        tied = config.initial.kind == "file" or bool(config.initial.perturbation)
        terms = motion if config.initial.kind == "steady" else []
        yield GridUse("their start is drawn from values on the cells", terms, refinable=not tied)


def _has_shaped_start(config: Config, equation: Equation) -> bool:
    match config.initial.kind:
        case "formula":
            return any(term.variables for term in written_formulas(config).values())
        case "steady":
            return any(each.drift or each.variables & set(AXES) for each in equation.species)
        case kind:
            return kind != "uniform"


def _beside_reservoirs(equation: Equation) -> Array:
    """The two layers of cells from which a wall's values are extrapolated."""
    cells = np.zeros(equation.grid.shape, bool)
    for axis, (low, high) in enumerate(equation.walls):
        layers = np.moveaxis(cells, axis, 0)
        layers[:2] |= low.kind == "reservoir"
        layers[-2:] |= high.kind == "reservoir"
    return cells
