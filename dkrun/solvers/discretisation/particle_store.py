"""The arrays that hold the particles of all species, which grow as their numbers do.

Positions are measured from the box's low corner.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dkrun.errors import Diverged
from dkrun.formula.program import Program
from dkrun.formula.syntax import Call, Expression, substituted
from dkrun.models.equation import Equation
from dkrun.numerics.buffers import BLOCK, ROW, Array, zeros
from dkrun.numerics.compiled import kernel
from dkrun.numerics.grid import AXES
from dkrun.numerics.machine import address_space, available_cores, available_memory
from dkrun.numerics.streams import PER_SPECIES
from dkrun.numerics.threads import Threads
from dkrun.solvers.discretisation.store import Store
from dkrun.solvers.sensing.grid import GridSensor
from dkrun.solvers.sensing.mesh import Mesh
from dkrun.solvers.sensing.summation import particle_sensor
from dkrun.solvers.sensing.table import particle_tables
from dkrun.solvers.settings import Settings
from dkrun.solvers.stepping.particle_bounds import KEPT_STEPS, ParticleRule, particle_rule

#: Memory must hold the arrays this many times: for growth, and for states on their way to disk.
_COPIES = 6


class Box(NamedTuple):
    length: Array
    periodic: Array
    #: For each axis, whether its low and its high wall are open.
    is_open: Array
    #: The output grid, and the density of one particle in its cells.
    shape: Array
    particle: float


class SpeciesArrays(NamedTuple):
    """One species' particles. Arrays have a column for each, with room for more."""

    clock: Array
    #: The species' first random stream.
    stream: int
    box: Box
    #: This and the other vectors have a row for each axis.
    x: Array
    #: Marks those that are to be removed at the end of the step.
    gone: Array
    holds_noise: bool
    #: Half of the last step's random displacement.
    held: Array
    has_pair_force: bool
    #: ∇W∗ρ.
    pair_slope: Array
    #: Whether they have a velocity of their own: −∇U + b + α∇D, and what propels them.
    is_pushed: bool
    push: Array
    swims: bool
    #: A unit vector.
    heading: Array
    #: The rows of the species' `SensedTable`. A local density counts the particle itself too.
    sensed: Array
    #: For each local density, its row in `sensed` and its row in `counts`.
    local_rows: Array
    #: One value if it is the same for all.
    D: Array
    #: Whether to count in `images` how often each has gone round the box.
    tracked: bool
    images: Array
    #: Each one's cell in the output grid, and the store's counts in those cells.
    cell: Array
    counts: Array
    #: Temporaries for each thread's part.
    noise: Array
    jumps: Array


@kernel
def count_in_cells(x: Array, box: Box, cell: Array, counts: Array) -> None:
    """Each particle's cell in the output grid, and the number in each cell."""
    cell[:], counts[:] = 0, 0
    for axis in range(len(x)):
        here, size, scale = x[axis], np.int32(box.shape[axis]), box.shape[axis] / box.length[axis]
        for i in range(cell.size):
            cell[i] = cell[i] * size + min(
                max(np.int32(here[i] * scale), np.int32(0)), np.int32(size - 1)
            )
    for i in range(cell.size):
        counts[cell[i]] += 1


@kernel
def sense_counts(particles: SpeciesArrays, number: int) -> None:
    """Give each particle the local densities, which are those of its cell."""
    for row, counted in particles.local_rows:
        rho, counts = particles.sensed[row], particles.counts[counted]
        for i in range(number):
            rho[i] = particles.box.particle * counts[particles.cell[i]]


