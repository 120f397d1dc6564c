"""Lévy flights on a periodic grid.

A wave decays at c·(Σ(2/h)²·sin²(kh/2))^(μ/2). Minus the inverse transform of that is the rate of
jumping by each shift, and is nowhere negative.
"""

import functools

import numpy as np

from dkrun.models.species import Species
from dkrun.numerics.buffers import Array

#: dt times the fastest rate of decay.
_STEP = 0.5


class Flights:
    """The methods take densities or counts with the axes (component, cell), and change them."""

    def __init__(self, species: Species) -> None:
        self._grid = grid = species.grid
        self._axes = tuple(range(-grid.dimension, 0))
        laplacian = sum(
            (2 / h * np.sin(k * h / 2)) ** 2
            for k, h in zip(grid.wavevectors(), grid.spacing, strict=True)
        )
        self._decay = species.constant("levy.coefficient") * np.asarray(laplacian) ** (
            species.constant("levy.index") / 2
        )
        self.longest_dt = _STEP / float(self._decay.max())
        self._propagator = functools.lru_cache(maxsize=1)(self._running_chances)

    def _back(self, spectrum: Array) -> Array:
        return np.fft.irfftn(spectrum, self._grid.shape, self._axes)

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

    def spread(
        self, rho: Array, dt: float, particle: float, generator: np.random.Generator
    ) -> None:
        """A field. The noise uses one shift from each octave, drawn anew at every step.

        It enters a Crank-Nicolson step, which gives an ideal gas its exact s(k).
        """
        field, z = rho.reshape(-1, *self._grid.shape), dt * self._decay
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

    def _running_chances(self, dt: float) -> Array:
        """Of being shifted by each but the zero shift, after any number of jumps."""
        return np.cumsum(np.maximum(self._back(np.expm1(-dt * self._decay)).ravel()[1:], 0))

    def jump(self, counts: Array, dt: float, generator: np.random.Generator) -> None:
        """Whole particles, one by one."""
        shape, sums = self._grid.shape, self._propagator(dt)
        for row in counts:
            leavers = generator.binomial(row.astype(np.int64), min(sums[-1], 1))
            sources = np.unravel_index(np.repeat(np.arange(row.size), leavers), shape)
            shifts = np.unravel_index(
                1 + np.searchsorted(sums, generator.random(sources[0].size) * sums[-1]), shape
            )
            targets = np.ravel_multi_index(tuple(np.add(sources, shifts)), shape, mode="wrap")
            row += np.bincount(targets, minlength=row.size) - leavers
