"""Particle-mesh interactions: cloud-in-cell deposit, FFT, and the same weights back.

The transform of those weights is divided out, once for each direction. The mesh follows the range
of G and W, not the output grid. Between walls it covers twice the box, so that nothing acts across
them.
"""

import functools
import itertools
import math

import numpy as np

from dkrun.models.equation import Equation
from dkrun.models.interaction import Interaction
from dkrun.models.long_range import Spanning
from dkrun.models.radial import RadialFunction
from dkrun.numerics.buffers import Array, zeros
from dkrun.numerics.compiled import Entries
from dkrun.numerics.fft import Transforms, fast_size
from dkrun.numerics.grid import Grid
from dkrun.numerics.threads import Threads
from dkrun.solvers.sensing.cloud_in_cell import Sampled, deposit, fold, gather, nodes_of, unfold
from dkrun.solvers.sensing.convolution import Convolutions
from dkrun.solvers.sensing.table import particle_tables
from dkrun.solvers.stepping.timescales import PairRate

#: The rms error of the forces among randomly placed particles that the mesh is sized for.
FORCE_ERROR = 0.008
#: Mesh cells across the kernel's radius, by dimension.
_CELLS_PER_RADIUS = {1: 40, 2: 10, 3: 6}
#: The smallest meshes. They cost little, and in a small box the estimate of the error is rough.
_FEWEST_NODES = {1: 512, 2: 4096, 3: 4096}
#: For a force too sharp to meet FORCE_ERROR: the cells across its radius, and the most nodes.
_SHARP_CELLS, _MOST_NODES = {1: 100, 2: 16, 3: 8}, 2**21


def mesh_for(equation: Equation) -> Grid:
    """The coarsest fast mesh that resolves the kernel and the pair forces."""
    box, d = equation.grid, equation.grid.dimension
    spacings = [(box.volume / _FEWEST_NODES[d]) ** (1 / d)]
    for pair in equation.pair_potentials:
        if not (core := _core(pair)):
            spacings.append(min(box.spacing) / 2)
            continue
        tried = core.radius / 1.03 ** np.arange(24, 160)
        spacing = next((h for h in tried if force_error(pair, h) <= FORCE_ERROR), None)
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


class Mesh:
    """Fills the smoothed rows of `particle_tables` at each particle.

    Positions `x` and the results `out` have the axes (species, row, particle).
    """

    def __init__(self, equation: Equation, grid: Grid, N: int, threads: int) -> None:
        self._threads = Threads(equation.typical_count(N), threads)
        transforms = Transforms(grid, threads)
        tables, count = particle_tables(equation), len(equation.species)
        wanted = (quantity for table in tables for quantity in table.smoothed.values())
        quantities = sorted(dict.fromkeys(wanted), key=lambda each: each.derivative is None)
        #: From the transform of the deposited weights to the Fourier coefficients of ρ.
        self._scale = 1 / (N * grid.volume)
        sharpen = self._scale / grid.window(2) ** 2
        self._weights, self._fields = transforms.fields(count), transforms.fields(len(quantities))
        self._spectra = transforms.spectra(count)
        self._forward = transforms.forward(self._weights, self._spectra)
        self._convolve = Convolutions(
            quantities, transforms, self._spectra, self._fields, lambda modes: modes * sharpen
        )
        self._pairs = [species.pair_potentials for species in equation.species]
        self._pair_rates = {
            W: PairRate(W, transforms, of_particles=True) for W in equation.pair_potentials
        }

        self._nodes = nodes = nodes_of(grid, self._threads.parts)
        self._deposits = zeros(self._threads.parts, nodes.image.size)
        values = zeros(len(quantities), nodes.image.size, dtype=np.float32)
        self._sampled = Sampled(values, zeros(len(quantities)))
        #: Each is a species, some successive fields of the mesh, and the rows that they go to.
        self._gathers: list[tuple[int, Sampled, slice]] = []
        for s, table in enumerate(tables):
            shifts = {row: quantities.index(each) - row for row, each in table.smoothed.items()}
            for shift, group in itertools.groupby(shifts, shifts.__getitem__):
                rows = list(group)
                fields = slice(rows[0] + shift, rows[-1] + 1 + shift)
                sampled = Sampled(*(array[fields] for array in self._sampled))
                self._gathers.append((s, sampled, slice(rows[0], rows[-1] + 1)))
        self._call = Entries().call

    def update(self, x: Array, numbers: Array, out: Array) -> None:
        self.deposit(x, numbers)
        self._convolve()
        self._call(unfold, self._nodes, self._fields, self._sampled)
        self.gather(x, numbers, out)

    def gather(self, x: Array, numbers: Array, out: Array) -> None:
        """The fields of the last `update`, at these positions."""
        for s, fields, rows in self._gathers:
            self._threads.resize(int(numbers[s]))
            self._threads.each(gather, self._nodes, fields, x[s], out[s, rows])

    def deposit(self, x: Array, numbers: Array) -> None:
        """Spread the particles over the mesh, and transform it."""
        for s, weights in enumerate(self._weights):
            self._threads.resize(int(numbers[s]))
            self._threads.each(deposit, self._nodes, x[s], self._deposits)
            self._call(fold, self._nodes, self._deposits, weights)
        self._forward()

    def pair_rate(self, x: Array, numbers: Array) -> float:
        """The fastest rate of the pair interactions, for the positions of the last `update`."""
        rate = functools.cache(lambda W, s: self._pair_rates[W](self._spectra[s], self._scale))
        return float(
            max(sum(rate(W, s) for s, W in enumerate(pairs) if W) for pairs in self._pairs)
        )
