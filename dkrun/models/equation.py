"""The one equation that every solver integrates, for each species.

    ∂ρ/∂t = ∇²(Dρ) + ∇·(ρ·(∇Φ − b − α∇D)) + N^(−1/2) ∇·(√(2Dρ) ζ)

with D = D(x, t, ρ, G∗ρ), ∫G = 1, Φ = U(x, t) + W∗ρ, and a drift b(x, t). Species may also react,
swim along a heading, and make Lévy flights.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

from dkrun.config.terms import is_smoothed, with_species
from dkrun.formula.syntax import substituted
from dkrun.formula.term import Term
from dkrun.models.interaction import Interaction
from dkrun.models.quantity import Quantity, density_variables
from dkrun.models.reactions import Reaction
from dkrun.models.species import Sensed, Species
from dkrun.models.walls import Wall
from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import AXES, Grid

#: What a solver or a theory declares: terms by their keys, each with the variables it may use.
KnownTerms = Mapping[str, Collection[str]]


@dataclass(frozen=True, eq=False)
class Equation:
    """Species in a box, and the kernel G under which they all sense the density."""

    grid: Grid
    #: The low and the high side of each axis.
    walls: tuple[tuple[Wall, Wall], ...]
    species: tuple[Species, ...]
    kernel: Interaction | None
    reactions: tuple[Reaction, ...]
    #: How many directions an active field has.
    headings: int
    #: Each term and setting that is present, with what it depends on: all that a solver must take.
    uses: dict[str, frozenset[str]]

    def held(self, values: Mapping[str, float]) -> "Equation":
        """This equation with some of x, y, z and t fixed in all its terms."""

        def fixed(term: Term) -> Term:
            return replace(term, expression=substituted(term.expression, values))

        return replace(
            self,
            species=tuple(
                replace(each, terms={key: fixed(term) for key, term in each.terms.items()})
                for each in self.species
            ),
            reactions=tuple(replace(each, rate=fixed(each.rate)) for each in self.reactions),
            uses={key: used.difference(values) for key, used in self.uses.items()},
        )

    def with_masses(self, masses: tuple[float, ...]) -> "Equation":
        """This equation for species that start with other masses."""
        return self if masses == self.masses else _with_masses(self, masses)

    def terms_beyond(self, known: KnownTerms) -> Iterator[str]:
        """The terms of this equation that are not among the known ones, in the config's words."""
        for key, variables in self.uses.items():
            if key not in known:
                yield f"model.{key}"
            elif extra := sorted(variables.difference(with_species(tuple(known[key]), self.names))):
                yield f"a model.{key} that depends on {' and '.join(extra)}"

    @property
    def sole(self) -> Species:
        """The only species, for solvers and results that take no mixtures."""
        (species,) = self.species
        return species

    @cached_property
    def densities(self) -> dict[str, Quantity]:
        """What each of the formulas' density variables stands for."""
        return density_variables(self.names, self.kernel)

    @cached_property
    def densities_used(self) -> dict[str, Quantity]:
        used = frozenset[str]().union(*self.uses.values())
        return {name: quantity for name, quantity in self.densities.items() if name in used}

    def parts_of_variables(
        self, densities: Sequence[Array | float] | Array, *, smoothed: bool
    ) -> list[Sensed]:
        """For each species, its part in every smoothed density variable, or in every other one.

        `densities` holds each species' own density, likewise smoothed or not.
        """
        variables = [(n, q) for n, q in self.densities_used.items() if q.smoothed == smoothed]
        return [
            {name: density for name, quantity in variables if s in quantity.sources}
            for s, density in enumerate(densities)
        ]

    @cached_property
    def wall_kinds(self) -> frozenset[str]:
        return frozenset(wall.kind for pair in self.walls for wall in pair)

    @cached_property
    def has_open_walls(self) -> bool:
        return any(wall.is_open for pair in self.walls for wall in pair)

    @cached_property
    def open_side(self) -> float:
        """The shortest side of the box that ends in an open wall; infinite if there is none."""
        axes = zip(self.grid.length, self.walls, strict=True)
        return min((side for side, pair in axes if any(w.is_open for w in pair)), default=math.inf)

    @cached_property
    def conserves_mass(self) -> bool:
        """Whether every species keeps its own."""
        return not (self.has_open_walls or self.reactions)

    @property
    def masses(self) -> tuple[float, ...]:
        """∫ρ dx of each species at the start."""
        return tuple(species.share for species in self.species)

    @cached_property
    def mass(self) -> float:
        """∫ρ dx at the start."""
        return total_mass(self.masses)

    @cached_property
    def expected_mass(self) -> float:
        """The mass at the start, or if that is more, what the reservoirs can bring."""
        return max(self.mass, sum(filled(self.masses, self.walls, self.grid.volume)))

    @property
    def typical_mass(self) -> float:
        """The mass to choose steps and methods for. A small population may well grow to 1."""
        return self.mass if self.conserves_mass else max(self.expected_mass, 1.0)

    def typical_count(self, N: int) -> int:
        """The number of particles in the `typical_mass`."""
        return max(round(N * self.typical_mass), 1)

    @property
    def names(self) -> list[str]:
        return [species.name for species in self.species]

    @property
    def is_mixture(self) -> bool:
        """Whether the model names its species, so that each gets its own datasets."""
        return "species" in self.uses

    @cached_property
    def is_active(self) -> bool:
        return any(species.speed for species in self.species)

    @cached_property
    def counts_in_cells(self) -> bool:
        """Whether particles act on those in their own cell, which makes it part of the model."""
        sensed = any(not each.smoothed for each in self.densities_used.values())
        return sensed or any(len(reaction.reactants) > 1 for reaction in self.reactions)

    @cached_property
    def pair_potentials(self) -> list[Interaction]:
        found = (each for species in self.species for each in species.pair_potentials if each)
        return list(dict.fromkeys(found))

    @cached_property
    def interactions(self) -> list[Interaction]:
        return [self.kernel, *self.pair_potentials] if self.kernel else self.pair_potentials

    def has_uneven_drift(self, species: Species) -> bool:
        """Whether a species' drift can change along a path. It does where a wall mirrors it."""
        uneven = any(b.variables for b in species.drift.values()) or self.is_mirrored(species)
        forces = species.external_potential or any(species.pair_potentials)
        return bool(uneven or forces or species.convention)

    def is_mirrored(self, species: Species) -> bool:
        """Whether a species' `drift` has a component across a reflecting wall."""
        return any(wall.kind == "reflecting" for a in species.drift for wall in self.walls[a])

    @cached_property
    def moving_interactions(self) -> list[Interaction]:
        """The pair potentials, and the kernel unless only reaction rates read it."""
        sensed = any(is_smoothed(name) for each in self.species for name in each.variables)
        return self.interactions if sensed else self.pair_potentials

    @cached_property
    def local(self) -> bool:
        """Whether any motion depends on a density at the same point."""
        return any(species.local for species in self.species)

    @cached_property
    def nonlocal_(self) -> bool:
        return bool(self.interactions)

    @cached_property
    def linear(self) -> bool:
        """Whether the particles merely move, and ignore each other."""
        return not (self.local or self.nonlocal_ or self.reactions)

    @cached_property
    def changing_terms(self) -> list[tuple[str, Term]]:
        """The terms that depend on t, with their keys."""
        terms = [pair for species in self.species for pair in species.terms.items()]
        terms += [("reactions", reaction.rate) for reaction in self.reactions]
        return [(key, term) for key, term in terms if "t" in term.variables]

    @property
    def changes_in_time(self) -> bool:
        return bool(self.changing_terms)

    @property
    def uniform(self) -> Sensed:
        return self.species[0].uniform

    @cached_property
    def has_drift(self) -> bool:
        return any(species.has_drift for species in self.species)

    @cached_property
    def homogeneous(self) -> bool:
        """Whether the uniform state is steady. A wall disturbs it unless it merely reflects."""
        walled = set(self.grid.walled_axes)
        if self.has_open_walls or (walled and self.nonlocal_):
            return False
        if not self.uses.get("reactions", frozenset()).isdisjoint((*AXES, "t")):
            return False
        return all(each.homogeneous and walled.isdisjoint(each.drift) for each in self.species)


