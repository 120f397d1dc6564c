"""ρ_G = G∗ρ and Φ = U + W∗ρ on the cells, by FFT with the exact transforms of G and W."""

import numpy as np

from dkrun.models.equation import Equation
from dkrun.models.grid import Array
from dkrun.solvers.buffers import zeros
from dkrun.solvers.compiled import kernel
from dkrun.solvers.fft import Transforms


@kernel
def filter_spectrum(spectrum: Array, filters: Array, turned: int, out: Array) -> None:
    """out[row] = filters[row]·spectrum, times i for the first `turned` rows (derivatives)."""
    for row in range(len(filters)):
        factor, target = filters[row], out[row]
        if row < turned:
            for i in range(spectrum.size):
                target[i] = complex(-factor[i] * spectrum[i].imag, factor[i] * spectrum[i].real)
        else:
            for i in range(spectrum.size):
                target[i] = complex(factor[i] * spectrum[i].real, factor[i] * spectrum[i].imag)


class Convolution:
    """Holds a flat density `rho`; `update` derives `rho_G` and `potential` from it."""

    def __init__(self, equation: Equation, threads: int) -> None:
        grid, functions = equation.grid, equation.radial_functions
        self._external = (
            equation.external_on_grid().ravel() if equation.external_potential else None
        )
        self.rho = zeros(grid.size)
        self.rho_G = zeros(0)
        self.potential = zeros(0) if self._external is None else self._external
        self._equation = equation
        if not functions:
            return
        transforms, k = Transforms(grid, threads), grid.wavenumbers()
        fields, self._spectra = transforms.fields(3), transforms.spectra(1 + len(functions))
        self._filters = np.array([transforms.flat(f.transform(k)) / grid.size for f in functions])
        self._forward = transforms.forward(fields[:1], self._spectra[:1])
        self._inverse = transforms.inverse(self._spectra[1:], fields[1 : 1 + len(functions)])
        self.rho, self.rho_G = fields[0], fields[1]
        if equation.pair_potential:
            self.potential = fields[len(functions)]

    def update(self) -> None:
        if not self._equation.nonlocal_:
            return
        self._forward()
        filter_spectrum(self._spectra[0], self._filters, 0, self._spectra[1:])
        self._inverse()
        if self._equation.pair_potential and self._external is not None:
            self.potential += self._external
