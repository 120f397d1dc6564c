"""What every solver offers: a state, and steps that carry it to a given time."""

import abc
from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from dkrun.errors import Diverged, RunError
from dkrun.models.equation import Equation
from dkrun.numerics import streams
from dkrun.numerics.buffers import Array
from dkrun.numerics.compiled import Entries
from dkrun.numerics.grid import Grid
from dkrun.solvers.abilities import Abilities
from dkrun.solvers.discretisation.face_counts import FaceCounts
from dkrun.solvers.processes.base import AddedDiffusion
from dkrun.solvers.settings import Settings
from dkrun.solvers.state import stamped, upgraded
from dkrun.solvers.stepping import clock
from dkrun.solvers.stepping.bounds import NAMES, Bounds
from dkrun.starts.sampling import Part, cell_counts, parts_of

#: A field has blown up when a cell or a wave holds this many times the total mass.
RUNAWAY = 100.0
#: A run that fails with this many times its starting mass is blamed on its reactions.
_EXPLOSION = 1e6


class Solver(abc.ABC):
    """One realization at a time; `start` or `restore` makes it another."""

    abilities: ClassVar[Abilities]
    #: What helps where a run with dt: auto blows up.
    _remedy: ClassVar[str] = "Refine the grid or lower time.dt_scale"
    #: Whether it moves whole particles, which are right at any occupancy.
    whole_particles: ClassVar[bool] = False
    #: Whether an independent start adds shot noise to its density.
    takes_shot_noise: ClassVar[bool] = True
    #: The power of the cells' size as which its errors go, if that is clear.
    grid_order: ClassVar[float | None] = 2.0
    #: Whether it takes ∇U at points, and so would not feel a jump in U.
    pointwise_forces: ClassVar[bool] = False
    #: The array that holds the density in its stored state. Only such a state can be restored.
    stored_as: ClassVar[str] = "density"
    #: Only a solver whose `abilities` include currents has these.
    face_counts: FaceCounts

    @classmethod
    def suits(cls, equation: Equation, settings: Settings) -> bool:
        """Whether to prefer this solver, which can do the run, to later ones that can too."""
        return True

    @classmethod
    def method(cls, equation: Equation, settings: Settings) -> str:
        """What the result file calls this run's method."""
        return cls.abilities.name

    @classmethod
    def step_order(cls, equation: Equation) -> float | None:
        """The power of dt as which its errors go, if that is clear."""
        return 1.0

    @classmethod
    def holds_noise(cls, equation: Equation, settings: Settings) -> bool:
        """Whether half of a step's noise is held back, which a change over few steps then lacks."""
        return False

    @classmethod
    def lags(cls, equation: Equation) -> bool:
        """Whether its first steps have an error that no bound foresees."""
        return True

    @classmethod
    def second_order_bounds(cls, equation: Equation) -> tuple[str, ...]:
        """The fields of `Bounds` beyond which its errors grow as dt², or faster."""
        return ()

    def __init__(self, equation: Equation, settings: Settings) -> None:
        self.equation = equation
        self.grid = equation.grid
        self.settings = settings
        self.clock = clock.new_clock(settings.dt, settings.dt_scale)
        lags, holds = self.lags(equation), self.holds_noise(equation, settings)
        clock.require_steps(self.clock, lags=lags, holds_noise=holds, recorded=settings.recorded)
        self.key = 0
        self._call = Entries().call
        #: The arrays that make up the state, with the clock and the key.
        self._state: dict[str, Array] = {"clock": self.clock[: clock.STORED]}
        #: How many of `steps` the last step counted for: a Chebyshev step counts its stages.
        self._stages = 1

    @property
    def time(self) -> float:
        return float(self.clock.item(clock.TIME))

    @property
    def steps(self) -> int:
        return int(self.clock.item(clock.STEP))

    @property
    def dt(self) -> float:
        """The most time that one of `steps` would cover now."""
        return float(self.clock[clock.LIMIT]) / self._stages

    @property
    def stable_dt(self) -> float:
        """The longest step that is stable in the present state."""
        return float(self.clock[clock.STABLE])

    def first_bounds(self) -> tuple[Bounds, ...]:
        """After `start`: each process's bounds."""
        return self._bounds(self.time)

    def first_step(self, until: float) -> tuple[float, str]:
        """After `start`: the longest step towards the first output time, and what sets it."""
        self._limit_step(until)
        allowed = clock.allowed_by_outputs(self.clock, until)
        return min(self.dt, allowed), NAMES[clock.bound_in_force(self.clock, until)]

    def steps_by_bound(self) -> dict[str, int]:
        """How many steps each bound has set since the last `start` or `restore`."""
        tally = zip(NAMES, self.clock[clock.TALLY :].tolist(), strict=True)
        return {name: int(count) for name, count in tally if count}

    def spoiled_an_output(self) -> bool:
        """Whether unstable steps led up to an output time, since the last `start` or `restore`."""
        return bool(self.clock[clock.SPOILED])

    def start(self, initial: Mapping[str, Array], time: float, key: int) -> None:
        """Begin a realization from a density, with the random stream that `key` names."""
        for array in self._state.values():
            array[...] = 0
        self.clock[clock.TIME] = self.clock[clock.LAST_OUTPUT] = self.clock[clock.START] = time
        self.clock[clock.SPOILED :], self.key, self._stages = 0, key, 1
        N = self.settings.N
        parts = parts_of(initial, self.grid, N or 0)
        if self.takes_shot_noise and N and initial.get("sampling") == "independent":
            generator = streams.placement(key)
            parts = [_with_shot_noise(part, self.grid, N, generator) for part in parts]
        self._load(parts, initial)
        self._limit_step(time)

    def advance(self, until: float, max_steps: int = 2**62) -> None:
        """Step towards `until`, which is hit exactly, pausing after about `max_steps` steps."""
        last = self.steps + max_steps
        read = self.clock.item
        while read(clock.TIME) < until and read(clock.STEP) < last and not read(clock.FAULT):
            self._step(float(until), last)
        if read(clock.FAULT):
            raise Diverged(f"diverged at t = {self.time:.6g}, step {self.steps}: {self._cause()}")

    def state(self) -> dict[str, Array]:
        """A copy of all that the next steps depend on."""
        copies = {name: array.copy() for name, array in self._state.items()}
        return stamped({**copies, "key": np.array([self.key])})

    def restore(self, stored: Mapping[str, Array]) -> None:
        state = upgraded(stored, self._state)
        self.clock[clock.SPOILED :] = 0
        self.key = int(state.pop("key")[0])
        self._restore(state)

    def _restore(self, state: dict[str, Array]) -> None:
        if _layout(state) != _layout(self._state):
            raise RunError(
                f"the stored state, {_layout(state)}, does not fit the solver's, "
                f"{_layout(self._state)}; go on with the dkrun that began the run"
            )
        for name, array in self._state.items():
            array[...] = state[name]

    def final(self) -> dict[str, Array]:
        """The present state as the start of another run."""
        final = {"density": self.density()}
        if self.settings.N:
            final["N"] = np.array(self.settings.N)
        if not self.equation.conserves_mass:
            final["mass"] = np.array(final["density"].sum() * self.grid.cell_volume)
        if len(self.equation.species) > 1:
            final["species_density"] = self.densities()
        return final

    def densities(self) -> Array:
        """Each species' density, as a new array."""
        return self.density()[None]

    def positions(self) -> Array | None:
        """One row for each particle, where there are particles."""
        return None

    def snapshot(self) -> dict[str, Array]:
        """What a snapshot holds beside the density."""
        return {"species_density": self.densities()} if self.equation.is_mixture else {}

    def square_displacements_by_species(self) -> list[Array]:
        """|x(t) − x(start)|² of the particles there from the start, by their present species."""
        raise NotImplementedError("only tracked particles have a displacement")

    def square_displacements(self) -> Array:
        """|x(t) − x(start)|² of each particle that has been there from the start."""
        return np.concatenate(self.square_displacements_by_species())

    def mean_square_displacement(self) -> float:
        """The mean of `square_displacements`, or NaN if there are none."""
        squares = self.square_displacements()
        return float(squares.mean()) if squares.size else np.nan

    def transported(self) -> Array:
        """Each of the counted currents, integrated over time from the start."""
        return self.face_counts.transported()

    def integrated_flux(self) -> Array:
        """∫j dt from the start, with the axes (species, axis, x…), if the flux is counted."""
        return self.face_counts.at_centres()

    def added_diffusion(self) -> AddedDiffusion:
        """The largest shares of any species, in the last step."""
        return AddedDiffusion()

    @abc.abstractmethod
    def density(self) -> Array:
        """ρ in each cell, as a new array."""

    @abc.abstractmethod
    def _load(self, parts: Sequence[Part], initial: Mapping[str, Array]) -> None:
        """Fill the zeroed state. `initial` may hold the `final` state of a solver like this."""

    @abc.abstractmethod
    def _bounds(self, until: float) -> tuple[Bounds, ...]:
        """Each process's bounds on the next step towards `until`, in the present state."""

    @abc.abstractmethod
    def _step(self, until: float, last: int) -> None:
        """Take one step or more, stopping at time `until` or near step number `last`."""

    def _limit_step(self, until: float) -> None:
        self._call(clock.limit_step, self.clock, self._bounds(until))

    def _cause(self) -> str:
        """The clock's fault in words, with a remedy."""
        terms = [species.diffusivity for species in self.equation.species]
        varying = [str(term) for term in terms if term.variables] or [str(terms[0])]
        diffusivity, given = " or ".join(dict.fromkeys(varying)), self.settings.dt
        shorter = "Use dt: auto or a shorter dt" if given else self._remedy
        match int(self.clock[clock.FAULT]):
            case clock.NEGATIVE_DIFFUSIVITY:
                return f"{diffusivity} became negative. Keep it positive, as in max(..., 0)"
            case clock.UNSTABLE:
                return (
                    f"the state has stiffened, so that dt = {self.dt:g} is unstable; the largest "
                    f"stable step is now {self.stable_dt:.3g}. {shorter}"
                )
            case clock.TOO_MANY_EVENTS:
                return f"a cell has thousands of separate reactions in one step. {shorter}"
            case clock.STALLED:
                return f"the step has shrunk to {self.dt:.3g}, as {self._blown_up()}"
        return f"a value is infinite or undefined, as {self._blown_up()}. {shorter}"

    def _blown_up(self) -> str:
        """What may have grown without bound. A constant term cannot."""
        equation = self.equation
        with np.errstate(all="ignore"):
            mass = float(self.density().sum()) * self.grid.cell_volume
        if equation.reactions and mass > _EXPLOSION * max(equation.expected_mass, 1):
            return f"the reactions have made the population explode, to a mass of {mass:.2g}"
        terms = [reaction.rate for reaction in equation.reactions]
        if NAMES[int(self.clock[clock.BOUND])] != "reactions":
            terms += [term for species in equation.species for term in species.terms.values()]
        varying = dict.fromkeys(str(term) for term in terms if term.variables)
        return f"a term broke down: {' or '.join(varying)}" if varying else "the state blew up"


def _with_shot_noise(part: Part, grid: Grid, N: int, generator: np.random.Generator) -> Part:
    counts = cell_counts(part, generator).reshape(grid.shape)
    drawn = grid.normalised(counts) * (part.number / N) if part.number else 0.0 * counts
    return part._replace(density=drawn)


def _layout(state: Mapping[str, Array]) -> dict[str, tuple[int, ...]]:
    return {name: array.shape for name, array in state.items()}
