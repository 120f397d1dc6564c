"""Particle-mesh interactions: cloud-in-cell deposit, FFT, and the same weights back.

The window is divided out of both directions. The mesh follows the range of G and W, not the
output grid.
"""

import functools
import math

import numpy as np

from dkrun.models.equation import Equation
from dkrun.models.radial import RadialFunction
from dkrun.numerics.buffers import BLOCK, Array, zeros
from dkrun.numerics.compiled import inline, kernel
from dkrun.numerics.fft import Transforms, fast_size
from dkrun.numerics.grid import Grid
from dkrun.numerics.threads import Threads
from dkrun.numerics.vectors import filter_spectrum
from dkrun.solvers.timescales import PairRate

#: The rms error of the forces among randomly placed particles that the mesh is sized for.
FORCE_ERROR = 0.008
#: Mesh cells across the kernel's radius, by dimension.
_CELLS_PER_RADIUS = {1: 40, 2: 10, 3: 6}
#: A mesh this small costs little, and in a box of few ranges the error scatters about its mean.
_FEWEST_NODES = {1: 512, 2: 4096, 3: 4096}


def mesh_for(equation: Equation) -> Grid:
    """The coarsest fast mesh that resolves the kernel and the pair force."""
    box = equation.grid
    spacings = [(box.volume / _FEWEST_NODES[box.dimension]) ** (1 / box.dimension)]
    if equation.sole.pair_potential:
        spacings.append(force_resolution(equation.sole.pair_potential)[0])
    if equation.kernel:
        spacings.append(equation.kernel.radius / _CELLS_PER_RADIUS[box.dimension])
    return mesh_with_spacing(box, min(spacings))


def mesh_with_spacing(box: Grid, spacing: float) -> Grid:
    return Grid(
        tuple(fast_size(side / spacing * (1 - 1e-6)) for side in box.length), box.length, True
    )


@functools.lru_cache(maxsize=32)
def force_resolution(potential: RadialFunction) -> tuple[float, float]:
    """The spacing that meets FORCE_ERROR, or else the finest worth trying, and its error."""
    d = potential.dimension
    for highest in 40, 400:
        k = np.geomspace(1e-2, highest, 2000) / potential.radius
        power = k ** (d + 2) * potential.transform(k) ** 2
        if power[-100:].sum() < 0.03 * FORCE_ERROR**2 * power.sum():
            break
    for spacing in potential.radius / 1.03 ** np.arange(24, 160):
        # Deposit and gather each alias Σ(kᵢh)⁴/720 of a mode's power; modes off the mesh are lost.
        lost = np.where(k * spacing < np.pi, (k * spacing) ** 4 / 360 * 3 / (d + 2), 1.0)
        if (error := math.sqrt(np.sum(power * lost) / power.sum())) <= FORCE_ERROR:
            break
    return float(spacing), error


@kernel
def _deposit(
    x: Array,
    axes: Array,
    scales: Array,
    node: Array,
    beyond: Array,
    meshes: Array,
    part: int,
    lo: int,
    hi: int,
) -> None:
    """Find each particle's lowest node and how far beyond it lies, and add its weights to a mesh.

    `axes` holds each axis's size and its stride in the mesh, which has one ghost layer an axis.
    """
    mesh, s0, s1 = meshes[part], np.uint32(axes[0, 1]), np.uint32(axes[min(1, len(x) - 1), 1])
    mesh[:] = 0
    for start in range(lo, hi, BLOCK):
        at = node[start : min(start + BLOCK, hi)]
        at[:] = 0
        for axis in range(len(x)):
            here, fraction = x[axis][start:], beyond[axis][start:]
            top, stride, scale = np.int32(axes[axis, 0] - 1), np.int32(axes[axis, 1]), scales[axis]
            for i in range(at.size):
                cell = min(max(np.int32(here[i] * scale), np.int32(0)), top)
                fraction[i] = here[i] * scale - cell
                at[i] += cell * stride
        a, b, c = beyond[0][start:], beyond[min(1, len(x) - 1)][start:], beyond[-1][start:]
        if len(x) == 1:
            for i in range(at.size):
                _spread_line(mesh, at[i], 1.0, c[i])
        elif len(x) == 2:
            for i in range(at.size):
                _spread_plane(mesh, at[i], s0, 1.0, a[i], c[i])
        else:
            for i in range(at.size):
                _spread_plane(mesh, at[i], s1, 1.0 - a[i], b[i], c[i])
                _spread_plane(mesh, at[i] + s0, s1, np.float64(a[i]), b[i], c[i])


@inline
def _spread_line(mesh: Array, at: np.uint32, weight: float, f: float) -> None:
    mesh[at] += weight - weight * f
    mesh[at + np.uint32(1)] += weight * f


