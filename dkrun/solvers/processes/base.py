"""What every process offers: its bounds on dt, its step, and its state."""

from collections.abc import Iterator, Mapping
from typing import Generic, NamedTuple, Self, TypeVar

from dkrun.models.species import Species
from dkrun.numerics.buffers import Array, Record
from dkrun.solvers.discretisation.store import Store
from dkrun.solvers.stepping.bounds import UNBOUNDED, Bounds

AnyStore = TypeVar("AnyStore", bound=Store)


class AddedDiffusion(NamedTuple):
    """The shares by which a scheme on cells misstates how fast a species spreads."""

    #: What the grid adds under a drift, and under swimming.
    by_drift: float = 0.0
    by_swimming: float = 0.0
    #: What Euler's step takes away under a drift.
    by_step: float = 0.0
    #: What the grid adds under a drift, as a diffusivity. Unlike a share, it has a value at D = 0.
    diffusivity: float = 0.0


class Process(Generic[AnyStore]):
    """A part of the equation, which acts on the cells or the particles of a store.

    For a step, a solver asks all its processes for their `bounds`, takes the least, and lets each
    in turn `step`. So all of them use coefficients from the start of the step.
    """

    #: Whether its coefficients never change. If all are so, a solver may ask for bounds only once.
    is_constant = False

    def __init__(self, store: AnyStore, index: int) -> None:
        self.store, self.index = store, index
        self.species = store.equation.species[index]
        #: The arrays that later steps depend on, by their names in the solver's stored state.
        self.state: Record = {}

    @classmethod
    def acts_on(cls, store: AnyStore, species: Species) -> bool:
        """Whether a species has this process."""
        return True

    @classmethod
    def of(cls, store: AnyStore) -> Iterator[Self]:
        """The processes of this kind in a run: one for each species that it acts on."""
        everyone = enumerate(store.equation.species)
        return (cls(store, s) for s, species in everyone if cls.acts_on(store, species))

    def load(self, initial: Mapping[str, Array], key: int) -> None:
        """Fill the zeroed state at the start of a realization, after the store has been filled."""

    def bounds(self, until: float) -> Bounds:
        """Work out the coefficients of the next step towards `until`, and the steps they allow."""
        return UNBOUNDED

    def step(self, key: int, dt: float) -> None:
        """Act for a time dt, with the random numbers of the realization's `key`."""

    def final(self) -> Record:
        """What the next point of a branch should get in its `load`."""
        return {}

    def snapshot(self) -> Record:
        """What it adds to a snapshot. The entries of several species are summed."""
        return {}

    def added_diffusion(self) -> AddedDiffusion:
        return AddedDiffusion()


class SharedProcess(Process[AnyStore]):
    """A process that acts on all species together, so that a run has at most one of its kind."""

    @classmethod
    def of(cls, store: AnyStore) -> Iterator[Self]:
        if any(cls.acts_on(store, species) for species in store.equation.species):
            yield cls(store, 0)


class TimeDependence(SharedProcess[Store]):
    """Terms that depend on t. They move nothing themselves, but bound the step."""

    @classmethod
    def acts_on(cls, store: Store, species: Species) -> bool:
        return store.equation.changes_in_time or bool(store.settings.counted.changing_terms)

    def bounds(self, until: float) -> Bounds:
        if self.store.settings.dt:
            return UNBOUNDED
        return Bounds(time_dependence=self.store.scan(until).longest_step(self.store.time))
