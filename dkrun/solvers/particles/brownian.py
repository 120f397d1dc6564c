"""Brownian particles: dx = (−∇Φ + b + α∇D) dt + √(2D) dW, in Itô's sense.

With constant D and a pair force, half of each step's noise is held back until the next
(Leimkuhler-Matthews), which makes steady states accurate to second order in dt. Otherwise, where
particles come and go, and in the published scheme, steps are Euler's.
"""

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from dkrun.models.equation import Equation
from dkrun.models.species import Species
from dkrun.numerics import streams
from dkrun.numerics.buffers import Array
from dkrun.numerics.threads import Threads
from dkrun.numerics.vectors import largest
from dkrun.solvers import clock
from dkrun.solvers.abilities import (
    ALL_WALLS,
    CLOSED_WALLS,
    GENERAL_TERMS,
    PAPER_TERMS,
    Abilities,
    particle_clashes,
)
from dkrun.solvers.base import Settings, Solver
from dkrun.solvers.fields.densities import Densities
from dkrun.solvers.forces import velocity
from dkrun.solvers.particles.crowd import Crowd
from dkrun.solvers.particles.interactions import make_interactions, summation
from dkrun.solvers.particles.mesh import Mesh
from dkrun.solvers.particles.propulsion import Propulsion, draw_headings
from dkrun.solvers.particles.reacting import Reactor
from dkrun.solvers.particles.reservoirs import Reservoirs
from dkrun.solvers.particles.step_size import StepRule, step_rule, steps_per_mesh
from dkrun.solvers.particles.swarm import Programs, march, move, sense
from dkrun.starts.sampling import Part, positions

#: Steps between looks at the state's stiffness.
_REVIEW = 16


