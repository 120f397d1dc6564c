"""Lévy flights on a periodic grid.

A wave decays at c·(Σ(2/h)²·sin²(kh/2))^(μ/2). Minus the inverse transform of that is the rate of
jumping by each shift, and is nowhere negative.
"""

import functools

import numpy as np

from dkrun.models.species import Species
from dkrun.numerics import streams
from dkrun.numerics.buffers import Array
from dkrun.solvers.discretisation.cell_store import CellStore
from dkrun.solvers.processes.base import Process
from dkrun.solvers.stepping.bounds import Bounds
from dkrun.solvers.stepping.field_bounds import flight_bounds


class CellFlights(Process[CellStore]):
    """A subclass redistributes amounts with the axes (heading, cell), in `_fly`."""

    is_constant = True

    @classmethod
    def acts_on(cls, store: CellStore, species: Species) -> bool:
        return species.flies

    def __init__(self, store: CellStore, index: int) -> None:
        super().__init__(store, index)
        self._grid = grid = store.grid
        self._axes = tuple(range(-grid.dimension, 0))
        #: The rate at which each mode of the half spectrum decays.
        self._decay = self.species.flight_rate(grid.difference_laplacian())
        self._bounds = flight_bounds(float(self._decay.max()))

    def bounds(self, until: float) -> Bounds:
        return self._bounds

    def step(self, key: int, dt: float) -> None:
        store, s = self.store, self.index
        self._fly(store.by_heading[s], dt, store.generator(key, s, streams.FLIGHTS))
        store.collect(s)

    def _fly(self, amounts: Array, dt: float, generator: np.random.Generator) -> None:
        raise NotImplementedError

    def _back(self, spectrum: Array) -> Array:
        return np.fft.irfftn(spectrum, self._grid.shape, self._axes)


class GaussianFlights(CellFlights):
    """For a density. Its noise uses one shift from each octave of distance, drawn at every step.

    The noise enters a Crank-Nicolson step, which gives an ideal gas its exact s(k).
    """

    @functools.cached_property
    def _octaves(self) -> list[tuple[Array, Array]]:
        """For each octave of distance, its shifts and the running sum of their rates."""
        grid, rates = self._grid, np.maximum(-self._back(self._decay), 0).ravel()
        shifts = np.array(np.unravel_index(np.arange(grid.size), grid.shape)).T
        distance = np.linalg.norm(np.minimum(shifts, grid.shape - shifts) * grid.spacing, axis=1)
        octave = np.where(rates > 0, np.frexp(distance / min(grid.spacing))[1], 0)
        return [
            (shifts[octave == n], np.cumsum(rates[octave == n])) for n in np.unique(octave) if n
        ]

    def _fly(self, amounts: Array, dt: float, generator: np.random.Generator) -> None:
        field, z = amounts.reshape(-1, *self._grid.shape), dt * self._decay
        particle = self.store.particle
        change = np.fft.rfftn(field, axes=self._axes) * (-z if particle else np.expm1(-z))
        if particle:
            noise, amplitude = (
                np.zeros(field.shape),
                np.sqrt(np.maximum(field, 0) * (dt * particle)),
            )
            for shifts, sums in self._octaves:
                moved = amplitude * generator.normal(0, np.sqrt(sums[-1]), field.shape)
                shift = shifts[np.searchsorted(sums, generator.random() * sums[-1])]
                noise += np.roll(moved, shift, self._axes) - moved
            change = (change + np.fft.rfftn(noise, axes=self._axes)) / (1 + z / 2)
        field += self._back(change)


class LatticeFlights(CellFlights):
    """For whole particles, which jump one by one."""

    def __init__(self, store: CellStore, index: int) -> None:
        super().__init__(store, index)
        self._propagator = functools.lru_cache(maxsize=1)(self._running_chances)

    def _running_chances(self, dt: float) -> Array:
        """The running sum of the chances to be displaced by each shift but 0, within a time dt."""
        return np.cumsum(np.maximum(self._back(np.expm1(-dt * self._decay)).ravel()[1:], 0))

    def _fly(self, amounts: Array, dt: float, generator: np.random.Generator) -> None:
        shape, sums = self._grid.shape, self._propagator(dt)
        for row in amounts:
            leavers = generator.binomial(row.astype(np.int64), min(sums[-1], 1))
            sources = np.unravel_index(np.repeat(np.arange(row.size), leavers), shape)
            shifts = np.unravel_index(
                1 + np.searchsorted(sums, generator.random(sources[0].size) * sums[-1]), shape
            )
            targets = np.ravel_multi_index(tuple(np.add(sources, shifts)), shape, mode="wrap")
            row += np.bincount(targets, minlength=row.size) - leavers
