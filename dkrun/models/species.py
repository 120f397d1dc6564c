"""One kind of particle, and the terms that move it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dkrun.formula.term import Term
from dkrun.models.radial import RadialFunction
from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import AXES, Grid


@dataclass(frozen=True)
class Species:
    """`terms` holds the formulas by their keys in the config, as far as they are present."""

    grid: Grid
    terms: Mapping[str, Term]
    #: W with its range and transform.
    pair_potential: RadialFunction | None

    @property
    def diffusivity(self) -> Term:
        return self.terms["diffusivity"]

    @property
    def external_potential(self) -> Term | None:
        return self.terms.get("external_potential")

    @cached_property
    def variables(self) -> frozenset[str]:
        """All that the terms depend on."""
        return frozenset().union(*(term.variables for term in self.terms.values()))

    @cached_property
    def local(self) -> bool:
        """Whether a term depends on the density at the same point."""
        return "rho" in self.variables

    @cached_property
    def constant_diffusivity(self) -> bool:
        return not self.diffusivity.variables

    @cached_property
    def has_drift(self) -> bool:
        return bool(self.pair_potential or self.external_potential)

    @cached_property
    def homogeneous(self) -> bool:
        """Whether no term tells one point from another."""
        return not (self.external_potential or self.variables & set(AXES))

    def refined(self) -> "Species":
        """The same terms on a grid that shows what lies between the cell centres."""
        return replace(self, grid=self.grid.refined())

    def diffusivity_on_grid(self, rho: Array | float, rho_G: Array | float) -> Array:
        """D in each cell. D sees max(ρ, 0): clipping ρ itself would create mass."""
        return self.diffusivity(
            **self.grid.coordinates(), rho=np.maximum(rho, 0), rho_G=np.maximum(rho_G, 0)
        )

    def response(self, rho: Array | float, rho_G: Array | float) -> tuple[Array, Array, Array]:
        """D, ρ·∂D/∂ρ and ρ_G·∂D/∂ρ_G in each cell."""
        up, down, D = 1 + 1e-5, 1 - 1e-5, self.diffusivity_on_grid
        return (
            D(rho, rho_G),
            (D(rho * up, rho_G) - D(rho * down, rho_G)) / (up - down),
            (D(rho, rho_G * up) - D(rho, rho_G * down)) / (up - down),
        )

    @cached_property
    def uniform_response(self) -> tuple[float, float, float]:
        """`response` of the uniform state, averaged over the box."""
        mean = 1 / self.grid.volume
        D, local, smoothed = (float(part.mean()) for part in self.response(mean, mean))
        return D, local, smoothed

    def external_on_grid(self) -> Array:
        """U in each cell."""
        if self.external_potential is None:
            return np.zeros(self.grid.shape)
        return self.external_potential(**self.grid.coordinates())
