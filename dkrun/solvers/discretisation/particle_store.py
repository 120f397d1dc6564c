"""The arrays that hold the particles of all species, which grow as their numbers do.

Positions are measured from the box's low corner.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dkrun.errors import Diverged
from dkrun.formula.program import Program, evaluate
from dkrun.formula.syntax import Call, Expression, substituted
from dkrun.models.equation import Equation
from dkrun.models.reactions import ancestors
from dkrun.numerics.buffers import BLOCK, ROW, Array, zeros
from dkrun.numerics.grid import AXES
from dkrun.numerics.machine import address_space, available_cores, available_memory
from dkrun.numerics.streams import PER_SPECIES
from dkrun.numerics.threads import Threads
from dkrun.solvers.discretisation.face_counts import FaceCounts
from dkrun.solvers.discretisation.forces import velocity
from dkrun.solvers.discretisation.particle_arrays import (
    Box,
    SpeciesArrays,
    close_gaps,
    count_in_cells,
    sense_counts,
)
from dkrun.solvers.discretisation.store import Store
from dkrun.solvers.sensing.grid import GridSensor
from dkrun.solvers.sensing.mesh import Mesh
from dkrun.solvers.sensing.summation import particle_sensor
from dkrun.solvers.sensing.table import particle_tables
from dkrun.solvers.settings import Settings
from dkrun.solvers.stepping.current_bounds import move_limits
from dkrun.solvers.stepping.particle_bounds import Method

#: Memory must hold the arrays this many times: for growth, and for states on their way to disk.
_COPIES = 6
#: The store's arrays whose columns are kept when it grows.
_KEPT = ("x", "heading", "gone", "rates", "lived", "ids", "images", "origins", "start")


class ParticleStore(Store):
    """Arrays have the axes (species, row, particle); species s fills `numbers[s]` columns.

    They are replaced when they grow, so a process looks them up at every step.
    """

    def __init__(
        self, equation: Equation, settings: Settings, solver_clock: Array, method: Method
    ) -> None:
        followed = ("external_potential", *(f"drift.{x}" for x in AXES)) * (method == "Heun")
        super().__init__(equation, settings, solver_clock, ("reactions", *followed))
        grid, count, N = equation.grid, len(equation.species), settings.N or 1
        self.method, self.holds_noise = method, method == "Leimkuhler-Matthews"
        self.threads = Threads(equation.typical_count(N), settings.threads)
        self._tables = particle_tables(equation)
        self._local_rows = np.array(
            [
                (row, each.sources[0] if len(each.sources) == 1 else count)
                for row, each in self._tables[0].local.items()
            ],
            np.int64,
        ).reshape(-1, 2)
        self.table = self._tables[0]
        #: What gives the particles their smoothed quantities.
        self.sensor = particle_sensor(equation, settings)
        #: The fastest rate of the pair forces, and how strongly any D or speed responds to ρ_G.
        self.responses = zeros(2)
        self.on_mesh = isinstance(self.sensor, Mesh)
        self._grid_sensor: GridSensor | None = None
        #: For each species, the formulas of D and of the push along three axes, and of its speed.
        self.programs, self.speeds = [], []
        for each in equation.species:
            pushes = (velocity(each, axis % grid.dimension) for axis in range(3))
            self.programs.append(tuple(map(self.compile, (each.diffusivity.expression, *pushes))))
            self.speeds.append(self.compile(each.speed.expression if each.speed else 0.0))
        #: Each draws so many of the places at which particles come into the box.
        self.entries: list[Callable[[np.random.Generator, int], Array]] = []
        #: For each species, the others from which it can descend within a step.
        self.ancestors = ancestors(equation.reactions, count)
        has_sources = any(not each.reactants for each in equation.reactions)
        alike = all(each.moves_like(equation.species[0]) for each in equation.species)
        #: For each species, whether its newborn move otherwise than the rest in their first step.
        self.inherits = [has_sources or bool(found and not alike) for found in self.ancestors]
        self.box = Box(
            np.array(grid.length, float),
            np.array(grid.periodic),
            np.array([[wall.is_open for wall in pair] for pair in equation.walls]),
            np.array([settings.counted.looks_along(axis) for axis in range(grid.dimension)]),
            np.array(grid.shape),
            grid.size / (N * float(np.prod(grid.length))),
        )
        #: The number in each cell: a row for each species, and for several a last one for all.
        self.counts = zeros(count + 1 if count > 1 else 1, grid.size, dtype=np.int32)
        self.numbers = np.zeros(count, np.int64)
        #: For each species, the column of the first particle that this step's reactions made.
        self.first_newborn = np.zeros(count, np.int64)
        #: One number: the id that the next new particle gets.
        self.next_id = np.zeros(1, np.int64)
        counted = settings.counted
        self.face_counts = FaceCounts(equation, 1 / N, (), flux=counted.flux)
        #: N times what each counted current has transported, in a row for each thread's part.
        self.transported = zeros(self.threads.parts, len(counted.currents))
        #: For each species, how short its moves must be for that.
        self.move_limits = [move_limits(equation, counted, s) for s in range(count)]
        first = max(round(N * equation.mass), 1)
        self._first_capacity = first if equation.conserves_mass else 2 * first + BLOCK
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
        #: Where each particle was at the start, or NaN if it came later.
        self.origins = vectors(tracked)
        self.images, self.start = vectors(tracked), vectors(self.settings.counted)
        #: One row where particles come, go or change species. Otherwise they keep their columns.
        self.ids = zeros(count, 0 if equation.conserves_mass else 1, capacity, dtype=np.int64)
        varying = sum(bool(r.reactants and r.rate.variables) for r in equation.reactions)
        #: The rate constants that vary, at each particle.
        self.rates = zeros(count, varying, capacity)
        #: For the newborn: the share of the step that they or their forebears spent as a species.
        self.lived = zeros(count, count * any(self.inherits), capacity)
        self.sensed = zeros(count, len(self._tables[0]), capacity)
        self.cell = zeros(count, capacity, dtype=np.uint32)
        self.species = []
        for s, (species, table) in enumerate(zip(equation.species, self._tables, strict=True)):
            forebears = [equation.species[p] for p in self.ancestors[s] if self.inherits[s]]
            kicked = species.speed or species.flies
            kicked = kicked or any(each.is_pushed or each.speed for each in forebears)
            corrected = self.method == "Heun" and equation.has_uneven_drift(species)
            first_slope = table.row(species.pair_field(0)) if equation.pair_potentials else 0
            arrays = SpeciesArrays(
                clock=self.clock,
                stream=s * PER_SPECIES,
                box=self.box,
                x=self.x[s],
                start=self.start[s],
                gone=self.gone[s],
                holds_noise=self.holds_noise,
                held=self.held[s],
                has_pair_force=any(species.pair_potentials),
                pair_slope=self.sensed[s, first_slope : first_slope + d],
                push=zeros(d * species.is_pushed, capacity),
                kick=zeros(d if kicked else 0, capacity),
                first_velocity=zeros(d * corrected, capacity),
                swims=bool(species.speed),
                heading=self.heading[s],
                sensed=self.sensed[s],
                local_rows=self._local_rows,
                D=zeros(capacity if species.diffusivity.variables - {"t"} else 1),
                first_newborn=self.first_newborn[s : s + 1],
                newborn_D=zeros(capacity * self.inherits[s]),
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

    def values(self, program: Program, x: Array, sensed: Array) -> Array:
        """A formula's present values at any points. Both arrays must be contiguous."""
        out = np.empty(x.shape[1])
        self.call(evaluate, program, x, sensed, self.time, out)
        return out

    def motion_at(self, species: int, x: Array, sensed: Array) -> tuple[Array, Array, Array]:
        """The D, the push and the speed that a species would have at these points."""
        D, *pushes = (self.values(p, x, sensed) for p in self.programs[species][: 1 + len(x)])
        return D, np.array(pushes), self.values(self.speeds[species], x, sensed)

    def sense_on_grid(self) -> GridSensor:
        """Let `sense` keep the particles' densities on the cells up to date, and return those."""
        self._grid_sensor = self._grid_sensor or GridSensor(self.equation, self.settings.threads)
        return self._grid_sensor

    def interact(self) -> None:
        """Bring the smoothed quantities up to date."""
        if self.sensor:
            self.sensor.update(self.x, self.numbers, self.sensed)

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
        """Make room for this many of a species.

        Only the arrays in `_KEPT` keep their values. The caller must sense and evaluate anew.
        """
        if capacity > self.capacity:
            kept = {name: getattr(self, name) for name in _KEPT}
            old, (count, d, _) = self.capacity, self.x.shape
            rows = count * (6 + 3 * d + self.sensed.shape[1] + len(self.equation.reactions))
            rows += count * (self.ids.shape[1] + 2 * self.images.shape[1] + self.start.shape[1])
            share = min(available_memory() / available_cores(), address_space() / 2)
            if capacity > max(self._first_capacity, min(share / (_COPIES * 8 * rows), 2**30)):
                raise Diverged(
                    f"the population has exploded: at t = {self.time:.6g} it has "
                    f"{self.numbers.sum():.2g} particles, and soon they would not fit in memory. "
                    "Limit its growth, end earlier, or use a field"
                )
            self._allocate(capacity + capacity // 2)
            for name, array in kept.items():
                getattr(self, name)[..., :old] = array

    def add(self, species: int, start: Array, x: Array) -> None:
        """New particles that have moved from `start` to `x`. Both have a row for each axis."""
        first = int(self.numbers[species])
        self.numbers[species] += x.shape[1]
        self.reserve(int(self.numbers[species]))
        new = np.s_[species, :, first : self.numbers[species]]
        self.x[new], self.images[new], self.origins[new] = x, 0, np.nan
        self.ids[new], self.start[new] = self.new_ids(x.shape[1]), start[: self.start.shape[1]]

    def new_ids(self, count: int) -> Array:
        """So many ids that this realization has not used yet."""
        first = int(self.next_id[0])
        self.next_id[0] = first + count
        return np.arange(first, first + count)

    def remove_gone(self, *, newborn_last: bool = False) -> None:
        """With `newborn_last`, the newborn stay apart, and `first_newborn` follows them."""
        firsts = self.first_newborn if newborn_last else self.numbers
        for s, ends in enumerate(zip(firsts.tolist(), self.numbers.tolist(), strict=True)):
            rows = self.x[s], self.heading[s], self.rates[s], self.images[s], self.origins[s]
            arrays = rows, self.ids[s, 0], self.lived[s], self.gone[s]
            self.first_newborn[s], self.numbers[s] = self.call(close_gaps, *arrays, *ends)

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
        self.numbers[:] = self.first_newborn[:] = numbers
        self.reserve(int(self.numbers.max()))
        for array in self.gone, self.held, self.images, self.heading:
            array[...] = 0
        for name, array in joined.items():
            for s, columns in enumerate(self.by_species(array)):
                getattr(self, name)[s, :, : self.numbers[s]] = columns

    def by_species(self, joined: Array) -> list[Array]:
        """Each species' columns of a `joined` array."""
        return np.split(joined, np.cumsum(self.numbers)[:-1], axis=1)
