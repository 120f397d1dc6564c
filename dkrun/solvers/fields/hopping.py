"""Explicit steps of hops between cells: finite volumes, and the lattice of whole particles.

Reactions act after the hops. In that order a steady source has its exact profile at any step.
"""

from collections.abc import Mapping, Sequence

from dkrun.models.equation import Equation
from dkrun.numerics import streams
from dkrun.numerics.buffers import Array, Record
from dkrun.numerics.vectors import largest
from dkrun.solvers.abilities import (
    ALL_WALLS,
    ANY_CURRENT,
    CLOSED_WALLS,
    GENERAL_TERMS,
    LOCAL_TERMS,
    Abilities,
    field_clashes,
)
from dkrun.solvers.base import RUNAWAY
from dkrun.solvers.discretisation.cell_store import CellStore
from dkrun.solvers.processes.base import TimeDependence
from dkrun.solvers.processes.counting.cells import ChangingCurrents
from dkrun.solvers.processes.flights.cells import GaussianFlights, LatticeFlights
from dkrun.solvers.processes.motion.gaussian import GaussianMotion
from dkrun.solvers.processes.motion.lattice import LatticeMotion
from dkrun.solvers.processes.reactions.cells import CellReactions
from dkrun.solvers.processes.swimming.cells import NewHeadings
from dkrun.solvers.processes.swimming.gaussian import GaussianSwimming
from dkrun.solvers.processes.swimming.lattice import LatticeSwimming
from dkrun.solvers.settings import Settings
from dkrun.solvers.split import SplitSolver
from dkrun.solvers.stepping import clock
from dkrun.starts.sampling import Part, cell_counts


class HoppingSolver(SplitSolver):
    def __init__(self, equation: Equation, settings: Settings) -> None:
        super().__init__(equation, settings)
        self.store = CellStore(equation, settings, self.clock, whole_particles=self.whole_particles)
        self._set_up(self.store)
        self._state["density"] = self.store.sensor.species.reshape(-1)
        if any(self.store.coupled):
            self._state["coupling"] = self.store.coupling
        self._rates_are_set = False
        self._fixed_rates = all(process.is_constant for process in self.processes)
        first, *others = self.processes
        #: The compiled time loop, where one species on one thread only drifts and diffuses.
        self._loop = None
        if isinstance(first, GaussianMotion | LatticeMotion) and not others:
            self._loop = first.run if self.store.threads.parts == 1 else None

    def density(self) -> Array:
        return self.store.sensor.density()

    def densities(self) -> Array:
        return self.store.sensor.densities()

    def _restore(self, state: Record) -> None:
        super()._restore(state)
        self._rates_are_set = False

    def _limit_step(self, until: float) -> None:
        super()._limit_step(until)
        self._rates_are_set = True

    def _step(self, until: float, last: int) -> None:
        if self._loop and self._rates_are_set and not self.equation.nonlocal_:
            self._loop(self.key, until, last, measure=not self._fixed_rates)
            return
        if not (self._fixed_rates and self._rates_are_set):
            self._limit_step(until)
        if self._loop:
            self._loop(self.key, until, self.steps + 1, measure=False)
        else:
            self._split_step(until)


class FiniteVolume(HoppingSolver):
    """Second order in space; the step follows the largest diffusivity."""

    abilities = Abilities(
        "finite_volume",
        # Without noise, this is the lattice's own limit at infinite N.
        {"dk": ("auto", "finite_volume"), "deterministic": ("auto", "finite_volume", "lattice")},
        GENERAL_TERMS,
        ALL_WALLS,
        clashes=field_clashes,
        currents=ANY_CURRENT,
    )
    kinds = (
        GaussianMotion,
        GaussianSwimming,
        GaussianFlights,
        ChangingCurrents,
        CellReactions,
        NewHeadings,
        TimeDependence,
    )

    @classmethod
    def suits(cls, equation: Equation, settings: Settings) -> bool:
        """Gaussian noise gets fronts and extinction wrong, so reactions go to the lattice."""
        return not (equation.reactions and settings.N)

    @classmethod
    def holds_noise(cls, equation: Equation, settings: Settings) -> bool:
        passive = not all(species.speed for species in equation.species)
        return bool(settings.N) and passive and settings.scheme != "published"

    def _load(self, parts: Sequence[Part], initial: Mapping[str, Array]) -> None:
        self.store.amounts[:] = [part.density.ravel() for part in parts]
        self._load_processes(initial)

    def _step(self, until: float, last: int) -> None:
        super()._step(until, last)
        if self.time == until:
            rho, volume = self._state["density"], self.grid.cell_volume
            mass = self.equation.mass
            if not self.equation.conserves_mass:
                mass = max(rho.sum() * volume, mass, 1.0)
            if not largest(rho) * volume < RUNAWAY * mass:
                self.clock[clock.FAULT] = clock.NOT_FINITE


class PublishedDifferences(FiniteVolume):
    """The paper's method for its local models."""

    abilities = Abilities(
        "published, finite_volume",
        dict.fromkeys(("dk", "deterministic"), ("published",)),
        LOCAL_TERMS,
        CLOSED_WALLS,
        currents=ANY_CURRENT,
    )
    takes_shot_noise = False


class Lattice(HoppingSolver):
    """The dk framework for few particles per cell. The cost per cell is bounded, whatever N."""

    abilities = Abilities(
        "lattice",
        {"dk": ("auto", "lattice")},
        GENERAL_TERMS,
        ALL_WALLS,
        clashes=field_clashes,
        currents=ANY_CURRENT,
    )
    kinds = (
        LatticeMotion,
        LatticeSwimming,
        LatticeFlights,
        ChangingCurrents,
        CellReactions,
        NewHeadings,
        TimeDependence,
    )
    whole_particles, takes_shot_noise, stored_as = True, False, "counts"

    def __init__(self, equation: Equation, settings: Settings) -> None:
        super().__init__(equation, settings)
        self._state["counts"] = self.store.amounts.reshape(-1)

    def _load(self, parts: Sequence[Part], initial: Mapping[str, Array]) -> None:
        counts, generator = self.store.amounts, streams.placement(self.key)
        if "counts" in initial:
            counts[:] = initial["counts"].reshape(counts.shape)
        if counts.sum(axis=1).tolist() != [part.number for part in parts]:
            counts[:] = [cell_counts(part, generator) for part in parts]
        self.store.sensor.species[:] = counts * self.store.particle
        self._load_processes(initial)

    def final(self) -> Record:
        return {**super().final(), "counts": self.store.amounts.flatten()}
