"""The sensed quantities on the cells of the grid.

Between walls the transforms are padded with zeros, so that convolutions sum over the box alone.
"""

from collections.abc import Mapping

from dkrun.formula.syntax import Expression
from dkrun.models.equation import Equation
from dkrun.models.quantity import Quantity
from dkrun.numerics.buffers import Array, zeros
from dkrun.numerics.fft import Transforms
from dkrun.solvers.sensing.cell_formula import CellFormula, cell_formula
from dkrun.solvers.sensing.convolution import Convolutions
from dkrun.solvers.sensing.table import SensedTable


class GridSensor:
    """A solver fills the flat rows of `species`, and `update` derives the rest of `values`."""

    def __init__(self, equation: Equation, threads: int = 1) -> None:
        self._grid, count = equation.grid, len(equation.species)
        grid, total = self._grid, equation.densities["rho"]
        pair_fields = [each.pair_field() for each in equation.species if any(each.pair_potentials)]
        self.table = table = SensedTable(
            equation, *(Quantity((s,)) for s in range(count)), *pair_fields, total
        )
        self.values = zeros(len(table), grid.size)
        self.species, self.total = self.values[:count], self[total]
        self._shaped = self.species.reshape(count, *grid.shape)
        self._smoothed = self.values[table.smoothed_rows]
        if not table.smoothed:
            return
        torus, rows = grid.padded, count + len(table.smoothed)
        transforms = Transforms(torus, threads)
        fields = transforms.fields(rows) if grid.walled_axes else self.values[:rows]
        self._padded = fields.reshape(-1, *torus.shape)[:, *map(slice, grid.shape)]
        spectra = transforms.spectra(rows)
        self._forward = transforms.forward(fields[:count], spectra[:count])
        self._convolve = Convolutions(
            table.smoothed.values(),
            transforms,
            spectra[:count],
            fields[count:],
            lambda modes: modes / torus.size,
            spectra[count:],
        )

    def __getitem__(self, quantity: Quantity) -> Array:
        row: Array = self.values[self.table.row(quantity)]
        return row

    def formula(
        self, expression: Expression, points: Mapping[str, Array] | None = None
    ) -> CellFormula:
        """A formula of these quantities, by default at the cell centres."""
        return cell_formula(expression, points or self._grid.coordinates(), self.values, self.table)

    def variables(self) -> dict[str, Array]:
        """The values of the variables that formulas use, in the grid's shape."""
        return {n: self.values[row].reshape(self._grid.shape) for n, row in self.table.rows.items()}

    def densities(self) -> Array:
        """Each species' density, as a new array with the axes (species, x…)."""
        return self._shaped.copy()

    def density(self) -> Array:
        """The sum of the species, as a new array of the grid's shape."""
        rows = self._shaped
        total: Array = rows[0].copy() if len(rows) == 1 else rows.sum(axis=0)
        return total

    def update(self) -> None:
        count, shape = len(self.species), (-1, *self._grid.shape)
        if count > 1:
            self.species.sum(axis=0, out=self.total)
        if not self.table.smoothed:
            return
        if self._grid.walled_axes:
            self._padded[:count] = self._shaped
        self._forward()
        self._convolve()
        if self._grid.walled_axes:
            self._smoothed.reshape(shape)[...] = self._padded[count:]
