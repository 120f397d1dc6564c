"""A formula that is evaluated again and again at fixed points, such as the cell centres."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dkrun.config.terms import POSITION
from dkrun.formula.program import Program, evaluate
from dkrun.formula.syntax import Expression, parts_in
from dkrun.formula.term import values_of
from dkrun.numerics.buffers import Array, zeros
from dkrun.numerics.compiled import kernel
from dkrun.solvers.sensing.table import SensedTable


class CellFormula(NamedTuple):
    """A compiled formula with its arguments and its latest values. Each point is a column."""

    program: Program
    #: The parts of the formula that depend on position alone, which are evaluated once.
    fixed_parts: Array
    #: The sensed quantities, in the rows of a `SensedTable`.
    sensed: Array
    values: Array


def cell_formula(
    expression: Expression, points: Mapping[str, Array], sensed: Array, table: SensedTable
) -> CellFormula:
    parts, size = parts_in(expression, POSITION), sensed.shape[1]
    fixed = np.array([values_of(part, points) for part in parts], float).reshape(len(parts), size)
    return CellFormula(table.compile(expression, parts), fixed, sensed, zeros(size))


@kernel
def refresh(formula: CellFormula, time: float) -> None:
    """Evaluate the formula anew, into its `values`."""
    evaluate(formula.program, formula.fixed_parts, formula.sensed, time, formula.values)
