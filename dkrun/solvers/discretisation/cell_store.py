"""The amounts of all species on the cells, for finite volumes and the lattice."""

import functools
from collections.abc import Callable

import numpy as np

from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array, zeros
from dkrun.numerics.threads import Threads
from dkrun.solvers.discretisation.face_counts import FaceCounts
from dkrun.solvers.discretisation.store import Store
from dkrun.solvers.sensing.grid import GridSensor
from dkrun.solvers.sensing.stiffness import (
    diffusion_matrices,
    extreme_eigenvalues,
    feedback,
    non_reciprocity,
    with_feedback,
)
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
        #: By a swimmer's index, what matches its headings to that turnover. It takes the key.
        self.follow_reactions: dict[int, Callable[[int], None]] = {}
        unit = self.grid.cell_volume * (self.particle if whole_particles else 1)
        counted = settings.counted
        self.face_counts = FaceCounts(equation, unit, counted.currents, flux=counted.flux)
        #: Called with a name and a shape, it gives an array that the species can use in turn.
        self.temporary = functools.cache(lambda _name, *shape: zeros(*shape))
        senses, mutual = feedback(equation)
        # Without noise only feedback matters, as the step need not keep a variance right.
        links = senses & ~np.eye(count, dtype=bool) if self.particle else mutual
        #: For each species, whether a dependence of D on a local density ties it to another.
        self.coupled = [bool(row.any()) for row in links | links.T]
        #: The last `coupling_factors` of those species, which are 0 before the first.
        self.coupling = zeros(2)

    def sense(self) -> None:
        self.sensor.update()
        if any(self.coupled) and (self.step % STIFFNESS_STEPS == 0 or not self.coupling[1]):
            self.coupling[:] = self._coupling_factors()

    def _coupling_factors(self) -> tuple[float, float]:
        equation, sensor, coupled = self.equation, self.sensor, self.coupled
        sensed, rate = sensor.variables(), None
        matrices = diffusion_matrices(equation, sensor.densities(), sensed)
        if self.particle:
            D = [each.on_grid(each.diffusivity, sensed).ravel() for each in equation.species]
            rate = non_reciprocity(matrices, np.maximum(sensor.species, 0), np.abs(D))
        matrices = with_feedback(equation, matrices)[:, coupled][:, :, coupled]
        estimate = np.abs(matrices).sum(axis=2).max()
        return coupling_factors(extreme_eigenvalues(matrices), estimate, rate)

    def collect(self, species: int) -> None:
        """Bring a species' amounts and its density in line with `by_heading`."""
        if len(self.by_heading[species]) > 1:
            self.by_heading[species].sum(axis=0, out=self.amounts[species])
        if self.whole_particles:
            np.multiply(self.amounts[species], self.particle, out=self.sensor.species[species])
