"""Whole particles that hop between cells, with one multinomial draw per cell and step.

Counts are never negative, and no hop changes their sum. At high counts the draws turn Gaussian,
and this becomes the finite-volume scheme.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dkrun.models.equation import Equation
from dkrun.numerics import streams
from dkrun.numerics.binomial import MANY_TRIALS, binomials, room_for_draws, take_share
from dkrun.numerics.buffers import BLOCK, Array, zeros
from dkrun.numerics.compiled import kernel
from dkrun.numerics.stencil import close_walls, neighbours
from dkrun.solvers import clock
from dkrun.solvers.abilities import ALL_WALLS, GENERAL_TERMS, Abilities, field_clashes
from dkrun.solvers.base import Settings
from dkrun.solvers.fields.hopping import HoppingSolver
from dkrun.solvers.fields.rates import Cells, begin_step
from dkrun.starts.sampling import Part, cell_counts

#: dt: auto as a fraction of the stability limit. Where D depends on a cell's own count, the
#: variance of the counts is biased in proportion to it.
_SAFETY, _LOCAL_SAFETY = 0.8, 0.2


class Hops(NamedTuple):
    counts: Array
    #: How many leave each cell forwards and backwards along each axis.
    moves: Array
    #: The density of one particle in a cell.
    particle: float
    room: Array


@kernel
def _draw(cells: Cells, hops: Hops, key: int, dt: float, part: int, lo: int, hi: int) -> None:
    step, last_way = int(cells.clock[clock.STEP]), len(cells.rates) - 1
    left, rest, chance = cells.scratch[part, 0], cells.scratch[part, 1], cells.scratch[part, 2]
    for start in range(lo, hi, BLOCK):
        n, counts = min(BLOCK, hi - start), hops.counts[start:]
        for i in range(n):
            left[i], rest[i] = counts[i], 1.0
        for way in range(len(hops.moves)):
            rates, scale = cells.rates[min(way, last_way)][start:], dt * cells.inverse_h2[way // 2]
            for i in range(n):
                chance[i] = scale * rates[i]
            moves, stream = (
                hops.moves[way][start : start + n],
                cells.stream + streams.HOPS + way * streams.PER_DRAW,
            )
            take_share(left, rest, chance, moves, hops.room[part], key, step, stream, start)
            close_walls(moves, start, cells.closed[way])


@kernel
def _settle(cells: Cells, hops: Hops, part: int, lo: int, hi: int) -> None:
    for start in range(lo, hi, BLOCK):
        n = min(BLOCK, hi - start)
        counts, rho, arriving = hops.counts[start:], cells.rho[start:], cells.scratch[part, 0][:n]
        for way in range(len(hops.moves)):
            neighbours(arriving, hops.moves[way], start, cells.ways[way ^ 1])
            if cells.inflow.size:
                close_walls(arriving, start, cells.ways[way ^ 1])
            leaving = hops.moves[way][start:]
            for i in range(n):
                counts[i] += arriving[i] - leaving[i]
        for i in range(n):
            rho[i] = counts[i] * hops.particle


@kernel
def _enter(cells: Cells, hops: Hops, key: int, dt: float) -> None:
    """What comes in from reservoirs."""
    walls, step = cells.terrain.openings, int(cells.clock[clock.STEP])
    trials, chance = cells.scratch[0, 0], cells.scratch[0, 1]
    for start in range(0, walls.cell.size, BLOCK):
        entering = cells.scratch[0, 2][: min(BLOCK, walls.cell.size - start)]
        for i in range(entering.size):
            mean = dt * cells.inverse_h2[walls.way[start + i] // 2] * cells.inflow[start + i]
            trials[i], chance[i] = MANY_TRIALS, mean / hops.particle / MANY_TRIALS
        stream = cells.stream + streams.OPENINGS
        binomials(trials, chance, entering, hops.room[0], key, step, stream, start)
        for i in range(entering.size):
            cell = walls.cell[start + i]
            hops.counts[cell] += entering[i]
            cells.rho[cell] = hops.counts[cell] * hops.particle


@kernel
def _march(cells: Cells, hops: Hops, key: int, until: float, last: int, local: bool) -> None:
    whole: Any = np.intp(0)  # A literal 0 would compile a second copy of each kernel.
    while True:
        dt = begin_step(cells, until, last, local)
        if not dt:
            return
        _draw(cells, hops, key, dt, whole, whole, cells.rho.size)
        _settle(cells, hops, whole, whole, cells.rho.size)
        _enter(cells, hops, key, dt)
        clock.tick(cells.clock, until, dt)


class Lattice(HoppingSolver):
    """The dk framework for few particles per cell. The cost per cell is bounded, whatever N."""

    abilities = Abilities(
        "lattice", {"dk": ("auto", "lattice")}, GENERAL_TERMS, ALL_WALLS, clashes=field_clashes
    )
    whole_particles, takes_shot_noise = True, False
    _march = staticmethod(_march)

    def __init__(self, equation: Equation, settings: Settings) -> None:
        super().__init__(equation, settings)
        grid = self.grid
        moves, room = zeros(2 * grid.dimension, grid.size), room_for_draws(self.threads.parts)
        self._movers = [Hops(counts, moves, self._particle, room) for counts in self._counts]
        self._state["counts"] = self._counts.reshape(-1)

    def _safety(self) -> float:
        return _LOCAL_SAFETY if self.equation.local else _SAFETY

    def _load(self, parts: Sequence[Part], initial: Mapping[str, Array]) -> None:
        counts, generator = self._counts, streams.placement(self.key)
        if "counts" in initial:
            counts[:] = initial["counts"].reshape(counts.shape)
        if counts.sum(axis=1).tolist() != [part.number for part in parts]:
            counts[:] = [cell_counts(part, generator) for part in parts]
        self._fields.species[:] = counts * self._particle
        self._load_headings(initial, drawn=True)

    def final(self) -> dict[str, Array]:
        return {**super().final(), "counts": self._counts.flatten()}

    def _move(self, cells: Cells, mover: Hops, dt: float) -> None:
        self.threads.each(_draw, cells, mover, self.key, dt)
        self.threads.each(_settle, cells, mover)
        if cells.inflow.size:
            self._call(_enter, cells, mover, self.key, dt)
