"""Particle-mesh interactions: cloud-in-cell deposit, FFT, and the same weights back.

The window is divided out of both directions. The mesh follows the range of G and W, not the
output grid. Between walls it covers twice the box, so that nothing acts across them.
"""

import functools
import math

import numpy as np

from dkrun.models.equation import Equation
from dkrun.models.interaction import Interaction
from dkrun.models.long_range import Spanning
from dkrun.models.radial import RadialFunction
from dkrun.numerics.buffers import BLOCK, Array, zeros
from dkrun.numerics.compiled import inline, kernel
from dkrun.numerics.fft import Transforms, fast_size
from dkrun.numerics.grid import Grid
from dkrun.numerics.threads import Threads
from dkrun.numerics.vectors import mix_spectra
from dkrun.solvers.timescales import PairRate

#: The rms error of the forces among randomly placed particles that the mesh is sized for.
FORCE_ERROR = 0.008
#: Mesh cells across the kernel's radius, by dimension.
_CELLS_PER_RADIUS = {1: 40, 2: 10, 3: 6}
#: A mesh this small costs little, and in a box of few ranges the error scatters about its mean.
_FEWEST_NODES = {1: 512, 2: 4096, 3: 4096}


#: Where no mesh meets that error, one has this many cells across the radius, and at most so many.
_SHARP_CELLS, _MOST_NODES = {1: 100, 2: 16, 3: 8}, 2**21


def mesh_for(equation: Equation, format_1: bool = False) -> Grid:
    """The coarsest fast mesh that resolves the kernel and the pair forces."""
    box, d = equation.grid, equation.grid.dimension
    spacings = [(box.volume / _FEWEST_NODES[d]) ** (1 / d)]
    for pair in equation.pair_potentials:
        if not (core := _core(pair)):
            spacings.append(min(box.spacing) / 2)
            continue
        tried = core.radius / 1.03 ** np.arange(24, 160)
        spacing = next((h for h in tried if force_error(pair, h) <= FORCE_ERROR), None)
        if format_1:
            spacings.append(spacing or tried[-1])
        else:
            floor = min((box.padded.volume / _MOST_NODES) ** (1 / d), tried[0])
            spacings.append(spacing or max(core.radius / _SHARP_CELLS[d], floor))
    if equation.kernel:
        spacings.append(equation.kernel.radius / _CELLS_PER_RADIUS[d])
    return mesh_with_spacing(box, float(min(spacings)))


def mesh_with_spacing(box: Grid, spacing: float) -> Grid:
    sides = box.padded.length
    return Grid.torus([fast_size(side / spacing * (1 - 1e-6)) for side in sides], sides)


def _core(pair: Interaction) -> RadialFunction | None:
    """The part that a mesh must resolve; None where the output grid sets the scale."""
    core = pair.core if isinstance(pair, Spanning) else pair
    return core if isinstance(core, RadialFunction) and not core.is_zero else None


def force_error(pair: Interaction, spacing: float) -> float:
    """The relative rms error of the forces among randomly placed particles."""
    if not (core := _core(pair)):
        return 0.0
    k, power = _force_spectrum(core)
    # Deposit and gather each alias Σ(kᵢh)⁴/720 of a mode's power; modes off the mesh are lost.
    lost = np.where(k * spacing < np.pi, (k * spacing) ** 4 / 360 * 3 / (core.dimension + 2), 1.0)
    return math.sqrt(np.sum(power * lost) / power.sum())


