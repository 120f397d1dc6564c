"""ρ̂(k) = ∫ρ e^(−ik·x) dx for a field or for points, on the modes of a grid's periodic axes."""

import functools
from typing import NamedTuple

import numpy as np

from dkrun.numerics.buffers import Array
from dkrun.numerics.compiled import inline, kernel
from dkrun.numerics.fft import Transforms
from dkrun.numerics.grid import Grid


@inline
def _spline(position: float, size: int) -> tuple[int, tuple[float, float, float, float]]:
    """The first of four nodes, and the cubic B-spline's weights on them."""
    node = min(max(int(position), 0), size - 1)
    f = position - node
    g = 1 - f
    return node, (g**3 / 6, 2 / 3 - f * f * (1 - f / 2), 2 / 3 - g * g * (1 - g / 2), f**3 / 6)


@kernel
def _spread(positions: Array, scales: Array, mesh: Array) -> None:
    """Add each particle to a 3D mesh with three ghost layers on each of the last d axes."""
    d, alone = len(scales), (0, (1.0, 0.0, 0.0, 0.0))
    for p in range(len(positions)):
        i, u = _spline(positions[p, 0] * scales[0], mesh.shape[0] - 3) if d > 2 else alone
        j, v = _spline(positions[p, -2] * scales[-2], mesh.shape[1] - 3) if d > 1 else alone
        k, w = _spline(positions[p, -1] * scales[-1], mesh.shape[2] - 3)
        for a in range(4 if d > 2 else 1):
            for b in range(4 if d > 1 else 1):
                row, weight = mesh[i + a, j + b][k:], u[a] * v[b]
                for c in range(4):
                    row[c] += weight * w[c]


class _Transform:
    """The half spectrum of fields on a grid, in a buffer that the next call overwrites."""

    def __init__(self, grid: Grid) -> None:
        transforms = Transforms(grid)
        field, spectrum = transforms.fields(1), transforms.spectra(1)
        self._transform = transforms.forward(field, spectrum)
        self._field = field.reshape(grid.shape)
        self._spectrum = spectrum.reshape(grid.spectrum_shape)

    def __call__(self, field: Array) -> Array:
        self._field[...] = field
        self._transform()
        return self._spectrum


class Amplitudes(NamedTuple):
    """ρ̂ = √scale·values on the half spectrum, up to a phase that is fixed for each mode."""

    values: Array
    scale: Array | float

    def power(self) -> Array:
        """|ρ̂|²."""
        return np.asarray(self.scale * (self.values.real**2 + self.values.imag**2))


class Spectrum:
    """Transforms on a grid, planned at their first use."""

    def __init__(self, grid: Grid) -> None:
        self._box, self._grid = grid, grid.periodic_part
        self._fine = Grid.torus([2 * n for n in self._grid.shape], self._grid.length)
        self._transform = functools.cache(_Transform)

    def of_density(self, rho: Array) -> Amplitudes:
        along = rho.sum(axis=self._box.walled_axes) if self._box.walled_axes else rho
        return Amplitudes(self._transform(self._grid)(along).copy(), self._box.cell_volume**2)

    def of_positions(self, positions: Array, N: int) -> Amplitudes:
        """Σ e^(−ik·x)/N, by cubic splines on a mesh twice as fine, their window divided out.

        A mode's amplitude is aliased by (k/(4k_N − k))⁴ of the shot noise, where k_N is the grid's
        Nyquist wavenumber: 1e-5 at a fifth of k_N, and 1% at k_N.
        """
        fine, box = self._fine, self._box
        if box.walled_axes or box.origin:
            positions = np.ascontiguousarray((positions - box.corner)[:, box.periodic_axes])
        mesh = np.zeros([n + 3 for n in fine.shape])
        _spread(positions, 1 / np.array(fine.spacing), mesh[(None,) * (3 - fine.dimension)])
        for axis, n in enumerate(fine.shape):
            layers = np.moveaxis(mesh, axis, 0)
            layers[:3] += layers[n:]
            mesh = np.moveaxis(layers[:n], 0, axis)
        modes, sharpening = self._coarse_modes
        return Amplitudes(self._transform(fine)(mesh).take(modes), sharpening / N**2)

    @functools.cached_property
    def _coarse_modes(self) -> tuple[Array, Array]:
        """Where the grid's modes are in the fine spectrum, and 1/window² there."""
        fine = self._fine
        modes = np.ravel_multi_index(self._grid.mode_numbers(), fine.spectrum_shape, mode="wrap")
        return np.asarray(modes), fine.window(4).take(modes) ** -2
