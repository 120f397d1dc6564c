"""The one equation that every solver integrates.

    ∂ρ/∂t = ∇²(Dρ) + ∇·(ρ∇Φ) + N^(−1/2) ∇·(√(2Dρ) ζ)

with D = D(x, ρ, G∗ρ), ∫G = 1 and Φ = U(x) + W∗ρ.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from dkrun.config import Config
from dkrun.config.terms import VARIABLES
from dkrun.errors import InputError
from dkrun.formula.term import Term
from dkrun.models.radial import RadialFunction
from dkrun.models.species import Species
from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import Grid


@dataclass(frozen=True)
class Equation:
    """Species in a box, and the kernel G under which they all sense the density."""

    grid: Grid
    species: tuple[Species, ...]
    kernel: RadialFunction | None

    @property
    def sole(self) -> Species:
        """The species, for what knows of only one."""
        (species,) = self.species
        return species

    @cached_property
    def uses(self) -> dict[str, frozenset[str]]:
        """Each term that is present, with what it depends on: all that a solver must take."""
        uses = {"kernel": self.kernel.term.variables} if self.kernel else {}
        for species in self.species:
            for key, term in species.terms.items():
                uses[key] = uses.get(key, frozenset()) | term.variables
        return uses

    @property
    def walls(self) -> frozenset[str]:
        return frozenset(["periodic" if self.grid.periodic else "reflecting"])

    @cached_property
    def radial_functions(self) -> list[RadialFunction]:
        return [f for f in (self.kernel, *(each.pair_potential for each in self.species)) if f]

    @cached_property
    def local(self) -> bool:
        """Whether a term depends on the density at the same point."""
        return any(species.local for species in self.species)

    @cached_property
    def nonlocal_(self) -> bool:
        return bool(self.radial_functions)

    @cached_property
    def linear(self) -> bool:
        """Whether the particles ignore each other."""
        return not (self.local or self.nonlocal_)

    @cached_property
    def homogeneous(self) -> bool:
        """Whether every point of the box is alike, so that the uniform state is steady."""
        return all(species.homogeneous for species in self.species)

    def smoothed(self, density: Array) -> Array:
        """ρ_G on the grid, or ρ itself where there is no kernel."""
        if self.kernel is None:
            return density
        spectrum = self.kernel.transform(self.grid.wavenumbers()) * np.fft.rfftn(density)
        return np.fft.irfftn(spectrum, self.grid.shape, range(self.grid.dimension))


def build_equation(config: Config) -> Equation:
    """The equation that a config describes."""
    grid = Grid(config.grid.shape, config.grid.length, config.grid.boundary == "periodic")
    model = config.model.written_out(grid.dimension, grid.volume)
    terms = {
        key: Term.parse(key.replace("_", " "), text, VARIABLES[key], model.parameters)
        for key, text in model.formulas()
    }

    def radial(key: str, *, normalise: bool) -> RadialFunction | None:
        if key not in terms:
            return None
        function = _radial(terms[key], grid.dimension, min(grid.length), normalise=normalise)
        if normalise or function.is_zero:
            del terms[key]
        return None if function.is_zero else function

    kernel, pair = radial("kernel", normalise=True), radial("pair_potential", normalise=False)
    if pair and pair.jumps:
        raise InputError(
            f"{pair.term} jumps at r = {pair.jumps[0]:.4g}, where its force is singular. "
            "Smooth the step, or shift the potential so that it is continuous"
        )
    return Equation(grid, (Species(grid, terms, pair),), kernel)


_radial = lru_cache(maxsize=32)(RadialFunction)
