"""The solver for Brownian particles.

Steps are Heun's, which are of second order for the drift and of first order for a D that varies.
One species of soft repulsive cores holds half of each step's noise back until the next instead
(Leimkuhler-Matthews), which gives steady states of second order at half the cost. The published
scheme takes Euler's steps.
"""

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from dkrun.models.equation import Equation
from dkrun.numerics import streams
from dkrun.numerics.buffers import Array
from dkrun.numerics.vectors import largest
from dkrun.solvers.abilities import (
    ALL_WALLS,
    ANY_CURRENT,
    CLOSED_WALLS,
    GENERAL_TERMS,
    PAPER_TERMS,
    Abilities,
    particle_clashes,
)
from dkrun.solvers.discretisation.particle_store import ParticleStore
from dkrun.solvers.discretisation.responses import Responses
from dkrun.solvers.processes.base import TimeDependence
from dkrun.solvers.processes.counting.particles import ParticleCounting
from dkrun.solvers.processes.flights.particles import ParticleFlights
from dkrun.solvers.processes.motion.newborn import NewbornMotion
from dkrun.solvers.processes.motion.particles import Correction, ParticleMotion, Removal
from dkrun.solvers.processes.motion.probes import Probes
from dkrun.solvers.processes.motion.reservoirs import Reservoirs
from dkrun.solvers.processes.reactions.particles import ParticleReactions
from dkrun.solvers.processes.swimming.particles import ParticleSwimming
from dkrun.solvers.sensing.mesh import Mesh
from dkrun.solvers.sensing.summation import summation
from dkrun.solvers.settings import Settings
from dkrun.solvers.split import SplitSolver
from dkrun.solvers.stepping import clock
from dkrun.solvers.stepping.bounds import UNBOUNDED
from dkrun.solvers.stepping.particle_bounds import KEPT_STEPS, Method, only_relaxes, steps_per_mesh
from dkrun.starts.sampling import Part, positions


