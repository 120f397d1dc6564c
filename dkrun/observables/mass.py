"""The mass ∫ρ, and the negative mass ∫max(−ρ, 0)."""

from collections.abc import Iterator

import numpy as np

from dkrun.numerics.buffers import Record
from dkrun.observables.base import Measured, Observable, Samples

#: Negative mass above these shares of the total is worth a warning.
NOISY_NEGATIVE_MASS = 0.02
DETERMINISTIC_NEGATIVE_MASS = 0.01


class Mass(Observable):
    name = "mass"
    history = ("mass", "negative_mass")

    def measure(self, samples: Samples) -> Record:
        density, volume = samples.density.reshape(-1, self.grid.size), self.grid.cell_volume
        return {
            "mass": density.sum(axis=1) * volume,
            "negative_mass": abs(np.minimum(density, 0).sum(axis=1)) * volume,
        }

    def warnings(self, measured: Measured) -> Iterator[str]:
        worst = max(float(means.max()) for _, means in measured.history("negative_mass"))
        if not self.subject.noisy and worst > DETERMINISTIC_NEGATIVE_MASS:
            yield (
                f"the negative mass reaches {worst:.2g}, so the grid does not resolve the "
                "density. Use a finer grid.shape, or `scheme: finite_volume`, which does not ring"
            )
        elif worst > NOISY_NEGATIVE_MASS:
            yield (
                f"the negative mass reaches {worst:.2g}: there are too few particles per cell for "
                "Gaussian noise. Use `scheme: lattice`, which is never negative, or a larger N"
            )
