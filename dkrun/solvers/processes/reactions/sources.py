"""When and where sources make particles.

A birth's cell is drawn by the source's mean over the cells, and near a small spot a part of that
cell likewise. Its place is drawn by rejection from the source's own formula, which reads the cell's
densities.
"""

import math
from typing import NamedTuple

import numpy as np

from dkrun.numerics import streams
from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import AXES
from dkrun.solvers.discretisation.particle_store import ParticleStore
from dkrun.solvers.processes.reactions.network import Network
from dkrun.solvers.processes.reactions.rates import CellRates

#: The most places that are tried at once, and the most rounds in a row that may accept none.
_MOST_TRIES, _MOST_ROUNDS = 2**17, 256


class Births(NamedTuple):
    """An entry for each event, in the order of time."""

    #: As a share of the step.
    moment: Array
    reaction: Array
    cell: Array
    #: With a row for each axis.
    x: Array


NO_BIRTHS = Births(np.zeros(0), np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((0, 0)))


class Sources:
    def __init__(self, store: ParticleStore, net: Network) -> None:
        self._store, self._grid = store, store.grid
        self.rates = CellRates(store.equation, store.sense_on_grid(), net)
        self._reactions, self._time = np.flatnonzero(net.order == 0), 0.0
        terms = [store.equation.reactions[r].rate for r in self._reactions]
        self._is_steady = all(term.variables <= set(AXES) for term in terms)
        self._shaped = {
            int(r): term
            for r, term in zip(self._reactions, terms, strict=True)
            if term.variables & set(AXES)
        }
        #: The running sum of the rates over the sources and their cells.
        self._sums: Array | None = None
        store.entries.append(self._entries)

    def update(self, time: float) -> None:
        self.rates.update(time)
        self._time = time

    def draw(self, key: int, dt: float, begin: float, end: float) -> Births:
        """The births from the share `begin` of a step dt to the share `end`."""
        store = self._store
        generator, sums = store.generator(key, 0, streams.BIRTHS), self._running_sums()
        count = generator.poisson(min(sums[-1] * dt * (end - begin) / store.particle, 1e15))
        store.reserve(count)
        moments = np.sort(generator.uniform(begin, end, count))
        return Births(moments, *self._places(generator, sums, count))

    def _entries(self, generator: np.random.Generator, count: int) -> Array:
        self.update(self._store.time)
        sums = self._running_sums()
        return self._places(generator, sums, count if sums[-1] else 0)[2]

    def _running_sums(self) -> Array:
        if self._sums is None or not self._is_steady:
            self._sums = np.cumsum(self.rates.values[self._reactions])
        return self._sums

    def _places(
        self, generator: np.random.Generator, sums: Array, count: int
    ) -> tuple[Array, Array, Array]:
        """Each birth's reaction, cell and position."""
        drawn = np.searchsorted(sums, generator.random(count) * sums[-1], side="right")
        source, cells = np.divmod(np.minimum(drawn, sums.size - 1), self._grid.size)
        reactions, spacing = self._reactions[source], np.array(self._grid.spacing)[:, None]
        corners = np.array(np.unravel_index(cells, self._grid.shape)) * spacing
        x = corners + generator.random(corners.shape) * spacing
        for r in self._shaped:
            if (own := np.flatnonzero(reactions == r)).size:
                x[:, own] = self._accepted(r, cells[own], corners[:, own], generator)
        return reactions, cells, np.ascontiguousarray(x)

    def _accepted(
        self, r: int, cells: Array, corners: Array, generator: np.random.Generator
    ) -> Array:
        """Places that source r accepts, in the cells with these low corners.

        Births stay at uniform places only if none of 3·10⁷ tries in a row is accepted.
        """
        formula, spacing = self.rates.formulas[r], np.array(self._grid.spacing)[:, None]
        low, side, largest = formula.parts(cells, self._time, generator.random(cells.size))
        low, side = corners + low * spacing, side * spacing
        x, origin = (
            low + side * generator.random(low.shape),
            np.reshape(self._grid.corner, (-1, 1, 1)),
        )
        waiting, tries, in_vain = np.arange(cells.size), 2, 0
        while waiting.size and in_vain < _MOST_ROUNDS:
            luck = generator.random((len(x), waiting.size, tries))
            points = low[:, waiting, None] + side[:, waiting, None] * luck
            sensed = formula.variables(cells[waiting], self._time)
            at = {name: np.reshape(values, (-1, 1)) for name, values in sensed.items()}
            at |= dict(zip(AXES, points + origin, strict=False))
            level = largest[waiting, None] * generator.random(points.shape[1:])
            accepted = self._shaped[r](**at) > level
            found = accepted.any(axis=1)
            x[:, waiting[found]] = points[:, found, accepted[found].argmax(axis=1)]
            waiting, in_vain = waiting[~found], 0 if found.any() else in_vain + 1
            tries = min(4 * tries, math.ceil(_MOST_TRIES / max(waiting.size, 1)))
        return np.asarray(x)
