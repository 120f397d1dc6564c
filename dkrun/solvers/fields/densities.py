"""Each species' ρ on the cells, and by FFT what is derived from it: ρ_G = G∗ρ, and W∗ρ.

Between walls the transforms are padded with zeros, so that the sums run over the box alone.
"""

import functools

import numpy as np

from dkrun.formula.syntax import Expression
from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array, zeros
from dkrun.numerics.fft import Transforms
from dkrun.numerics.vectors import mix_spectra
from dkrun.solvers.fields.cell_formula import CellFormula, cell_formula


class Densities:
    """A solver fills the flat rows of `species`, and `update` derives the other rows of `all`."""

    def __init__(self, equation: Equation, threads: int) -> None:
        grid, count, used = equation.grid, len(equation.species), equation.densities_used
        smoothed = equation.smoothed_densities
        feeling = [i for i, species in enumerate(equation.species) if any(species.pair_potentials)]
        derived = len(smoothed) + len(feeling)
        self.all = zeros(count + derived + (count > 1), grid.size)
        self.species, self.total = self.all[:count], self.all[-1 if count > 1 else 0]
        #: The row of each variable that a formula uses.
        self.rows = {
            name: count + smoothed.index(each)
            if each.smoothed
            else each.sources[0]
            if len(each.sources) == 1
            else len(self.all) - 1
            for name, each in used.items()
        }
        #: W∗ρ, for the species that feel one.
        self.pair_potentials = {
            s: self.all[count + len(smoothed) + i] for i, s in enumerate(feeling)
        }
        self._grid, self._derived = grid, self.all[count : count + derived]
        if not derived:
            return
        sums = [dict.fromkeys(each.sources, equation.kernel) for each in smoothed]
        sums += [dict(enumerate(equation.species[s].pair_potentials)) for s in feeling]
        links = [(row, s, f) for row, each in enumerate(sums) for s, f in each.items() if f]
        torus = grid.padded
        transforms = Transforms(torus, threads)
        flat = functools.cache(lambda f: transforms.flat(f.on_modes(torus)) / torus.size)
        self._filters = np.array([flat(function) for _, _, function in links])
        self._links = np.array([(row, source, 0) for row, source, _ in links])
        fields = (
            transforms.fields(count + derived) if grid.walled_axes else self.all[: count + derived]
        )
        self._padded = fields.reshape(-1, *torus.shape)[:, *map(slice, grid.shape)]
        spectra = transforms.spectra(count + derived)
        self._sources, self._targets = spectra[:count], spectra[count:]
        self._forward = transforms.forward(fields[:count], self._sources)
        self._inverse = transforms.inverse(self._targets, fields[count:])

    def formula(
        self, expression: Expression, points: dict[str, Array] | None = None
    ) -> CellFormula:
        """A formula of these densities, by default at the cell centres."""
        return cell_formula(expression, points or self._grid.coordinates(), self.all, self.rows)

    def density(self) -> Array:
        """The sum of the species, as a new array of the grid's shape."""
        rows = self.species
        total: Array = rows[0].copy() if len(rows) == 1 else rows.sum(axis=0)
        return total.reshape(self._grid.shape)

    def update(self) -> None:
        count, shape = len(self.species), (-1, *self._grid.shape)
        if count > 1:
            self.species.sum(axis=0, out=self.total)
        if not len(self._derived):
            return
        if self._grid.walled_axes:
            self._padded[:count] = self.species.reshape(shape)
        self._forward()
        mix_spectra(self._sources, self._filters, self._links, self._targets)
        self._inverse()
        if self._grid.walled_axes:
            self._derived.reshape(shape)[...] = self._padded[count:]
