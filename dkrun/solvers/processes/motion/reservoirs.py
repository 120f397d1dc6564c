"""The particles that come in from reservoirs during a step, and are still inside at its end.

Their density at x is the reservoir's, times the chance that a path which runs back in time from x
touches the wall. So candidates are drawn at that density, and those whose path does are kept.
"""

import numpy as np

from dkrun.models.species import Species
from dkrun.numerics import streams
from dkrun.numerics.buffers import Array
from dkrun.solvers.discretisation.coefficients import TermsOnCells, sense_open_faces
from dkrun.solvers.discretisation.particle_arrays import just_outside
from dkrun.solvers.discretisation.particle_store import ParticleStore
from dkrun.solvers.processes.base import Process
from dkrun.solvers.sensing.cell_formula import refresh
from dkrun.solvers.stepping import clock
from dkrun.solvers.stepping.bounds import Bounds
from dkrun.solvers.stepping.particle_bounds import reservoir_bounds

#: Candidates lie within this many standard deviations of a step from the wall.
_DEPTH = 5.0


class Reservoirs(Process[ParticleStore]):
    """D and the drift at the wall are those of a field on the grid."""

    @classmethod
    def acts_on(cls, store: ParticleStore, species: Species) -> bool:
        return "reservoir" in store.equation.wall_kinds

    def __init__(self, store: ParticleStore, index: int) -> None:
        super().__init__(store, index)
        equation, grid, N = store.equation, store.grid, store.settings.N or 1
        self._terms = TermsOnCells(equation, index, store.sense_on_grid())
        walls = self._terms.coefficients.open_faces
        self._spacing, self._length = np.array(grid.spacing), np.array(grid.length)
        self._axis, self._is_low = walls.way // 2, walls.way % 2 == 1
        sides = np.array([[just_outside(L, high) for high in (True, False)] for L in self._length])
        self._outside = sides.ravel()[walls.way]
        self._corners = np.array(np.unravel_index(walls.cell, grid.shape)) * self._spacing[:, None]
        self._per_depth = N * walls.outside * grid.cell_volume / self._spacing[self._axis]
        self._open = [
            (axis, bool(side))
            for axis, pair in enumerate(equation.walls)
            for side in (0, 1)
            if pair[side].is_open
        ]
        if self._per_depth.any():
            store.entries.append(self._places)

    def _places(self, generator: np.random.Generator, count: int) -> Array:
        """Points in the cells beside the reservoirs."""
        corners = self._corners[:, generator.choice(np.flatnonzero(self._per_depth), count)]
        return np.asarray(corners + generator.random(corners.shape) * self._spacing[:, None])

    def bounds(self, until: float) -> Bounds:
        with np.errstate(invalid="ignore"):
            self._D, self._backward = self._motion(self.store.time)
        if not np.isfinite(self._backward).all():  # As where D = 1/ρ and the wall's cell is empty.
            self.store.clock[clock.FAULT] = clock.NOT_FINITE
        return reservoir_bounds(float(np.max(np.abs(self._backward) / self._length[self._axis])))

    def step(self, key: int, dt: float) -> None:
        store = self.store
        generator = store.generator(key, self.index, streams.ENTRIES)
        store.add(self.index, *self._entering(dt, generator))

    def _entering(self, dt: float, generator: np.random.Generator) -> tuple[Array, Array]:
        """Where the new particles come through their walls, and where they end, a row an axis."""
        D, backward = self._D, self._backward
        deviation, shift = np.sqrt(2 * dt * np.maximum(D, 1e-300)), dt * backward
        depth = np.clip(_DEPTH * deviation - shift, 0, self._length[self._axis])
        face = np.repeat(np.arange(D.size), generator.poisson(self._per_depth * depth))
        normal, is_low, deviation = (
            (self._axis[face], np.arange(face.size)),
            self._is_low[face],
            deviation[face],
        )
        within = generator.random((len(self._length), face.size))
        x = self._corners[:, face] + within * self._spacing[:, None]
        inwards = within[normal] * depth[face]
        x[normal] = np.where(is_low, inwards, self._length[normal[0]] - inwards)
        back = x + deviation * generator.standard_normal(x.shape)
        back[normal] += np.where(is_low, 1, -1) * shift[face]
        own, touched = np.zeros(face.size, bool), np.zeros(face.size)
        for axis, is_high in self._open:
            wall = is_high * self._length[axis]
            product = 2 * (x[axis] - wall) * (back[axis] - wall)
            touches = product <= generator.standard_exponential(face.size) * deviation**2
            own |= touches & (normal[0] == axis) & (is_low != is_high)
            touched += touches
        # In a corner, each wall that the path touches has an equal claim to it.
        kept = own & (generator.random(face.size) * touched < 1)
        x, back, face = x[:, kept], back[:, kept], face[kept]
        start = x.copy()
        if len(x) > 1 and self.store.settings.counted:
            # Their moves along the wall have half the weight, as those of the absorbed have.
            half = generator.random(face.size) < 0.5
            start[:, half] = self._mirrored(back[:, half] - dt * self._velocity(x[:, half]))
        start[self._axis[face], np.arange(face.size)] = self._outside[face]
        return start, x

    def _velocity(self, x: Array) -> Array:
        """−∇Φ + b + α∇D in the cells of these points, with a row for each axis."""
        grid, terms = self.store.grid, self._terms.coefficients
        field = ((1 - terms.ito) * terms.diffusivity.values - terms.potential).reshape(grid.shape)
        cells, rows = grid.cells_of(x.T + grid.corner), []
        for axis, h in enumerate(grid.spacing):
            across = (np.roll(field, -1, axis) - np.roll(field, 1, axis)) / 2
            work = across if grid.periodic[axis] else np.gradient(field, axis=axis)
            if terms.has_drift:
                work += (terms.work[2 * axis + 1] - terms.work[2 * axis]).reshape(grid.shape)
            rows.append(work[cells] / h)
        return np.array(rows)

    def _mirrored(self, x: Array) -> Array:
        """These points, reflected into the box by its walls."""
        length = self._length[:, None]
        inside = length - np.abs(length - x % (2 * length))
        return np.where(self.store.box.periodic[:, None], x, inside)

    def _motion(self, time: float) -> tuple[Array, Array]:
        """D at each face, and the inward velocity of paths that run backwards.

        That velocity is minus the particles' own, and rids Euler's steps of an error of order √dt.
        """
        terms = self._terms.coefficients
        self._terms.update(time)
        refresh(terms.diffusivity, time)
        sense_open_faces(terms, time)
        walls = terms.open_faces
        D = walls.diffusivity.values
        growth = terms.diffusivity.values[walls.cell] - D
        return D, ((terms.ito - 1) * growth - walls.rise) / (self._spacing[self._axis] / 2)
