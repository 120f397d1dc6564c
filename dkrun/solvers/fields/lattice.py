"""Whole particles that hop between cells, with one multinomial draw per cell and step.

Counts are never negative, and no hop changes their sum. At high counts the draws turn Gaussian,
and this becomes the finite-volume scheme.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dkrun.models.equation import Equation
from dkrun.numerics import streams
from dkrun.numerics.binomial import INVERSION_MEAN, binomial, invert, poisson
from dkrun.numerics.buffers import BLOCK, Array, zeros
from dkrun.numerics.compiled import inline, kernel
from dkrun.numerics.random import philox, unit_interval
from dkrun.numerics.stencil import close_walls, neighbours
from dkrun.solvers import clock
from dkrun.solvers.abilities import ALL_WALLS, GENERAL_TERMS, Abilities
from dkrun.solvers.base import Settings
from dkrun.solvers.fields.hopping import HoppingSolver
from dkrun.solvers.fields.rates import Cells, begin_step
from dkrun.starts.sampling import Part, cell_counts

#: dt: auto as a fraction of the stability limit. Where D depends on a cell's own count, the
#: variance of the counts is biased in proportion to it.
_SAFETY, _LOCAL_SAFETY = 0.8, 0.2
#: Up to this many leavers choose their ways one by one.
_FEW = 6


class Hops(NamedTuple):
    counts: Array
    #: How many leave each cell forwards and backwards along each axis.
    moves: Array
    #: The density of one particle in a cell.
    particle: float


@kernel
def _draw(cells: Cells, hops: Hops, key: int, dt: float, part: int, lo: int, hi: int) -> None:
    step, ways, last_way = int(cells.clock[clock.STEP]), len(hops.moves), len(cells.rates) - 1
    leaving, luck, choice = cells.scratch[part, 0], cells.scratch[part, 1], cells.scratch[part, 2]
    chances = cells.scratch[part, 3][:ways]
    for start in range(lo, hi, BLOCK):
        n, counts = min(BLOCK, hi - start), hops.counts[start:]
        for i in range(n):
            first, second = philox(key, step, cells.stream + streams.DIFFUSION, start + i)
            leaving[i], luck[i], choice[i] = 0.0, unit_interval(first), unit_interval(second)
        for way in range(ways):
            rates, scale = cells.rates[min(way, last_way)][start:], dt * cells.inverse_h2[way // 2]
            moves = hops.moves[way][start:]
            for i in range(n):
                leaving[i] += scale * rates[i]
                moves[i] = 0
        for i in range(n):
            count, p, cell = counts[i], leaving[i], start + i
            if count == 0:
                continue
            if p <= 0.5 and count * p < INVERSION_MEAN:
                if luck[i] <= 1 - count * p:  # Inversion would give 0, as (1 − p)ⁿ ≥ 1 − np.
                    continue
                leavers = invert(count, p, luck[i])
            else:
                leavers = binomial(
                    count, min(p, 1.0), key, step, cells.stream + streams.LEAVERS, cell
                )
            for way in range(ways):
                chances[way] = cells.rates[min(way, last_way), cell] * cells.inverse_h2[way // 2]
            _share(hops.moves, cell, leavers, chances, choice[i], key, step, cells.stream)
        if not cells.periodic:
            for way in range(ways):
                moves = hops.moves[way][start : start + n]
                close_walls(moves, start, cells.closed[way])


@inline
def _share(
    moves: Array,
    cell: int,
    leavers: float,
    chances: Array,
    u: float,
    key: int,
    step: int,
    first: int,
) -> None:
    """Split a cell's leavers among the ways, in proportion to `chances`."""
    total, last = chances.sum(), len(chances) - 1
    if leavers > _FEW:
        for way in range(last):
            share = min(chances[way] / total, 1.0)
            stream = first + streams.DIRECTIONS + way * streams.PER_DRAW
            moves[way, cell] = binomial(leavers, share, key, step, stream, cell)
            leavers -= moves[way, cell]
            total = max(chances[way + 1 :].sum(), 1e-300)
        moves[last, cell] = leavers
        return
    for leaver in range(int(leavers)):
        if leaver:
            u = unit_interval(philox(key, step, first + streams.DIFFUSION + leaver, cell)[0])
        way, passed = 0, 0.0
        for earlier in range(last):
            passed += chances[earlier]
            way += u * total > passed
        moves[way, cell] += 1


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
    for face, cell in enumerate(walls.cell):
        mean = dt * cells.inverse_h2[walls.way[face] // 2] * cells.inflow[face] / hops.particle
        hops.counts[cell] += poisson(mean, key, step, cells.stream + streams.OPENINGS, face)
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

    abilities = Abilities("lattice", {"dk": ("auto", "lattice")}, GENERAL_TERMS, ALL_WALLS)
    whole_particles, takes_shot_noise = True, False
    _march = staticmethod(_march)

    def __init__(self, equation: Equation, settings: Settings) -> None:
        super().__init__(equation, settings)
        grid = self.grid
        self._particle = 1 / ((settings.N or 1) * grid.cell_volume)
        moves = zeros(2 * grid.dimension, grid.size)
        self._movers = [Hops(counts, moves, self._particle) for counts in self._counts]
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

    def final(self) -> dict[str, Array]:
        return {**super().final(), "counts": self._counts.flatten()}

    def _move(self, cells: Cells, mover: Hops, dt: float) -> None:
        self.threads.each(_draw, cells, mover, self.key, dt)
        self.threads.each(_settle, cells, mover)
        if cells.inflow.size:
            self._call(_enter, cells, mover, self.key, dt)
