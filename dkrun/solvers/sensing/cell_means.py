"""A formula's mean over each cell, for a term that can be finer than the grid.

Most formulas are sums of products P(x)·Q(t, ρ). The mean of each P is then found once, on as many
points as it needs. Any other formula is evaluated anew on a few points in every cell.
"""

import numpy as np

from dkrun.config.terms import POSITION
from dkrun.formula.separation import Products, separated
from dkrun.formula.syntax import Call, Expression, names_in
from dkrun.formula.term import values_of
from dkrun.models.quadrature import (
    boxes_around_spots,
    first_alike,
    means_and_peaks,
    points_in_cells,
)
from dkrun.numerics.buffers import Array, zeros
from dkrun.numerics.compiled import Entries
from dkrun.numerics.grid import Grid
from dkrun.solvers.sensing.cell_formula import CellFormula, cell_formula, refresh
from dkrun.solvers.sensing.grid import GridSensor

#: A formula that does not separate takes about this many points, and at most the second in a cell.
_POINTS, _MOST_IN_A_CELL = 2**14, 64


def shapes_of(products: Products) -> tuple[Expression, ...]:
    return tuple(P for P, _ in products if names_in(P))


def products_of(expression: Expression, grid: Grid) -> Products | None:
    """None where a formula does not separate, or where its factors would overflow on their own."""
    products = separated(expression, POSITION)
    if products is None or names_in(expression) <= set(POSITION):
        return products
    return None if (means_and_peaks(shapes_of(products), grid)[1] > 1e100).any() else products


def sample_points(expression: Expression, grid: Grid) -> dict[str, Array]:
    """Where a formula that does not separate is evaluated, with the axes (cell, point)."""
    count = min(_POINTS // grid.size, _MOST_IN_A_CELL)
    return points_in_cells(grid, names_in(expression), np.arange(grid.size), count)


class MeanOverCells:
    """`refresh` fills `values`. The densities that the formula reads are uniform in a cell."""

    def __init__(
        self, expression: Expression, grid: Grid, sensor: GridSensor, values: Array
    ) -> None:
        self._sensor, self._values, self._call = sensor, values, Entries().call
        self._grid, self._products = grid, products_of(expression, grid)
        if self._products is None:
            points = sample_points(expression, grid)
            sensed = zeros(len(sensor.table), next(iter(points.values())).size)
            self._formula = cell_formula(expression, points, sensed, sensor.table)
            return
        shapes = shapes_of(self._products)
        means, self._peaks = means_and_peaks(shapes, grid)
        self._boxes, self._alike = boxes_around_spots(shapes, grid, 1.0), first_alike(shapes, grid)
        self._has_boxes = np.isin(self._alike, self._boxes.cell)
        total: Expression = 0.0
        for P, Q in self._products:
            term: Expression = Q if P == 1.0 else Call("mul", (P, Q))
            if names_in(P):  # Q may be undefined where P is 0.
                name = f"shape {shapes.index(P)}"
                term = name if Q == 1.0 else Call("where", (name, Call("mul", (name, Q)), 0.0))
            total = term if total == 0.0 else Call("add", (total, term))
        program = sensor.table.compile(total, [f"shape {i}" for i in range(len(shapes))])
        self._formula = CellFormula(program, means, sensor.values, values)

    def refresh(self, time: float) -> None:
        formula, size = self._formula, self._values.size
        if self._products is not None:
            self._call(refresh, formula, time)
            return
        for row in self._sensor.table.rows.values():
            formula.sensed[row].reshape(size, -1)[:] = self._sensor.values[row][:, None]
        self._call(refresh, formula, time)
        np.mean(formula.values.reshape(size, -1), axis=1, out=self._values)

    def variables(self, cells: Array, time: float) -> dict[str, Array | float]:
        """All that the formula reads in these cells but the position."""
        rows = self._sensor.table.rows.items()
        return {"t": time} | {n: np.maximum(self._sensor.values[r, cells], 0) for n, r in rows}

    def parts(self, cells: Array, time: float, luck: Array) -> tuple[Array, Array, Array]:
        """A part of each of these cells, which its uniform number in `luck` picks by the formula.

        Returns the parts' low corners and sides, as shares of a cell with a row for each axis, and
        about the formula's largest value in each. A cell without a spot has only one part.
        """
        low = np.zeros((self._grid.dimension, cells.size))
        side = np.ones_like(low)
        if self._products is None:
            sampled = self._formula.values.reshape(self._values.size, -1)[cells]
            return low, side, sampled.max(axis=1) * (1 + sampled.shape[1] ** -0.5)
        boxes, factors = self._boxes, self._factors(self._products, cells, time)
        peaks = np.vstack([self._peaks[:, cells], np.ones(cells.size)])
        for cell in np.unique(cells[self._has_boxes[cells]]):
            own = np.flatnonzero(cells == cell)
            inside = np.flatnonzero(boxes.cell == self._alike[cell])
            shares = np.vstack([boxes.shares[:, inside], boxes.side[:, inside].prod(axis=0)])
            sums = np.cumsum(np.maximum(np.sum(factors[:, own[0], None] * shares, axis=0), 0))
            chosen = inside[np.searchsorted(sums[:-1], luck[own] * sums[-1], side="right")]
            low[:, own], side[:, own] = boxes.low[:, chosen], boxes.side[:, chosen]
            peaks[:-1, own] = boxes.peaks[:, chosen]
        return low, side, np.nansum(np.abs(factors * peaks), axis=0)

    def _factors(self, products: Products, cells: Array, time: float) -> Array:
        """In these cells, a row with the Q of each shape P, and one with all that has no shape."""
        variables, rows, flat = self.variables(cells, time), [], np.zeros(cells.size)
        for P, Q in products:
            factor = np.nan_to_num(np.broadcast_to(values_of(Q, variables), cells.shape))
            if names_in(P):
                rows.append(factor)
            else:
                flat += values_of(P, {}) * factor
        return np.array([*rows, flat])
