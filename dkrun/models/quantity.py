"""What formulas and forces can read of the densities."""

from collections.abc import Sequence
from typing import NamedTuple

from dkrun.models.interaction import Interaction


class Quantity(NamedTuple):
    """Σ K_s∗ρ_s over some species s, or its derivative along an axis.

    This covers ρ itself, ρ_G = G∗ρ, a pair potential W∗ρ and its gradient. Without sources it is 0.
    """

    sources: tuple[int, ...]
    #: K_s for each source. There are none for a plain sum of densities.
    kernels: tuple[Interaction, ...] = ()
    derivative: int | None = None

    @property
    def smoothed(self) -> bool:
        """Whether it takes a convolution, and so is more than a sum at the same point."""
        return bool(self.kernels) or self.derivative is not None


def density_variables(names: Sequence[str], kernel: Interaction | None) -> dict[str, Quantity]:
    """The quantity behind each variable that a formula may use, for species with these names."""
    sums = {"": tuple(range(len(names)))} | {f"_{name}": (s,) for s, name in enumerate(names)}
    found = {f"rho{suffix}": Quantity(sources) for suffix, sources in sums.items()}
    if kernel:
        for suffix, sources in sums.items():
            found[f"rho_G{suffix}"] = Quantity(sources, (kernel,) * len(sources))
    return found
