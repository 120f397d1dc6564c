"""How the direction of a wave matters where the species drift at different velocities."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import AXES, Grid

#: The search over directions starts from this many even angles, and from these offsets to either
#: side of each direction across a relative drift. A fast drift leaves only a narrow wedge there.
_ANGLES, _OFFSETS = 16, np.geomspace(1e-5, 0.1, 9)
#: It then cuts the interval around the best angle to a quarter this many times.
_ZOOMS = 5


@dataclass(frozen=True, eq=False)
class Wavevectors:
    """Waves with a direction. `components` has a last axis with an entry for each of the box's."""

    components: Array

    @classmethod
    def of(cls, grid: Grid) -> "Wavevectors":
        """The half spectrum of a grid's periodic axes."""
        torus = grid.periodic_part
        components = np.zeros((*torus.spectrum_shape, grid.dimension))
        for axis, k in zip(grid.periodic_axes, torus.wavevectors(), strict=True):
            components[..., axis] = k
        return cls(components)


class Drifts:
    """The species' constant drifts, as far as they differ.

    Across all their differences the species share one velocity. That only carries the whole box
    along, and is left out.
    """

    def __init__(self, equation: Equation) -> None:
        axes = AXES[: equation.grid.dimension]
        b = np.zeros((len(equation.species), len(axes)))
        if "drift" in equation.uses:
            b[:] = [[each.constant(f"drift.{x}") for x in axes] for each in equation.species]
        _, sizes, self._basis = np.linalg.svd(b - b[0])
        #: How many dimensions the differences span. They are the first rows of `_basis`.
        self.rank = int(np.count_nonzero(sizes > 1e-12 * np.abs(b).max()))
        span = self._basis[: self.rank]
        #: With the axes (species, axis).
        self.velocities: Array = b @ span.T @ span
        #: Whether waves with the same |k| differ by more than a complex conjugate.
        self.anisotropic = self.rank > 0 and len(axes) > 1
        #: What puts these drifts beyond the theory, if anything. `lowest` searches in one plane,
        #: and swimmers' matrices are too large to be solved for every direction.
        self.obstacle = ""
        if self.rank > 1 and len(axes) == 3:
            self.obstacle = "drifts that differ along two lines in 3D"
        elif self.anisotropic and equation.is_active:
            self.obstacle = "different drifts together with swimmers in 2D and 3D"

    def lowest(self, k: Array, function: Callable[[Wavevectors], Array]) -> Wavevectors:
        """For each wavenumber, the wavevector at which a real function is lowest."""

        def at(angles: Array) -> Array:
            unit = np.stack([np.cos(angles), np.sin(angles)], axis=-1) @ self._basis[:2]
            return np.asarray(k.reshape(-1, 1, 1) * unit)

        angles, rows = np.tile(self._first_angles(), (k.size, 1)), np.arange(k.size)
        for _ in range(_ZOOMS + 1):
            best = function(Wavevectors(at(angles))).argmin(axis=1)
            low, found, high = (
                angles[rows, np.clip(best + step, 0, angles.shape[1] - 1)] for step in (-1, 0, 1)
            )
            angles = np.hstack([np.linspace(low, found, 5).T, np.linspace(found, high, 5)[1:].T])
        return Wavevectors(at(found[:, None]).reshape(*k.shape, -1))

    def _first_angles(self) -> Array:
        """Ascending angles from the first row of the basis, which cover every distinct wave."""
        pairs = itertools.combinations(self.velocities @ self._basis[:2].T, 2)
        across = [np.arctan2(*(one - other)[::-1]) + np.pi / 2 for one, other in pairs]
        near = np.add.outer(across, [*-_OFFSETS, 0, *_OFFSETS]).ravel() % np.pi
        even = np.arange(-1, _ANGLES + 1) * np.pi / _ANGLES
        angles = np.unique(np.concatenate([even, near]).round(12))
        return angles[angles < np.pi / 2 + 1e-9] if self.rank == 1 else angles