@kernel
def _remove_gone(x: Array, heading: Array, gone: Array, number: int) -> int:
    """Move the last particles into the gaps, and return how many are left."""
    eights, end = gone[: number // 8 * 8].view(np.uint64), number
    for group in range(number // 8, -1, -1):
        if group < eights.size and not eights[group]:
            continue
        for i in range(min(8 * group + 8, end) - 1, 8 * group - 1, -1):
            if gone[i]:
                gone[i], number = False, number - 1
                for axis in range(len(x)):
                    x[axis, i] = x[axis, number]
                for axis in range(len(heading)):
                    heading[axis, i] = heading[axis, number]
    return number


class ParticleStore(Store):
    """Arrays have the axes (species, row, particle); species s fills `numbers[s]` columns.

    They are replaced when they grow, so a process looks them up at every step.
    """

    def __init__(
        self, equation: Equation, settings: Settings, solver_clock: Array, *, holds_noise: bool
    ) -> None:
        super().__init__(equation, settings, solver_clock)
        grid, count, N = equation.grid, len(equation.species), settings.N or 1
        self.holds_noise = holds_noise
        self.threads = Threads(N, settings.threads)
        self._tables = particle_tables(equation)
        self._local_rows = np.array(
            [
                (row, each.sources[0] if len(each.sources) == 1 else count)
                for row, each in self._tables[0].local.items()
            ],
            np.int64,
        ).reshape(-1, 2)
        #: What gives the particles their smoothed quantities, and the pair forces' fastest rate.
        self.sensor, self.pair_rate = particle_sensor(equation, settings), zeros(1)
        self.on_mesh = isinstance(self.sensor, Mesh)
        self._grid_sensor: GridSensor | None = None
        self._rules_at = functools.lru_cache(maxsize=256)(self._make_rules)
        self.box = Box(
            np.array(grid.length, float),
            np.array(grid.periodic),
            np.array([[wall.is_open for wall in pair] for pair in equation.walls]),
            np.array(grid.shape),
            grid.size / (N * float(np.prod(grid.length))),
        )
        #: The number in each cell: a row for each species, and for several a last one for all.
        self.counts = zeros(count + 1 if count > 1 else 1, grid.size, dtype=np.int32)
        self.numbers = np.zeros(count, np.int64)
        #: For each species, the column of the first particle that this step's reactions made.
        self.first_newborn = np.zeros(count, np.int64)
        self._first_capacity = N if equation.conserves_mass else 2 * N + BLOCK
        self._allocate(self._first_capacity)

    @property
    def capacity(self) -> int:
        return int(self.x.shape[2])

    def _allocate(self, capacity: int) -> None:
        equation, tracked = self.equation, self.settings.tracked
        count, d = len(equation.species), equation.grid.dimension

        def vectors(needed: object, dtype: type = np.float64) -> Array:
            return zeros(count, d if needed else 0, capacity, dtype=dtype)

        self.x, self.gone = vectors(True), zeros(count, capacity, dtype=np.uint8)
        self.held, self.heading = vectors(self.holds_noise, np.float32), vectors(equation.is_active)
        self.images, self.origins = vectors(tracked), vectors(tracked)
        self.sensed = zeros(count, len(self._tables[0]), capacity)
        self.cell = zeros(count, capacity, dtype=np.uint32)
        self.species = []
        for s, (species, table) in enumerate(zip(equation.species, self._tables, strict=True)):
            pushed = bool(species.is_pushed or species.speed or species.flies)
            first_slope = table.row(species.pair_field(0)) if equation.pair_potentials else 0
            arrays = SpeciesArrays(
                clock=self.clock,
                stream=s * PER_SPECIES,
                box=self.box,
                x=self.x[s],
                gone=self.gone[s],
                holds_noise=self.holds_noise,
                held=self.held[s],
                has_pair_force=any(species.pair_potentials),
                pair_slope=self.sensed[s, first_slope : first_slope + d],
                is_pushed=pushed,
                push=zeros(d if pushed else 0, capacity),
                swims=bool(species.speed),
                heading=self.heading[s],
                sensed=self.sensed[s],
                local_rows=self._local_rows,
                D=zeros(capacity if species.diffusivity.variables - {"t"} else 1),
                tracked=tracked,
                images=self.images[s],
                cell=self.cell[s],
                counts=self.counts,
                noise=zeros(self.threads.parts, BLOCK, dtype=np.float32),
                jumps=zeros(self.threads.parts, 3, ROW),
            )
            self.species.append(arrays)

    def compile(self, expression: Expression) -> Program:
        """A formula as a program of the positions and the sensed quantities."""
        axes = AXES[: self.grid.dimension]
        corner = zip(axes, self.grid.corner, strict=True)
        shifts = {x: Call("add", (x, low)) for x, low in corner if low}
        return self._tables[0].compile(substituted(expression, shifts), list(axes))

    def each(self, species: int, kernel: Callable[..., None], *arguments: Any) -> None:
        """Run a kernel of (the species' arrays, *arguments, part, lo, hi) on the threads."""
        self.threads.resize(int(self.numbers[species]))
        self.threads.each(kernel, self.species[species], *arguments)

    def rule(self, species: int, until: float) -> ParticleRule:
        """The fixed part of a species' bounds on dt, up to the output time `until`."""
        times = self.scan(until).extremes if self.equation.changing_terms else ()
        return self._rules_at(times)[species]

    def _make_rules(self, times: tuple[float, ...]) -> list[ParticleRule]:
        kind = {"second_order": self.holds_noise, "on_mesh": self.on_mesh}
        equation = self.equation
        return [particle_rule(equation, s, times, self.settings, **kind) for s in equation.species]

    def sense_on_grid(self) -> GridSensor:
        """Let `sense` keep the particles' densities on the cells up to date, and return those."""
        self._grid_sensor = self._grid_sensor or GridSensor(self.equation, self.settings.threads)
        return self._grid_sensor

    def interact(self) -> None:
        """Bring the smoothed quantities up to date, and now and then the pair forces' rate."""
        if self.sensor:
            self.sensor.update(self.x, self.numbers, self.sensed)
            if self.step % KEPT_STEPS == 0:
                self.pair_rate[0] = self.sensor.pair_rate(self.x, self.numbers)

    def sense(self) -> None:
        """The densities in cells. `interact` does the rest, as steps may share its work."""
        if self._grid_sensor:
            self._grid_sensor.species[:] = self.count() * self.box.particle
            self._grid_sensor.update()
        elif self.equation.counts_in_cells:
            self.count()
        if len(self._local_rows):
            for particles, number in zip(self.species, self.numbers.tolist(), strict=True):
                self.call(sense_counts, particles, number)

    def reserve(self, capacity: int) -> None:
        """Make room for this many of a species. Only positions, headings and marks are kept."""
        if capacity > self.capacity:
            x, heading, gone, old = self.x, self.heading, self.gone, self.capacity
            rows = len(x) * (
                6 + 3 * x.shape[1] + self.sensed.shape[1] + len(self.equation.reactions)
            )
            share = min(available_memory() / available_cores(), address_space() / 2)
            if capacity > max(self._first_capacity, min(share / (_COPIES * 8 * rows), 2**30)):
                raise Diverged(
                    f"the population has exploded: at t = {self.time:.6g} it has "
                    f"{self.numbers.sum():.2g} particles, and soon they would not fit in memory. "
                    "Limit its growth, end earlier, or use a field"
                )
            self._allocate(capacity + capacity // 2)
            self.x[:, :, :old], self.gone[:, :old] = x, gone
            self.heading[:, :, :old] = heading

    def add(self, species: int, x: Array) -> None:
        """New particles at these positions, which have a row for each axis."""
        first = int(self.numbers[species])
        self.numbers[species] += x.shape[1]
        self.reserve(int(self.numbers[species]))
        self.x[species, :, first : self.numbers[species]] = x

    def remove_gone(self) -> None:
        for s, number in enumerate(self.numbers.tolist()):
            self.numbers[s] = _remove_gone(self.x[s], self.heading[s], self.gone[s], number)

    def count(self) -> Array:
        """Fill `cell` and `counts`, and return the single species' rows of `counts`."""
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
            for s, columns in enumerate(self.by_species(array)):
                getattr(self, name)[s, :, : self.numbers[s]] = columns

    def by_species(self, joined: Array) -> list[Array]:
        """Each species' columns of a `joined` array."""
        return np.split(joined, np.cumsum(self.numbers)[:-1], axis=1)
