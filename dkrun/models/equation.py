"""The one equation that every solver integrates.

    ∂ρ/∂t = ∇²(Dρ) + ∇·(ρ∇Φ) + N^(−1/2) ∇·(√(2Dρ) ζ)

with D = D(x, ρ, G∗ρ), ∫G = 1 and Φ = U(x) + W∗ρ.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from dkrun.config import Config
from dkrun.errors import InputError
from dkrun.models.grid import AXES, Array, Grid
from dkrun.models.radial import RadialFunction
from dkrun.models.term import Term


@dataclass(frozen=True)
class Equation:
    """The terms D, G, W and U in a box."""

    grid: Grid
    diffusivity: Term
    kernel: RadialFunction | None = None
    pair_potential: RadialFunction | None = None
    external_potential: Term | None = None

    @cached_property
    def local(self) -> bool:
        """Whether D depends on the density at the same point."""
        return "rho" in self.diffusivity.variables

    @cached_property
    def nonlocal_(self) -> bool:
        return bool(self.radial_functions)

    @cached_property
    def radial_functions(self) -> list[RadialFunction]:
        return [f for f in (self.kernel, self.pair_potential) if f]

    @cached_property
    def constant_diffusivity(self) -> bool:
        return not self.diffusivity.variables

    @cached_property
    def has_drift(self) -> bool:
        return bool(self.pair_potential or self.external_potential)

    @cached_property
    def linear(self) -> bool:
        """Whether the particles ignore each other."""
        return not (self.local or self.nonlocal_)

    @cached_property
    def homogeneous(self) -> bool:
        """Whether every point of the box is alike, so that the uniform state is steady."""
        return not (self.external_potential or self.diffusivity.variables & set(AXES))

    def refined(self) -> "Equation":
        """The same terms on a grid that shows what lies between the cell centres."""
        return replace(self, grid=self.grid.refined())

    def smoothed(self, density: Array) -> Array:
        """ρ_G on the grid, or ρ itself where there is no kernel."""
        return self.convolve(self.kernel, density) if self.kernel else density

    def convolve(self, function: RadialFunction, density: Array) -> Array:
        spectrum = function.transform(self.grid.wavenumbers()) * np.fft.rfftn(density)
        return np.fft.irfftn(spectrum, self.grid.shape, range(self.grid.dimension))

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

    def external_on_grid(self) -> Array:
        """U in each cell."""
        if self.external_potential is None:
            return np.zeros(self.grid.shape)
        return self.external_potential(**self.grid.coordinates())

    def uniform_response(self) -> tuple[float, float, float]:
        """`response` of the uniform state, averaged over the box."""
        mean = 1 / self.grid.volume
        D, local, smoothed = (float(part.mean()) for part in self.response(mean, mean))
        return D, local, smoothed

    def collective_diffusivity(self, k: Array | float) -> Array:
        """D_c(k): a small wave on the uniform state grows at the rate −k²·D_c(k)."""
        D, local, smoothed = self.uniform_response()
        result = np.full(np.shape(k), D + local)
        if self.kernel:
            result += smoothed * self.kernel.transform(k)
        if self.pair_potential:
            result += self.pair_potential.transform(k) / self.grid.volume
        return result


def build_equation(config: Config) -> Equation:
    """The equation that a config describes."""
    grid = Grid(config.grid.shape, config.grid.length, config.grid.boundary == "periodic")
    terms = config.model.terms(grid.dimension, grid.volume)
    axes = AXES[: grid.dimension]

    def radial(role: str, text: str | None, *, normalise: bool) -> RadialFunction | None:
        if text is None:
            return None
        term = Term.parse(role, text, ["r"], terms.parameters)
        function = _radial(term, grid.dimension, min(grid.length), normalise=normalise)
        return None if function.is_zero else function

    diffusivity = Term.parse(
        "diffusivity", terms.diffusivity, [*axes, "rho", "rho_G"], terms.parameters
    )
    kernel = radial("kernel", terms.kernel, normalise=True)
    pair = radial("pair potential", terms.pair_potential, normalise=False)
    if pair and pair.jumps:
        raise InputError(
            f"{pair.term} jumps at r = {pair.jumps[0]:.4g}, where its force is singular. "
            "Smooth the step, or shift the potential so that it is continuous"
        )
    external = None
    if terms.external_potential is not None:
        external = Term.parse(
            "external potential", terms.external_potential, axes, terms.parameters
        )
    return Equation(grid, diffusivity, kernel, pair, external)


_radial = lru_cache(maxsize=32)(RadialFunction)