class Particles(SplitSolver):
    """`scheme` is for fields, and only `published` makes a difference here."""

    abilities = Abilities(
        "particles",
        {"particles": ("auto", "finite_volume", "spectral", "lattice")},
        GENERAL_TERMS,
        ALL_WALLS,
        clashes=particle_clashes,
        currents=ANY_CURRENT,
    )
    kinds = (
        Probes,
        ParticleReactions,
        NewbornMotion,
        ParticleSwimming,
        ParticleFlights,
        ParticleMotion,
        Correction,
        Reservoirs,
        ParticleCounting,
        Removal,
        TimeDependence,
    )
    whole_particles = pointwise_forces = True
    takes_shot_noise, stored_as = False, "positions"

    @classmethod
    def method(cls, equation: Equation, settings: Settings) -> str:
        return summation(equation, settings) or (
            "cell counts" if equation.counts_in_cells else "independent"
        )

    @classmethod
    def step_order(cls, equation: Equation) -> float | None:
        if equation.local:  # D jumps from cell to cell.
            return 0.5
        constant = all(species.constant_diffusivity for species in equation.species)
        return None if constant and cls._method(equation) != "Euler" else 1.0

    @classmethod
    def _method(cls, equation: Equation) -> Method:
        return "Leimkuhler-Matthews" if only_relaxes(equation) else "Heun"

    @classmethod
    def holds_noise(cls, equation: Equation, settings: Settings) -> bool:
        return cls._method(equation) == "Leimkuhler-Matthews"

    @classmethod
    def lags(cls, equation: Equation) -> bool:
        """Probes foresee all that can happen to independent particles."""
        return not equation.linear

    @classmethod
    def second_order_bounds(cls, equation: Equation) -> tuple[str, ...]:
        pairs = ("interactions",) if equation.pair_potentials and not equation.kernel else ()
        heun = cls._method(equation) == "Heun"
        speeds = any(each.speed.variables for each in equation.species if each.speed)
        turning = () if speeds or equation.has_open_walls else ("turning",)
        return ("drift", "external_potential", "open_walls", *pairs, *turning) if heun else ()

    def __init__(self, equation: Equation, settings: Settings) -> None:
        super().__init__(equation, settings)
        self.store = store = ParticleStore(equation, settings, self.clock, self._method(equation))
        self._set_up(store)
        self._responses = Responses(store)
        self._state |= {"pair_rate": store.responses[:1], "kernel_gain": store.responses[1:]}
        self._steps_per_mesh = steps_per_mesh(equation, settings, on_mesh=store.on_mesh)
        self._probes = [each for each in self.processes if isinstance(each, Probes)]
        in_the_loop = Probes | Correction | ParticleCounting
        first, *others = [p for p in self.processes if not isinstance(p, in_the_loop)]
        #: One species that only drifts and diffuses keeps its bounds for some steps.
        self._kept_steps = 1 if others else KEPT_STEPS
        #: On one thread it also has a compiled time loop, unless it must sense within a step.
        self._loop = None
        senses_again = store.method == "Heun" and equation.pair_potentials
        if isinstance(first, ParticleMotion) and not (others or senses_again):
            counters = (p.counter for p in self.processes if isinstance(p, ParticleCounting))
            run = functools.partial(first.run, next(counters, None))
            self._loop = run if store.threads.parts == 1 else None
        if settings.counted.currents:
            self._state["transported"] = store.transported
        #: The store's arrays that belong to the state, by their names there.
        self._kept = {"positions": "x"}
        if store.holds_noise:
            self._kept["held"] = "held"
        if equation.is_active:
            self._kept["heading"] = "heading"
        if settings.tracked:
            self._kept |= {"images": "images", "origins": "origins"}
        if not equation.conserves_mass:
            self._kept["ids"] = "ids"
            self._state["next_id"] = store.next_id

    def state(self) -> dict[str, Array]:
        store = self.store
        arrays = {name: store.joined(getattr(store, there)) for name, there in self._kept.items()}
        return super().state() | arrays | {"numbers": store.numbers.copy()}

    def _restore(self, state: dict[str, Array]) -> None:
        if not self.store.holds_noise:  # Earlier releases held noise under any pair force.
            state.pop("held", None)
        if state.keys() >= {"numbers", *self._kept}:
            arrays = {there: state.pop(name) for name, there in self._kept.items()}
            self.store.fill(state.pop("numbers"), **arrays)
        super()._restore(state)
        for each in self._probes:
            each.key = self.key

    def snapshot(self) -> dict[str, Array]:
        store, frame = self.store, {**super().snapshot(), "positions": self.positions()}
        if self.equation.is_mixture:
            # Where numbers vary, frames are padded with NaN.
            kinds = np.arange(
                len(store.numbers), dtype=np.int8 if self.equation.conserves_mass else np.float32
            )
            frame["particle_species"] = np.repeat(kinds, store.numbers)
        if not self.equation.conserves_mass:
            frame["particle_id"] = store.joined(store.ids)[0]
        if self.settings.tracked:
            frame["images"] = store.joined(store.images).T.astype(np.int64)
        if self.equation.is_active:
            frame |= self._headings(frame["positions"])
        return frame

    def _headings(self, positions: Array) -> dict[str, Array]:
        """A `heading` is ±1, an angle or a unit vector by dimension, and NaN for a passive one."""
        grid, e = self.grid, self.store.joined(self.store.heading)
        cells = np.ravel_multi_index(grid.cells_of(positions), grid.shape)
        sums = np.array([np.bincount(cells, row, grid.size) for row in e])
        e[:, ~e.any(axis=0)] = np.nan
        heading = (
            e.T if grid.dimension == 3 else np.arctan2(e[1], e[0]) if grid.dimension == 2 else e[0]
        )
        return {"heading": heading, "polarisation": self._as_density(sums)}

    def square_displacements_by_species(self) -> list[Array]:
        """The held half of the noise counts, or the first steps would fall short of 2·d·D·t."""
        store = self.store
        moved = store.x + store.images * store.box.length[:, None] - store.origins
        squares = np.square(store.joined(moved + store.held if store.holds_noise else moved)).sum(0)
        by_species = store.by_species(np.array([squares, store.joined(store.origins)[0]]))
        return [each[~np.isnan(origins)] for each, origins in by_species]

    def transported(self) -> Array:
        return np.asarray(self.store.transported.sum(axis=0) / (self.settings.N or 1))

    def positions(self) -> Array:
        return np.ascontiguousarray(self.store.joined(self.store.x).T + self.grid.corner)

    def density(self) -> Array:
        self.store.count()
        return self._as_density(self.store.counts[-1]).reshape(self.grid.shape)

    def densities(self) -> Array:
        return self._as_density(self.store.count())

    def _as_density(self, counts: Array) -> Array:
        return counts.reshape(-1, *self.grid.shape) / (
            (self.settings.N or 1) * self.grid.cell_volume
        )

    def final(self) -> dict[str, Array]:
        """Positions are handed on as fractions of the box, which may change."""
        store = self.store
        fractions = store.joined(store.x).T / self.grid.length
        final = {**super().final(), "positions": fractions, "numbers": store.numbers.copy()}
        return final | ({"heading": store.joined(store.heading)} if self.equation.is_active else {})

    def _load(self, parts: Sequence[Part], initial: Mapping[str, Array]) -> None:
        grid, numbers = self.grid, [part.number for part in parts]
        given = initial.get("positions", np.zeros((0, 0)))
        if (
            given.shape[1] == grid.dimension
            and list(initial.get("numbers", given.shape[:1])) == numbers
        ):
            x, heading = (given * grid.length).T, initial.get("heading")
        else:
            generator = streams.placement(self.key)
            x = np.concatenate([positions(part, grid, generator) for part in parts], axis=1)
            heading = None
        arrays = {"x": x, "origins": x} if self.settings.tracked else {"x": x}
        if not self.equation.conserves_mass:
            arrays["ids"] = self.store.new_ids(sum(numbers))[None]
        if heading is not None and self.equation.is_active:
            # A species that has stopped swimming along a branch loses its headings.
            swims = np.repeat([bool(each.speed) for each in self.equation.species], numbers)
            arrays["heading"] = heading * swims
        self.store.fill(numbers, **arrays)
        self._load_processes(initial)
        self.store.interact()
        self._responses.measure()

    def _step(self, until: float, last: int) -> None:
        """The steps that share a mesh's fields are never parted, so no state holds those fields."""
        store, state = self.store, self.clock
        store.interact()
        if self.steps % KEPT_STEPS == 0:
            self._responses.measure()
        self._take(until, last)
        for _ in range(1, self._steps_per_mesh):
            if isinstance(store.sensor, Mesh) and self.time < until and not state[clock.FAULT]:
                store.sensor.gather(store.x, store.numbers, store.sensed)
                self._take(until, last)
        if self.time == until and not math.isfinite(largest(store.x.reshape(-1))):
            state[clock.FAULT] = clock.NOT_FINITE

    def _take(self, until: float, last: int) -> None:
        """One step with the interactions as they stand, or many where there are none."""
        if self._loop:
            probed = UNBOUNDED
            for each in self._probes:
                probed, last = each.bounds(until), min(last, each.due)
            self._loop(probed, self.key, until, self.steps + 1 if self.store.sensor else last)
            return
        if self.steps % self._kept_steps == 0:
            self._limit_step(until)
        else:
            self._bounds(until)
        self._split_step(until)


class PublishedParticles(Particles):
    """The paper's method."""

    abilities = Abilities(
        "published, particles",
        {"particles": ("published",)},
        PAPER_TERMS,
        CLOSED_WALLS,
        currents=ANY_CURRENT,
    )

    @classmethod
    def _method(cls, equation: Equation) -> Method:
        return "Euler"

    @classmethod
    def method(cls, equation: Equation, settings: Settings) -> str:
        return f"published, {super().method(equation, settings)}"
