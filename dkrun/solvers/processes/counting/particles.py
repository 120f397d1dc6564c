"""Currents of particles, from the straight line between the two ends of each one's move.

    along f:          Σ f(middle of the move, middle of the step)·(x − start)/N
    across a plane:   the number that end beyond it, less the number that began there, over N

A particle that an open wall takes ends just outside that wall, and one that enters starts there.
Each is inside for a part of the step. By the trapezoidal rule in time, their moves along the wall
have half the weight. So every other one counts in full, which also halves their variance.
"""

from typing import NamedTuple

import numpy as np

from dkrun.formula.program import Program, compile_formula, evaluate
from dkrun.models.species import Species
from dkrun.numerics.buffers import BLOCK, ROW, Array, zeros
from dkrun.numerics.compiled import inline, inner, kernel, summed
from dkrun.numerics.stencil import layout
from dkrun.solvers.discretisation.face_counts import low_wall_column
from dkrun.solvers.discretisation.particle_arrays import ABSORBED, Box, SpeciesArrays, just_outside
from dkrun.solvers.discretisation.particle_store import ParticleStore
from dkrun.solvers.processes.base import Process
from dkrun.solvers.stepping import clock

#: A move of more box lengths than this has blown up, and is not followed from cell to cell.
_LONGEST_MOVE = 1e3
#: Where f jumps, it is averaged over this many points of a move. The middle alone would add noise.
_POINTS_AT_JUMPS = 8


class Counter(NamedTuple):
    """What a kernel needs to count the currents of one species."""

    #: For each plane: its current and its axis, and its distance from the box's low corner.
    planes: Array
    distances: Array
    #: For each component of a vector f: its current, its axis, where its rows begin and end in
    #: `code`, and where they begin in `registers`.
    components: Array
    #: Their programs, end to end. The registers have a copy for each thread's part.
    code: Array
    registers: Array
    #: Whether any of them depends on position.
    needs_middles: bool
    #: A move is cut into this many pieces, and f is taken at the middle of each.
    pieces: int
    #: Room for each part: for the middles of a block of moves, and for the values of f there.
    middles: Array
    values: Array
    #: N times what each current has transported, with the axes (part, current).
    sums: Array
    #: The species' rows of `FaceCounts.crossed`, if the flux is measured, and the cells' layout.
    crossed: Array
    ways: Array


