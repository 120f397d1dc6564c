"""When and where sources make particles.

A birth's cell is drawn by the source's mean over the cells. Its place in that cell is drawn by
rejection from the source's own formula, which reads the cell's densities.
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

#: The most places that are tried at once, and the fewest and the most rounds of that.
_MOST_TRIES, _FEWEST_ROUNDS, _MOST_ROUNDS = 2**17, 6, 256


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
        reactions, x = self._reactions[source], self._uniform_in(cells, generator, 1)[..., 0]
        for r in self._shaped:
            self._reject(r, np.flatnonzero(reactions == r), cells, x, generator)
        return reactions, cells, np.ascontiguousarray(x)

    def _uniform_in(self, cells: Array, generator: np.random.Generator, tries: int) -> Array:
        """Points in these cells, with the axes (axis, cell, try)."""
        indices = np.array(np.unravel_index(cells, self._grid.shape))[..., None]
        within = generator.random((*indices.shape[:2], tries))
        return np.asarray((indices + within) * np.array(self._grid.spacing)[:, None, None])

    def _reject(
        self, r: int, waiting: Array, cells: Array, x: Array, generator: np.random.Generator
    ) -> None:
        """Move the births that are `waiting` to places within their cells that source r accepts.

        A source that fills a tiny part of its cell accepts few. The other births then share those.
        """
        formula, tries, placed = self.rates.formulas[r], 2, waiting[:0]
        for done in range(_MOST_ROUNDS):
            if done >= _FEWEST_ROUNDS and placed.size:
                waiting = _share_places(waiting, placed, cells, x, generator)
            if not waiting.size:
                return
            own = cells[waiting]
            points = self._uniform_in(own, generator, tries)
            at = {
                name: np.reshape(v, (-1, 1))
                for name, v in formula.variables(own, self._time).items()
            }
            at |= dict(zip(AXES, points + np.reshape(self._grid.corner, (-1, 1, 1)), strict=False))
            level = formula.largest(own, self._time)[:, None] * generator.random(points.shape[1:])
            accepted = self._shaped[r](**at) > level
            found = accepted.any(axis=1)
            x[:, waiting[found]] = points[:, found, accepted[found].argmax(axis=1)]
            placed, waiting = np.append(placed, waiting[found]), waiting[~found]
            tries = min(4 * tries, math.ceil(_MOST_TRIES / max(waiting.size, 1)))


def _share_places(
    waiting: Array, placed: Array, cells: Array, x: Array, generator: np.random.Generator
) -> Array:
    """Give each waiting birth the place of a placed one in its cell. Returns those without."""
    placed = placed[np.argsort(cells[placed], kind="stable")]
    first, end = (
        np.searchsorted(cells[placed], cells[waiting], side) for side in ("left", "right")
    )
    has = end > first
    x[:, waiting[has]] = x[:, placed[generator.integers(first[has], end[has])]]
    return np.asarray(waiting[~has])
