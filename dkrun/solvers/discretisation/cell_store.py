"""The amounts of all species on the cells, for finite volumes and the lattice."""

import functools

import numpy as np

from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array, zeros
from dkrun.numerics.threads import Threads
from dkrun.solvers.discretisation.store import Store
from dkrun.solvers.sensing.grid import GridSensor
from dkrun.solvers.sensing.stiffness import diffusion_matrices, extreme_eigenvalues, feedback
from dkrun.solvers.settings import Settings
from dkrun.solvers.stepping.field_bounds import STIFFNESS_STEPS, coupling_factors


class CellStore(Store):
    """With `whole_particles`, amounts are counts, and otherwise densities. Cells are flattened."""

    def __init__(
        self,
        equation: Equation,
        settings: Settings,
        solver_clock: Array,
        *,
        whole_particles: bool = False,
    ) -> None:
        super().__init__(equation, settings, solver_clock)
        count, size = len(equation.species), self.grid.size
        self.whole_particles = whole_particles
        self.threads = Threads(size, settings.threads)
        self.sensor = GridSensor(equation, settings.threads)
        #: With the axes (species, cell).
        self.amounts = zeros(count, size) if whole_particles else self.sensor.species
        #: For each species, its amounts with the axes (heading, cell). A passive one has one row.
        self.by_heading = [
            zeros(equation.headings, size) if species.speed else self.amounts[s : s + 1]
            for s, species in enumerate(equation.species)
        ]
        #: For swimmers: how much of each species this step's reactions have used up, and made.
        self.turnover = zeros(2, count, size if equation.is_active and equation.reactions else 0)
        #: Called with a name and a shape, it gives an array that the species can use in turn.
        self.temporary = functools.cache(lambda _name, *shape: zeros(*shape))
        #: For each species, whether its D and that of another depend on each other's density.
        self.coupled = [bool(row.any()) for row in feedback(equation)[1]]
        #: The last `coupling_factors` of those species, which are 0 before the first.
        self.coupling = zeros(2)

    def sense(self) -> None:
        self.sensor.update()
        if any(self.coupled) and (self.step % STIFFNESS_STEPS == 0 or not self.coupling[1]):
            sensor, coupled = self.sensor, self.coupled
            matrices = diffusion_matrices(self.equation, sensor.densities(), sensor.variables())
            matrices = matrices[:, coupled][:, :, coupled]
            values, estimate = extreme_eigenvalues(matrices), np.abs(matrices).sum(axis=2).max()
            self.coupling[:] = coupling_factors(values, estimate, noisy=bool(self.particle))

    def collect(self, species: int) -> None:
        """Bring a species' amounts and its density in line with `by_heading`."""
        if len(self.by_heading[species]) > 1:
            self.by_heading[species].sum(axis=0, out=self.amounts[species])
        if self.whole_particles:
            np.multiply(self.amounts[species], self.particle, out=self.sensor.species[species])
