"""The box and its cells."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dkrun.numerics.buffers import Array

AXES = ("x", "y", "z")
#: Multiples of these, less their whole parts, fill a cube evenly and fit no period.
IRRATIONALS = (0.8191725133961645, 0.6710436067037893, 0.5497004779019703)


@dataclass(frozen=True)
class Grid:
    """Equal cells that fill a box whose low corner is `origin`, or else 0."""

    shape: tuple[int, ...]
    length: tuple[float, ...]
    #: For each axis.
    periodic: tuple[bool, ...]
    origin: tuple[float, ...] = ()

    @classmethod
    def torus(cls, shape: Sequence[int], length: Sequence[float]) -> "Grid":
        return cls(tuple(shape), tuple(length), (True,) * len(shape))

    @cached_property
    def corner(self) -> tuple[float, ...]:
        return self.origin or (0.0,) * self.dimension

    @cached_property
    def periodic_axes(self) -> tuple[int, ...]:
        return tuple(axis for axis, periodic in enumerate(self.periodic) if periodic)

    @cached_property
    def walled_axes(self) -> tuple[int, ...]:
        return tuple(axis for axis, periodic in enumerate(self.periodic) if not periodic)

    @cached_property
    def periodic_part(self) -> "Grid":
        """The grid along the periodic axes alone, on which there are waves."""
        axes = self.periodic_axes
        return Grid.torus([self.shape[a] for a in axes], [self.length[a] for a in axes])

    @cached_property
    def padded(self) -> "Grid":
        """A torus, twice as long between walls, on which a convolution does not wrap around."""
        factors = [1 if periodic else 2 for periodic in self.periodic]
        shape = [factor * n for factor, n in zip(factors, self.shape, strict=True)]
        return Grid.torus(shape, [f * side for f, side in zip(factors, self.length, strict=True)])

    @cached_property
    def dimension(self) -> int:
        return len(self.shape)

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def spacing(self) -> tuple[float, ...]:
        return tuple(side / cells for side, cells in zip(self.length, self.shape, strict=True))

    @cached_property
    def volume(self) -> float:
        return math.prod(self.length)

    @cached_property
    def cell_volume(self) -> float:
        return self.volume / self.size

    @cached_property
    def spectrum_shape(self) -> tuple[int, ...]:
        """The shape of a real transform, which keeps half of the last axis."""
        return (*self.shape[:-1], self.shape[-1] // 2 + 1)

    def refined(self, most: int = 2**20) -> "Grid":
        """A grid to look between the centres with: each cell is cut into an odd number of parts."""
        points = min((2**11, 2**18, 2**20)[self.dimension - 1], most)
        parts = int((points / self.size) ** (1 / self.dimension)) | 1
        return replace(self, shape=tuple(parts * n for n in self.shape))

    def normalised(self, density: Array) -> Array:
        """The same profile with unit integral."""
        return np.asarray(density / (density.sum() * self.cell_volume))

    def centres(self) -> list[Array]:
        """The cell centres along each axis."""
        axes = zip(self.shape, self.spacing, self.corner, strict=True)
        return [low + (np.arange(n) + 0.5) * h for n, h, low in axes]

    def edges(self) -> list[Array]:
        """The cells' faces along each axis."""
        axes = zip(self.shape, self.length, self.corner, strict=True)
        return [np.linspace(low, low + side, n + 1) for n, side, low in axes]

    def cells_of(self, positions: Array) -> tuple[Array, ...]:
        """The index of each point's cell; `positions` has the axes (point, axis)."""
        cells = ((positions - self.corner) * np.divide(self.shape, self.length)).astype(int)
        return tuple(np.clip(cells, 0, np.subtract(self.shape, 1)).T)

    def coordinates(self) -> dict[str, Array]:
        """The cell centres by axis name, shaped to broadcast."""
        return dict(zip(AXES, np.ix_(*self.centres()), strict=False))

    def scattered(self, count: int) -> dict[str, Array]:
        """Points that fill the box evenly but form no lattice, by axis name."""
        axes = zip(AXES, self.corner, self.length, IRRATIONALS, strict=False)
        return {x: low + side * (np.arange(1, count + 1) * step % 1) for x, low, side, step in axes}

    def mode_numbers(self) -> tuple[Array, ...]:
        """The signed integer index of each mode of the half spectrum, shaped to broadcast."""
        whole = [(np.arange(n) + n // 2) % n - n // 2 for n in self.shape[:-1]]
        return np.ix_(*whole, np.arange(self.spectrum_shape[-1]))

    def wavevectors(self) -> list[Array]:
        """The components of k on the half spectrum, shaped to broadcast."""
        pairs = zip(self.mode_numbers(), self.length, strict=True)
        return [2 * np.pi / side * numbers for numbers, side in pairs]

    def derivative_wavevectors(self) -> list[Array]:
        """Wavevectors for first derivatives, where the Nyquist mode has no sign and is zeroed."""
        axes = zip(self.wavevectors(), self.mode_numbers(), self.shape, strict=True)
        return [np.where(2 * np.abs(numbers) == n, 0.0, k) for k, numbers, n in axes]

    def wavenumbers(self) -> Array:
        """|k| on the half spectrum."""
        return np.asarray(np.sqrt(sum(k**2 for k in self.wavevectors())))

    def difference_laplacian(self) -> Array:
        """Σ(2/h)²·sin²(kh/2) on the half spectrum: what stands for k² in finite differences."""
        axes = zip(self.wavevectors(), self.spacing, strict=True)
        return np.asarray(sum((2 / h * np.sin(k * h / 2)) ** 2 for k, h in axes))

    def mode_weights(self) -> Array:
        """How many modes of the whole spectrum each entry of the half spectrum stands for."""
        last = self.mode_numbers()[-1]
        weights = np.where((last == 0) | (2 * last == self.shape[-1]), 1.0, 2.0)
        return np.broadcast_to(weights, self.spectrum_shape)

    def window(self, order: int) -> Array:
        """The transform of the B-spline that spreads a particle over `order` cells an axis."""
        pairs = zip(self.mode_numbers(), self.shape, strict=True)
        return np.asarray(math.prod(np.sinc(numbers / n) ** order for numbers, n in pairs))