@inner
def _end_at_walls(particles: SpeciesArrays, lo: int, hi: int) -> None:
    """Put the absorbed outside their wall. In a corner, the walls that were touched take turns."""
    gone, ways = particles.gone[lo:hi], 2 * len(particles.x)
    for i in range(gone.size):
        if not gone[i]:
            continue
        touched = 0
        for way in range(ways):
            touched += gone[i] & ABSORBED << way != 0
        turn = lo + i + int(particles.clock[clock.STEP])
        if turn % 2:
            for axis in range(len(particles.x)):
                particles.x[axis, lo + i] = particles.start[axis, lo + i]
        turn = turn // 2 % touched
        for way in range(ways):
            if gone[i] & ABSORBED << way:
                if turn == 0:
                    length = particles.box.length[way // 2]
                    particles.x[way // 2, lo + i] = just_outside(length, way % 2 == 0)
                turn -= 1


@inline
def _net_crossings(start: Array, end: Array, distance: float, period: float) -> float:
    """How many more have crossed a plane forwards than backwards. `period` is 0 between walls."""
    net = 0.0
    if period:
        frequency = 1 / period
        for i in range(end.size):
            before = np.floor((start[i] - distance) * frequency)
            net = summed(net, np.floor((end[i] - distance) * frequency) - before)
    else:
        for i in range(end.size):
            net = summed(net, np.float64(end[i] >= distance) - np.float64(start[i] >= distance))
    return net


@inline
def _set_points(particles: SpeciesArrays, first: int, n: int, share: float, middles: Array) -> None:
    """The places after this share of each move, within the box."""
    for axis in range(len(particles.x)):
        if not particles.box.is_counted[axis]:
            continue
        start, end, middle = particles.start[axis][first:], particles.x[axis][first:], middles[axis]
        length = particles.box.length[axis]
        frequency = particles.box.periodic[axis] / length
        for i in range(n):
            there = start[i] + share * (end[i] - start[i])
            middle[i] = min(max(there - length * np.floor(there * frequency), 0.0), length)


@inline
def _add_along(
    particles: SpeciesArrays, counter: Counter, time: float, part: int, first: int, n: int
) -> None:
    """Add f·Δx for one piece of n moves, whose middles are set."""
    middles, f = counter.middles[part], counter.values[part][:n]
    for current, axis, first_line, last_line, first_register in counter.components:
        start, end, total = particles.start[axis][first:], particles.x[axis][first:], 0.0
        registers = counter.registers[part][first_register:]
        if last_line > first_line:
            program = Program(counter.code[first_line:last_line], registers)
            evaluate(program, middles, middles, time, f)
            for i in range(n):
                total = summed(total, f[i] * (end[i] - start[i]))
        else:  # A constant is its program's only register.
            for i in range(n):
                total = summed(total, end[i] - start[i])
            total *= registers[0, 0]
        counter.sums[part, current] += total / counter.pieces


@kernel
def count_currents(
    particles: SpeciesArrays, counter: Counter, dt: float, part: int, lo: int, hi: int
) -> None:
    """Add the moves of particles lo to hi to `sums`."""
    box, sums, time = particles.box, counter.sums[part], particles.clock[clock.TIME] + dt / 2
    if box.is_open.any():
        _end_at_walls(particles, lo, hi)
    for first in range(lo, hi, BLOCK):
        n = min(BLOCK, hi - first)
        for p in range(len(counter.planes)):
            current, axis = counter.planes[p, 0], counter.planes[p, 1]
            start, end = particles.start[axis][first:], particles.x[axis][first : first + n]
            period = box.length[axis] * box.periodic[axis]
            sums[current] += _net_crossings(start, end, counter.distances[p], period)
        for piece in range(counter.pieces):
            if counter.needs_middles:
                share = (piece + 0.5) / counter.pieces
                _set_points(particles, first, n, share, counter.middles[part])
            _add_along(particles, counter, time, part, first, n)


@inline
def _layer(x: float, box: Box, axis: int) -> int:
    """The layer of cells at x. It is −1 or n outside a wall, and goes on into periodic images."""
    n = box.shape[axis]
    layer = int(np.floor(x * (n / box.length[axis])))
    if box.periodic[axis]:
        return layer
    return int(n if x > box.length[axis] else min(layer, n - 1))


@kernel
def count_faces(particles: SpeciesArrays, counter: Counter, number: int) -> None:
    """Add ±1 to `crossed` for every face between cells that a move passes through."""
    box, start, end, cells = particles.box, particles.start, particles.x, particles.counts.shape[1]
    for axis in range(len(counter.crossed)):
        crossed, n = counter.crossed[axis], box.shape[axis]
        for i in range(number):
            move = end[axis, i] - start[axis, i]
            if not abs(move) < _LONGEST_MOVE * box.length[axis]:
                particles.clock[clock.FAULT] = clock.NOT_FINITE
                return
            a, b = _layer(start[axis, i], box, axis), _layer(end[axis, i], box, axis)
            for behind in range(min(a, b), max(a, b)):
                share = ((behind + 1) * box.length[axis] / n - start[axis, i]) / move
                cell = 0
                for other in range(len(end)):
                    size, layer = box.shape[other], behind
                    if other != axis:
                        there = start[other, i] + share * (end[other, i] - start[other, i])
                        layer = _layer(there, box, other)
                    if not 0 <= layer < size:
                        layer = layer % size if box.periodic[other] else (size - 1) * (layer > 0)
                    cell = cell * size + layer
                if behind < 0 and not box.periodic[axis]:
                    cell = low_wall_column(counter.ways[2 * axis], cell, cells)
                crossed[cell] += 1.0 if b > a else -1.0


class ParticleCounting(Process[ParticleStore]):
    """It acts once the particles have moved and entered, and before the absorbed are removed."""

    @classmethod
    def acts_on(cls, store: ParticleStore, species: Species) -> bool:
        counted, s = store.settings.counted, store.equation.species.index(species)
        return counted.flux or any(s in current.species for current in counted.currents)

    def __init__(self, store: ParticleStore, index: int) -> None:
        super().__init__(store, index)
        grid, parts = store.grid, store.threads.parts
        planes, distances, components = [], [], []
        code, registers = (empty := compile_formula(0.0, [], {})).code, empty.registers
        own = [(c, e) for c, e in enumerate(store.settings.counted.currents) if index in e.species]
        for c, current in own:
            if current.across:
                axis, distance = current.across
                at_high_wall = distance == grid.length[axis] and not grid.periodic[axis]
                planes.append((c, axis))
                distances.append(just_outside(distance, True) if at_high_wall else distance)
            for axis, f in current.along.items():
                program = store.compile(f.expression)
                lines = len(code), len(code) + len(program.code)
                components.append((c, axis, *lines, len(registers)))
                code = np.concatenate([code, program.code])
                registers = np.concatenate([registers, program.registers])
        self.counter = Counter(
            planes=np.array(planes, np.int64).reshape(-1, 2),
            distances=np.array(distances, float),
            components=np.array(components, np.int64).reshape(-1, 5),
            code=code,
            registers=np.array([registers] * parts),
            needs_middles=any(current.variables - {"t"} for _, current in own),
            pieces=_POINTS_AT_JUMPS if any(current.has_jumps for _, current in own) else 1,
            middles=zeros(parts, grid.dimension, ROW),
            values=zeros(parts, ROW),
            sums=store.transported,
            crossed=store.face_counts.crossed[index],
            ways=layout(grid),
        )

    def step(self, key: int, dt: float) -> None:
        store, s = self.store, self.index
        store.each(s, count_currents, self.counter, dt)
        if len(self.counter.crossed):
            store.call(count_faces, store.species[s], self.counter, int(store.numbers[s]))