@inline
def _spread_plane(
    mesh: Array, at: np.uint32, stride: np.uint32, weight: float, f: float, g: float
) -> None:
    _spread_line(mesh, at, weight - weight * f, g)
    _spread_line(mesh, at + stride, weight * f, g)


@inline
def _line(mesh: Array, at: np.uint32, f: float) -> float:
    return float(mesh[at] + f * (mesh[at + np.uint32(1)] - mesh[at]))


@inline
def _plane(mesh: Array, at: np.uint32, stride: np.uint32, f: float, g: float) -> float:
    near = _line(mesh, at, g)
    return near + f * (_line(mesh, at + stride, g) - near)


@kernel
def _gather(
    meshes: Array, axes: Array, node: Array, beyond: Array, out: Array, part: int, lo: int, hi: int
) -> None:
    d = len(axes)
    s0, s1 = np.uint32(axes[0, 1]), np.uint32(axes[min(1, d - 1), 1])
    for start in range(lo, hi, BLOCK):
        at = node[start : min(start + BLOCK, hi)]
        a, b, c = beyond[0][start:], beyond[min(1, d - 1)][start:], beyond[-1][start:]
        for row in range(len(meshes)):
            mesh, values = meshes[row], out[row][start:]
            if d == 1:
                for i in range(at.size):
                    values[i] = _line(mesh, at[i], c[i])
            elif d == 2:
                for i in range(at.size):
                    values[i] = _plane(mesh, at[i], s0, a[i], c[i])
            else:
                for i in range(at.size):
                    near = _plane(mesh, at[i], s1, b[i], c[i])
                    values[i] = near + a[i] * (_plane(mesh, at[i] + s0, s1, b[i], c[i]) - near)


@kernel
def _fold(padded: Array, image: Array, field: Array) -> None:
    """Sum the parts' meshes, with ghost nodes added to their periodic images."""
    field[:] = 0
    for part in range(len(padded)):
        for i in range(image.size):
            field[image[i]] += padded[part, i]


@kernel
def _unfold(fields: Array, image: Array, padded: Array) -> None:
    for row in range(len(fields)):
        for i in range(image.size):
            padded[row, i] = fields[row, image[i]]


class Mesh:
    """Fills rows of `out` for each particle: the pair force's components, then ρ_G."""

    def __init__(self, equation: Equation, grid: Grid, count: int, threads: int) -> None:
        pair, k = equation.sole.pair_potential, grid.wavenumbers()
        self._threads, transforms = Threads(count, threads), Transforms(grid, threads)
        #: From the transform of the deposited weights to the Fourier coefficients of ρ.
        self._scale = 1 / (count * grid.volume)
        filters = (
            [-slope * pair.transform(k) for slope in grid.derivative_wavevectors()] if pair else []
        )
        self._turned = len(filters)
        filters += [equation.kernel.transform(k)] if equation.kernel else []
        sharpen = self._scale / grid.window(2) ** 2
        self._filters = np.array([transforms.flat(each * sharpen) for each in filters])
        self._fields, self._spectra = (
            make(1 + len(filters)) for make in (transforms.fields, transforms.spectra)
        )
        self._forward = transforms.forward(self._fields[:1], self._spectra[:1])
        self._inverse = transforms.inverse(self._spectra[1:], self._fields[1:])
        self._pair_rate = PairRate(pair, transforms) if pair else None

        padded = [n + 1 for n in grid.shape]
        self._axes = np.array([[n, math.prod(padded[a + 1 :])] for a, n in enumerate(grid.shape)])
        self._scales = 1 / np.array(grid.spacing)
        nodes = np.arange(grid.size, dtype=np.uint32).reshape(grid.shape)
        self._image = np.pad(nodes, (0, 1), mode="wrap").ravel()
        self._deposits = zeros(self._threads.parts, self._image.size)
        self._padded = zeros(len(filters), self._image.size)
        self._node = zeros(count, dtype=np.uint32)
        self._beyond = zeros(grid.dimension, count, dtype=np.float32)

    def update(self, x: Array, out: Array) -> None:
        self.deposit(x)
        filter_spectrum(self._spectra[0], self._filters, self._turned, self._spectra[1:])
        self._inverse()
        _unfold(self._fields[1:], self._image, self._padded)
        self._threads.each(_gather, self._padded, self._axes, self._node, self._beyond, out)

    def deposit(self, x: Array) -> None:
        self._threads.each(
            _deposit, x, self._axes, self._scales, self._node, self._beyond, self._deposits
        )
        _fold(self._deposits, self._image, self._fields[0])
        self._forward()

    def pair_rate(self, x: Array) -> float:
        """The fastest rate of the pair interaction, for the positions of the last `update`."""
        return self._pair_rate(self._spectra[0], self._scale) if self._pair_rate else 0.0
