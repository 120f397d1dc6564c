"""Whole particles that hop between cells, with one multinomial draw per cell and step.

Counts are never negative, and no hop changes their sum. At high counts the draws turn Gaussian,
and this becomes the finite-volume scheme.
"""

from typing import Any, NamedTuple

import numpy as np

from dkrun.numerics import streams
from dkrun.numerics.binomial import MANY_TRIALS, binomials, room_for_draws, take_share
from dkrun.numerics.buffers import BLOCK, Array
from dkrun.numerics.compiled import kernel
from dkrun.numerics.stencil import close_walls, neighbours
from dkrun.numerics.vectors import add_to
from dkrun.solvers.discretisation.cell_store import CellStore
from dkrun.solvers.discretisation.face_counts import count_entry
from dkrun.solvers.discretisation.face_rates import FaceRates
from dkrun.solvers.processes.motion.cells import CellMotion, RateInputs, SpeciesCells, begin_step
from dkrun.solvers.stepping import clock


class Hops(NamedTuple):
    counts: Array
    #: How many leave each cell forwards and backwards along each axis.
    moves: Array
    #: The density of one particle in a cell.
    particle: float
    #: The layout of the ways, with no walls but the reflecting ones.
    mirrors: Array
    has_open_walls: bool
    #: Temporaries for the binomial draws.
    room: Array


@kernel
def _draw(
    cells: SpeciesCells, hops: Hops, key: int, dt: float, part: int, lo: int, hi: int
) -> None:
    """Draw `moves`: each particle leaves by a way with the probability rate·dt."""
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
            close_walls(moves, start, hops.mirrors[way])


@kernel
def _settle(cells: SpeciesCells, hops: Hops, part: int, lo: int, hi: int) -> None:
    """Apply `moves` to the counts, and set ρ from them."""
    for start in range(lo, hi, BLOCK):
        n = min(BLOCK, hi - start)
        counts, rho, arriving = hops.counts[start:], cells.rho[start:], cells.scratch[part, 0][:n]
        for way in range(len(hops.moves)):
            neighbours(arriving, hops.moves[way], start, cells.ways[way ^ 1])
            if hops.has_open_walls:
                close_walls(arriving, start, cells.ways[way ^ 1])
            leaving = hops.moves[way][start : start + n]
            for i in range(n):
                counts[i] += arriving[i] - leaving[i]
            if len(cells.crossed):
                sign, ahead = (-1.0, arriving) if way % 2 else (1.0, leaving)
                add_to(cells.crossed[way // 2][start:], sign, ahead)
        for i in range(n):
            rho[i] = counts[i] * hops.particle


@kernel
def _enter(cells: SpeciesCells, faces: FaceRates, hops: Hops, key: int, dt: float) -> None:
    """Add the particles that come in from reservoirs, whose number at each face is Poisson's."""
    walls, step = faces.terms.open_faces, int(cells.clock[clock.STEP])
    trials, chance = cells.scratch[0, 0], cells.scratch[0, 1]
    for start in range(0, walls.cell.size, BLOCK):
        entering = cells.scratch[0, 2][: min(BLOCK, walls.cell.size - start)]
        for i in range(entering.size):
            mean = dt * cells.inverse_h2[walls.way[start + i] // 2] * faces.inflow[start + i]
            trials[i], chance[i] = MANY_TRIALS, mean / hops.particle / MANY_TRIALS
        stream = cells.stream + streams.OPENINGS
        binomials(trials, chance, entering, hops.room[0], key, step, stream, start)
        for i in range(entering.size):
            cell = walls.cell[start + i]
            hops.counts[cell] += entering[i]
            cells.rho[cell] = hops.counts[cell] * hops.particle
            if len(cells.crossed):  # `_settle` has counted those that left by a high wall.
                way = walls.way[start + i]
                net = entering[i] - way % 2 * hops.moves[way, cell]
                count_entry(cells.crossed, cells.ways, way, cell, cells.rho.size, net)


@kernel
def _time_loop(
    cells: SpeciesCells,
    inputs: RateInputs,
    hops: Hops,
    flow: float,
    key: int,
    until: float,
    last: int,
    measure: bool,
) -> None:
    zero: Any = np.intp(0)  # A literal 0 would compile a second copy of each kernel.
    while True:
        dt = begin_step(inputs, flow, until, last, measure)
        if not dt:
            return
        _draw(cells, hops, key, dt, zero, zero, cells.rho.size)
        _settle(cells, hops, zero, zero, cells.rho.size)
        _enter(cells, inputs.faces, hops, key, dt)
        clock.tick(cells.clock, until, dt)


class LatticeMotion(CellMotion):
    """The motion of whole particles."""

    def __init__(self, store: CellStore, index: int) -> None:
        super().__init__(store, index)
        equation, mirrors = store.equation, self.faces.ways.copy()
        mirrors[[wall.is_open for low, high in equation.walls for wall in (high, low)], 3] = -1
        self._hops = Hops(
            counts=store.amounts[index],
            moves=store.temporary("moves", len(mirrors), store.grid.size),
            particle=store.particle,
            mirrors=mirrors,
            has_open_walls=equation.has_open_walls,
            room=room_for_draws(store.threads.parts),
        )

    def step(self, key: int, dt: float) -> None:
        self.store.threads.each(_draw, self.cells, self._hops, key, dt)
        self.store.threads.each(_settle, self.cells, self._hops)
        if self._hops.has_open_walls:
            self.store.call(_enter, self.cells, self.faces, self._hops, key, dt)

    def run(self, key: int, until: float, last: int, *, measure: bool) -> None:
        """The compiled time loop, for a run that has no other process. See `begin_step`."""
        arrays = self.cells, self.inputs, self._hops
        self.store.call(_time_loop, *arrays, self.terms.flow, key, until, last, measure)
