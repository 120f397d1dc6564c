"""The table of sensed quantities: which row of an array holds what a formula or a force reads.

The grid, the spectral scheme, the particles' mesh and their cell lists all fill their rows from it.
"""

from dkrun.formula.program import Program, compile_formula
from dkrun.formula.syntax import Expression
from dkrun.models.equation import Equation
from dkrun.models.quantity import Quantity


class SensedTable:
    """A row for every quantity that the equation's formulas use, and for those that are `needed`.

    Single species' densities come first, then gradients, other convolutions, and sums of species.
    """

    def __init__(self, equation: Equation, *needed: Quantity) -> None:
        used = equation.densities_used
        self.quantities = sorted(dict.fromkeys([*used.values(), *needed]), key=_rank)
        #: The row of each variable.
        self.rows = {name: self.row(quantity) for name, quantity in used.items()}
        #: The quantities by their rows: those at a point, and those that take a convolution.
        self.local = {row: q for row, q in enumerate(self.quantities) if not q.smoothed}
        self.smoothed = {
            row: q for row, q in enumerate(self.quantities) if q.smoothed and q.sources
        }

    def __len__(self) -> int:
        return len(self.quantities)

    def row(self, quantity: Quantity) -> int:
        return self.quantities.index(quantity)

    @property
    def smoothed_rows(self) -> slice:
        return slice(min(self.smoothed, default=0), max(self.smoothed, default=-1) + 1)

    def compile(self, expression: Expression, inputs: list[Expression]) -> Program:
        """A formula as a program that reads its `inputs`, and an array with this table's rows."""
        return compile_formula(expression, inputs, self.rows)


def _rank(quantity: Quantity) -> tuple[int, int]:
    if quantity.smoothed:
        return (2, 0) if quantity.derivative is None else (1, quantity.derivative)
    return (0, quantity.sources[0]) if len(quantity.sources) == 1 else (3, 0)


def particle_tables(equation: Equation) -> list[SensedTable]:
    """One for each species, with the gradient of its pair potential. Their rows line up."""
    axes = range(equation.grid.dimension) if equation.pair_potentials else ()
    return [SensedTable(equation, *map(each.pair_field, axes)) for each in equation.species]