class Particles(Solver):
    """`scheme` is for fields, and only `published` makes a difference here."""

    abilities = Abilities(
        "particles",
        {"particles": ("auto", "finite_volume", "spectral", "lattice")},
        GENERAL_TERMS,
        ALL_WALLS,
        clashes=particle_clashes,
    )
    whole_particles = pointwise_forces = True
    takes_shot_noise = False
    #: Whether steps are Euler's, whatever the terms.
    _plain = False

    @classmethod
    def method(cls, equation: Equation, settings: Settings) -> str:
        return summation(equation, settings) or (
            "cell counts" if equation.counts_in_cells else "independent"
        )

    @classmethod
    def step_order(cls, equation: Equation) -> float | None:
        if equation.local:  # D jumps from cell to cell.
            return 0.5
        return None if equation.pair_potentials and equation.is_plain and not cls._plain else 1.0

    def __init__(self, equation: Equation, settings: Settings) -> None:
        super().__init__(equation, settings)
        N, everyone = settings.N or 1, equation.species
        self._interactions = make_interactions(equation, settings)
        self._threads = Threads(N, settings.threads)
        constant = all(species.constant_diffusivity for species in everyone)
        self._holds = (
            bool(equation.pair_potentials)
            and constant
            and equation.conserves_mass
            and not self._plain
        )
        as_given = settings.dt or settings.format_1 or self._plain
        self._steps_per_mesh = 1 if as_given else steps_per_mesh(equation)
        self._rules_at = functools.lru_cache(maxsize=256)(self._make_rules)
        self._rules = self._rules_at(())
        #: Whether the state is one species that stays as it is, under terms that do too.
        self._simple = equation.is_plain and equation.conserves_mass and not self._pace
        self._crowd = crowd = Crowd(
            equation,
            settings,
            self.clock,
            parts=self._threads.parts,
            holds_noise=self._holds,
            review=_REVIEW if self._simple else 1,
        )
        self._programs = [self._compile(each) for each in everyone]
        self._propulsion = {
            s: Propulsion(equation, s, crowd, settings.dt)
            for s, each in enumerate(everyone)
            if each.speed or each.flies
        }
        fed = "reservoir" in equation.wall_kinds
        sourced = not all(reaction.reactants for reaction in equation.reactions)
        self._fields = fields = Densities(equation, settings.threads) if fed or sourced else None
        self._reservoirs = [
            Reservoirs(equation, s, fields, N) for s in range(len(everyone)) if fed and fields
        ]
        self._reactor = (
            Reactor(equation, settings, self.clock, crowd, fields) if equation.reactions else None
        )
        #: The crowd's arrays that belong to the state, by their names there.
        self._kept = {"positions": "x"} | {"held": "held"} if self._holds else {"positions": "x"}
        if equation.is_active:
            self._kept["heading"] = "heading"
        if settings.tracked:
            self._kept |= {"images": "images", "origins": "origins"}

    def _compile(self, species: Species) -> Programs:
        pushes = (velocity(species, axis % self.grid.dimension) for axis in range(3))
        D, x, y, z = map(self._crowd.compile, (species.diffusivity.expression, *pushes))
        return D, x, y, z

    def _make_rules(self, times: tuple[float, ...]) -> list[StepRule]:
        return [
            step_rule(self.equation, species, times, self.settings, second_order=self._holds)
            for species in self.equation.species
        ]

    def state(self) -> dict[str, Array]:
        crowd = self._crowd
        arrays = {name: crowd.joined(getattr(crowd, there)) for name, there in self._kept.items()}
        return super().state() | arrays | {"numbers": crowd.numbers.copy()}

    def _restore(self, state: dict[str, Array]) -> None:
        if state.keys() >= {"numbers", *self._kept}:
            arrays = {there: state.pop(name) for name, there in self._kept.items()}
            self._crowd.fill(state.pop("numbers"), **arrays)
        super()._restore(state)

    def snapshot(self) -> dict[str, Array]:
        crowd, frame = self._crowd, {**super().snapshot(), "positions": self.positions()}
        if self.equation.is_mixture:
            # Where numbers vary, frames are padded with NaN.
            kinds = np.arange(
                len(crowd.numbers), dtype=np.int8 if self.equation.conserves_mass else np.float32
            )
            frame["particle_species"] = np.repeat(kinds, crowd.numbers)
        if self.settings.tracked:
            frame["images"] = crowd.joined(crowd.images).T.astype(np.int64)
        if self.equation.is_active:
            frame |= self._headings(frame["positions"])
        return frame

    def _headings(self, positions: Array) -> dict[str, Array]:
        """A `heading` is ±1, an angle or a unit vector by dimension, and NaN for a passive one."""
        grid, e = self.grid, self._crowd.joined(self._crowd.heading)
        cells = np.ravel_multi_index(grid.cells_of(positions), grid.shape)
        sums = np.array([np.bincount(cells, row, grid.size) for row in e])
        e[:, ~e.any(axis=0)] = np.nan
        heading = (
            e.T if grid.dimension == 3 else np.arctan2(e[1], e[0]) if grid.dimension == 2 else e[0]
        )
        return {"heading": heading, "polarisation": self._as_density(sums)}

    def mean_square_displacement(self) -> float:
        """Held noise counts, or else the first steps would fall short of 2·d·D·t."""
        crowd = self._crowd
        moved = crowd.x + crowd.images * crowd.box.length[:, None] - crowd.origins
        return float(
            np.square(crowd.joined(moved + crowd.held if self._holds else moved)).sum(0).mean()
        )

    def positions(self) -> Array:
        return np.ascontiguousarray(self._crowd.joined(self._crowd.x).T + self.grid.corner)

    def density(self) -> Array:
        self._crowd.count()
        return self._as_density(self._crowd.counts[-1]).reshape(self.grid.shape)

    def densities(self) -> Array:
        return self._as_density(self._crowd.count())

    def _as_density(self, counts: Array) -> Array:
        return counts.reshape(-1, *self.grid.shape) / (
            (self.settings.N or 1) * self.grid.cell_volume
        )

    def final(self) -> dict[str, Array]:
        """Positions are handed on as fractions of the box, which may change."""
        crowd = self._crowd
        fractions = crowd.joined(crowd.x).T / self.grid.length
        final = {**super().final(), "positions": fractions, "numbers": crowd.numbers.copy()}
        return final | ({"heading": crowd.joined(crowd.heading)} if self.equation.is_active else {})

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
        self._crowd.fill(numbers, x=x, **({"origins": x} if self.settings.tracked else {}))
        if heading is not None and self.equation.is_active:
            self._crowd.fill(numbers, x=x, heading=heading)
        else:
            self._give_headings(streams.NEW_HEADINGS, [0] * len(numbers))
        self._rules = self._rules_at(())

    def _give_headings(self, stream: int, earlier: Sequence[int]) -> None:
        """To the swimmers after these numbers of each species."""
        for swarm, first, last in zip(
            self._crowd.swarms, earlier, self._crowd.numbers.tolist(), strict=True
        ):
            if len(swarm.heading):
                self._call(draw_headings, swarm, self.key, stream, first, last)

    def _measure(self) -> None:
        self._interact()
        self._sense()

    def _sense(self) -> None:
        crowd, state, limit, stable = self._crowd, self.clock, math.inf, math.inf
        if self._fields:
            self._fields.species[:] = crowd.count() * crowd.box.particle
            self._fields.update()
        elif self.equation.counts_in_cells:
            crowd.count()
        for each in zip(
            crowd.swarms, self._programs, self._rules, crowd.numbers.tolist(), strict=True
        ):
            self._call(sense, *each)
            limit, stable = min(state[clock.LIMIT], limit), min(state[clock.STABLE], stable)
        state[clock.LIMIT], state[clock.STABLE] = limit, stable
        for propulsion in self._propulsion.values():
            propulsion.measure()
        if self._reactor:
            self._reactor.measure(self.time)

    def _interact(self) -> None:
        if self._interactions:
            crowd = self._crowd
            self._interactions.update(crowd.x, crowd.numbers, crowd.felt)
            if self.steps % _REVIEW == 0:
                self.clock[clock.STIFFNESS] = self._interactions.pair_rate(crowd.x, crowd.numbers)

    def _step(self, until: float, last: int) -> None:
        """The steps that share a mesh's fields are never parted, so no state holds those."""
        crowd, state, mesh = self._crowd, self.clock, self._interactions
        self._interact()
        self._take(until, last)
        for _ in range(1, self._steps_per_mesh):
            if isinstance(mesh, Mesh) and state[clock.TIME] < until and not state[clock.FAULT]:
                mesh.gather(crowd.x, crowd.numbers, crowd.felt)
                self._take(until, last)
        if self.time == until and not math.isfinite(largest(crowd.x.reshape(-1))):
            state[clock.FAULT] = clock.NOT_FINITE

    def _take(self, until: float, last: int) -> None:
        """One step with the interactions as they stand, or many where there are none."""
        crowd = self._crowd
        if self._simple and self._threads.parts == 1:
            last = self.steps + 1 if self._interactions else last
            self._call(
                march, crowd.swarms[0], self._programs[0], self._rules[0], self.key, until, last
            )
        else:
            if self._pace:
                self._rules = self._rules_at(
                    self._pace.leg(float(self.clock[clock.LEG]), until).extremes
                )
            self._sense()
            if dt := self._next_step(until):
                self._move(dt)
                clock.tick(self.clock, until, dt)

    def _move(self, dt: float) -> None:
        crowd, numbers = self._crowd, self._crowd.numbers.tolist()
        for s, swarm in enumerate(crowd.swarms):
            self._threads.resize(numbers[s])
            if s in self._propulsion:
                self._propulsion[s].push(self._threads, self.key, dt)
            self._threads.each(move, swarm, self.key, dt)
        if self._reactor:
            self._reactor.react(self.key, dt)
            self._give_headings(streams.NEW_HEADINGS + 1, numbers)
        for s, reservoirs in enumerate(self._reservoirs):
            generator = streams.generator(
                self.key, self.steps, crowd.swarms[s].stream + streams.ENTRIES
            )
            crowd.add(s, reservoirs.entering(self.time, dt, generator))
        if not self.equation.conserves_mass:
            crowd.remove_gone()


class PublishedParticles(Particles):
    """The paper's method."""

    abilities = Abilities(
        "published, particles", {"particles": ("published",)}, PAPER_TERMS, CLOSED_WALLS
    )
    _plain = True

    @classmethod
    def method(cls, equation: Equation, settings: Settings) -> str:
        return f"published, {super().method(equation, settings)}"