@functools.lru_cache(maxsize=64)
def _force_spectrum(potential: RadialFunction) -> tuple[Array, Array]:
    for highest in 40, 400:
        k = np.geomspace(1e-2, highest, 2000) / potential.radius
        power = k ** (potential.dimension + 2) * potential.transform(k) ** 2
        if power[-100:].sum() < 0.03 * FORCE_ERROR**2 * power.sum():
            break
    return k, power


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
    """Fills each species' rows of `out`: the pair force's components, then each ρ_G."""

    def __init__(self, equation: Equation, grid: Grid, N: int, threads: int) -> None:
        self._threads, transforms = Threads(N, threads), Transforms(grid, threads)
        count, d = len(equation.species), grid.dimension
        #: From the transform of the deposited weights to the Fourier coefficients of ρ.
        self._scale = 1 / (N * grid.volume)
        sharpen, modes = (
            self._scale / grid.window(2) ** 2,
            functools.cache(lambda f: f.on_modes(grid)),
        )
        links: list[tuple[int, int, bool, Array]] = []
        #: For each species, which of the derived fields it gathers into which rows.
        self._gathers: list[list[tuple[slice, slice]]] = [[] for _ in range(count)]
        self._pairs = [species.pair_potentials for species in equation.species]
        rows = 0
        for pairs, gathers in zip(self._pairs, self._gathers, strict=True):
            if any(pairs):
                for axis, slope in enumerate(grid.derivative_wavevectors()):
                    links += [
                        (rows + axis, s, True, -slope * modes(W)) for s, W in enumerate(pairs) if W
                    ]
                gathers.append((slice(rows, rows + d), slice(d)))
                rows += d
        if smoothed := equation.smoothed_densities:
            for row, each in enumerate(smoothed):
                links += [(rows + row, s, False, modes(equation.kernel)) for s in each.sources]
            first = d * bool(rows)
            for gathers in self._gathers:
                gathers.append((slice(rows, None), slice(first, first + len(smoothed))))
            rows += len(smoothed)
        self._links = np.array([link[:3] for link in links], np.int64)
        self._filters = np.array([transforms.flat(link[3] * sharpen) for link in links])
        fields, spectra = transforms.fields(count + rows), transforms.spectra(count + rows)
        self._weights, self._derived = fields[:count], fields[count:]
        self._sources, self._targets = spectra[:count], spectra[count:]
        self._forward = transforms.forward(self._weights, self._sources)
        self._inverse = transforms.inverse(self._targets, self._derived)
        self._pair_rates = {W: PairRate(W, transforms) for W in equation.pair_potentials}

        padded = [n + 1 for n in grid.shape]
        self._axes = np.array([[n, math.prod(padded[a + 1 :])] for a, n in enumerate(grid.shape)])
        self._scales = 1 / np.array(grid.spacing)
        nodes = np.arange(grid.size, dtype=np.uint32).reshape(grid.shape)
        self._image = np.pad(nodes, (0, 1), mode="wrap").ravel()
        self._deposits = zeros(self._threads.parts, self._image.size)
        self._padded = zeros(rows, self._image.size)
        self._places: list[tuple[Array, Array]] = []

    def update(self, x: Array, numbers: Array, out: Array) -> None:
        self.deposit(x, numbers)
        mix_spectra(self._sources, self._filters, self._links, self._targets)
        self._inverse()
        _unfold(self._derived, self._image, self._padded)
        for s, gathers in enumerate(self._gathers):
            self._threads.resize(int(numbers[s]))
            for fields, rows in gathers:
                self._threads.each(
                    _gather, self._padded[fields], self._axes, *self._places[s], out[s, rows]
                )

    def deposit(self, x: Array, numbers: Array) -> None:
        if not self._places or self._places[0][1].shape != x.shape[1:]:
            self._places = [
                (zeros(x.shape[2], dtype=np.uint32), zeros(*x.shape[1:], dtype=np.float32))
                for _ in x
            ]
        for s, places in enumerate(self._places):
            self._threads.resize(int(numbers[s]))
            self._threads.each(_deposit, x[s], self._axes, self._scales, *places, self._deposits)
            _fold(self._deposits, self._image, self._weights[s])
        self._forward()

    def pair_rate(self, x: Array, numbers: Array) -> float:
        """The fastest rate of the pair interactions, for the positions of the last `update`."""
        rate = functools.cache(lambda W, s: self._pair_rates[W](self._sources[s], self._scale))
        return float(
            max(sum(rate(W, s) for s, W in enumerate(pairs) if W) for pairs in self._pairs)
        )