def total_mass(masses: Sequence[float]) -> float:
    """Their sum. Shares of 1 give exactly 1, however their sum rounds."""
    total = sum(masses)
    return 1.0 if abs(total - 1) < 1e-14 else total


def filled(
    masses: Sequence[float], walls: Sequence[tuple[Wall, Wall]], volume: float
) -> list[float]:
    """Each mass, or if that is more, what a box holds at the density of its fullest reservoir."""
    reservoirs = [wall.densities for pair in walls for wall in pair if wall.is_open]
    return [
        max([mass, *(each[s] * volume for each in reservoirs)]) for s, mass in enumerate(masses)
    ]


def mean_densities(
    densities: Mapping[str, Quantity], masses: Sequence[float], volume: float
) -> dict[str, float]:
    """The value of each density variable when these masses are spread evenly."""
    return {
        name: sum(masses[source] for source in quantity.sources) / volume
        for name, quantity in densities.items()
    }


@lru_cache(maxsize=64)  # Theories are cached by the identity of their equation.
def _with_masses(equation: Equation, masses: tuple[float, ...]) -> Equation:
    volume = equation.grid.volume
    uniform = mean_densities(equation.densities, filled(masses, equation.walls, volume), volume)
    pairs = zip(equation.species, masses, strict=True)
    species = tuple(replace(each, share=mass, uniform=uniform) for each, mass in pairs)
    return replace(equation, species=species)
