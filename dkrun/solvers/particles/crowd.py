"""The arrays that hold the particles of all species, which grow as their numbers do."""

from collections.abc import Sequence

import numpy as np

from dkrun.errors import Diverged
from dkrun.formula.program import Program, compile_formula
from dkrun.formula.syntax import Call, Expression, substituted
from dkrun.models.equation import Equation
from dkrun.numerics.buffers import BLOCK, ROW, Array, zeros
from dkrun.numerics.grid import AXES
from dkrun.numerics.machine import address_space, available_cores, available_memory
from dkrun.numerics.streams import PER_SPECIES
from dkrun.solvers import clock
from dkrun.solvers.base import Settings
from dkrun.solvers.particles.swarm import Box, Swarm, count_in_cells, remove_gone

#: Room to grow, the old arrays, and the states on their way to the checkpoint.
_COPIES = 6


class Crowd:
    """Arrays have the axes (species, row, particle); species s fills `numbers[s]` columns."""

    def __init__(
        self,
        equation: Equation,
        settings: Settings,
        state: Array,
        *,
        parts: int,
        holds_noise: bool,
        review: int,
    ) -> None:
        grid, count, N = equation.grid, len(equation.species), settings.N or 1
        self._equation, self._tracked, self._clock = equation, settings.tracked, state
        self._parts, self._holds, self._review = parts, holds_noise, review
        used = equation.densities_used
        sensed = sorted(dict.fromkeys(used.values()), key=lambda each: not each.smoothed)
        self._rows, self._sensed = {n: sensed.index(each) for n, each in used.items()}, len(sensed)
        local = [each.sources for each in sensed if not each.smoothed]
        self._counted = np.array([s[0] if len(s) == 1 else count for s in local], np.int64)
        self.box = Box(
            np.array(grid.length, float),
            np.array(grid.periodic),
            np.array([[wall.is_open for wall in pair] for pair in equation.walls]),
            np.array(grid.shape),
            grid.size / (N * float(np.prod(grid.length))),
        )
        #: The number in each cell: a row for each species, and a last one for all.
        self.counts = zeros(count + (count > 1), grid.size, dtype=np.int32)
        self.numbers = np.zeros(count, np.int64)
        self._first_capacity = N if equation.conserves_mass else 2 * N + BLOCK
        self._allocate(self._first_capacity)

    @property
    def capacity(self) -> int:
        return int(self.x.shape[2])

    def _allocate(self, capacity: int) -> None:
        equation = self._equation
        count, d = len(equation.species), equation.grid.dimension
        forces = d * bool(equation.pair_potentials)
        self.x, self.gone = zeros(count, d, capacity), zeros(count, capacity, dtype=np.uint8)
        self.held = zeros(count, d * self._holds, capacity, dtype=np.float32)
        self.heading = zeros(count, d * equation.is_active, capacity)
        self.images, self.origins = (zeros(count, d * self._tracked, capacity) for _ in range(2))
        #: The pair force's components, then the densities that formulas use.
        self.felt = zeros(count, forces + self._sensed, capacity)
        self.cell = zeros(count, capacity, dtype=np.uint32)
        self.swarms = [
            Swarm(
                clock=self._clock,
                stream=s * PER_SPECIES,
                box=self.box,
                x=self.x[s],
                gone=self.gone[s],
                holds_noise=self._holds,
                held=self.held[s],
                has_pair_force=any(species.pair_potentials),
                pair_force=self.felt[s, :forces],
                is_pushed=(pushed := bool(species.is_pushed or species.speed or species.flies)),
                push=zeros(d * pushed, capacity),
                heading=self.heading[s, : d * bool(species.speed)],
                densities=self.felt[s, forces:],
                counted=self._counted,
                D=zeros(capacity if species.diffusivity.variables - {"t"} else 1),
                tracked=self._tracked,
                images=self.images[s],
                cell=self.cell[s],
                counts=self.counts,
                review=self._review,
                noise=zeros(self._parts, BLOCK, dtype=np.float32),
                jumps=zeros(self._parts, 3, ROW),
            )
            for s, species in enumerate(equation.species)
        ]

    def compile(self, expression: Expression) -> Program:
        """A formula as a program of the positions and sensed densities."""
        grid = self._equation.grid
        shifts = {
            x: Call("add", (x, low)) for x, low in zip(AXES, grid.corner, strict=False) if low
        }
        return compile_formula(substituted(expression, shifts), AXES[: grid.dimension], self._rows)

    def reserve(self, capacity: int) -> None:
        """Make room for this many of a species. Only positions, headings and marks are kept."""
        if capacity > self.capacity:
            x, heading, gone, old = self.x, self.heading, self.gone, self.capacity
            rows = len(x) * (
                6 + 3 * x.shape[1] + self.felt.shape[1] + len(self._equation.reactions)
            )
            share = min(available_memory() / available_cores(), address_space() / 2)
            if capacity > max(self._first_capacity, min(share / (_COPIES * 8 * rows), 2**30)):
                raise Diverged(
                    f"the population has exploded: at t = {self._clock[clock.TIME]:.6g} it has "
                    f"{self.numbers.sum():.2g} particles, and soon they would not fit in memory. "
                    "Limit its growth, end earlier, or use a field"
                )
            self._allocate(capacity + capacity // 2)
            self.x[:, :, :old], self.gone[:, :old] = x, gone
            self.heading[:, :, :old] = heading

    def add(self, species: int, x: Array) -> None:
        first = int(self.numbers[species])
        self.numbers[species] += x.shape[1]
        self.reserve(int(self.numbers[species]))
        self.x[species, :, first : self.numbers[species]] = x

    def remove_gone(self) -> None:
        for s, number in enumerate(self.numbers.tolist()):
            self.numbers[s] = remove_gone(self.x[s], self.heading[s], self.gone[s], number)

    def count(self) -> Array:
        """Fill `cell` and `counts`, and return the species' rows of those."""
        for s, number in enumerate(self.numbers.tolist()):
            count_in_cells(self.x[s], self.box, self.cell[s, :number], self.counts[s])
        if len(self.numbers) > 1:
            self.counts[:-1].sum(axis=0, out=self.counts[-1])
        return self.counts[: len(self.numbers)]

    def joined(self, array: Array) -> Array:
        """The filled columns of all species, side by side in a new array."""
        return np.concatenate(
            [rows[:, :n] for rows, n in zip(array, self.numbers, strict=True)], axis=1
        )

    def fill(self, numbers: Sequence[int] | Array, **joined: Array) -> None:
        """The reverse of `joined`, for the arrays of these names; the others are zeroed."""
        self.numbers[:] = numbers
        self.reserve(int(self.numbers.max()))
        for array in self.gone, self.held, self.images, self.heading:
            array[...] = 0
        for name, array in joined.items():
            for s, columns in enumerate(np.split(array, np.cumsum(self.numbers)[:-1], axis=1)):
                getattr(self, name)[s, :, : self.numbers[s]] = columns
