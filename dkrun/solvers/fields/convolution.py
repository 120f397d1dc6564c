"""ρ_G = G∗ρ and Φ = U + W∗ρ on the cells, by FFT with the exact transforms of G and W."""

import numpy as np

from dkrun.models.equation import Equation
from dkrun.numerics.buffers import zeros
from dkrun.numerics.fft import Transforms
from dkrun.numerics.vectors import filter_spectrum


class Convolution:
    """Holds a flat density `rho`; `update` derives ρ_G and `potential` from it.

    `densities` has ρ and ρ_G as the `rows` say.
    """

    def __init__(self, equation: Equation, threads: int) -> None:
        grid, functions = equation.grid, equation.radial_functions
        self._external = (
            equation.sole.external_on_grid().ravel() if equation.sole.external_potential else None
        )
        self.densities = zeros(1, grid.size)
        self.rho = self.densities[0]
        self.rows = {"rho": 0, "rho_G": 1} if equation.kernel else {"rho": 0}
        self.potential = zeros(0) if self._external is None else self._external
        self._equation = equation
        if not functions:
            return
        transforms, k = Transforms(grid, threads), grid.wavenumbers()
        fields, self._spectra = transforms.fields(3), transforms.spectra(1 + len(functions))
        self._filters = np.array([transforms.flat(f.transform(k)) / grid.size for f in functions])
        self._forward = transforms.forward(fields[:1], self._spectra[:1])
        self._inverse = transforms.inverse(self._spectra[1:], fields[1 : 1 + len(functions)])
        self.densities, self.rho = fields, fields[0]
        if equation.sole.pair_potential:
            self.potential = fields[len(functions)]

    def update(self) -> None:
        if not self._equation.nonlocal_:
            return
        self._forward()
        filter_spectrum(self._spectra[0], self._filters, 0, self._spectra[1:])
        self._inverse()
        if self._equation.sole.pair_potential and self._external is not None:
            self.potential += self._external
