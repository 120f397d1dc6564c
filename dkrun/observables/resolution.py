"""Whether the grid and the step resolve a field as it evolves. This gives only warnings."""

import math
import operator
from collections.abc import Iterator

import numpy as np

from dkrun.numerics.buffers import Array, Record
from dkrun.observables.base import Measured, Observable, Piece, Samples, Subject

#: The share of D by which the grid, or the step, may misstate the spreading of drifting mass.
_MOST_ADDED = 0.05
#: Where the grid adds this many times D, a warning gives the added diffusivity and not a share.
_SWAMPED = 10
#: Solvers put a tiny number in place of D = 0, so a share above this means that D is 0.
_NO_DIFFUSION = 1e50
#: ⟨(Δρ)²⟩/⟨ρ²⟩ between neighbours, for Gaussian clusters whose standard deviation is one cell.
_ROUGHEST = 2 - 2 * math.exp(-1 / 4)
#: With fewer particles than this in a typical particle's cell, noise hides the roughness.
_CROWDED = 10


class Resolution(Observable):
    name = "resolution"
    history = ("added_diffusion", "roughness", "added_by_drift", "added_diffusivity")

    def __init__(self, subject: Subject) -> None:
        super().__init__(subject)
        self.probe = operator.methodcaller("added_diffusion")

    def applies(self) -> bool:
        """For fields that more than diffuse, as diffusion alone makes no peak narrower."""
        equation = self.subject.equation
        shaped = equation.nonlocal_ or equation.has_drift or equation.is_active
        return shaped and self.subject.framework != "particles"

    def measure(self, samples: Samples) -> Record:
        rho = samples.density
        flat = rho.reshape(len(rho), -1)
        shot = flat.sum(axis=1) / (self.subject.N * self.grid.cell_volume) if self.subject.N else 0
        steps = (np.diff(rho, axis=axis).reshape(len(rho), -1) for axis in range(1, rho.ndim))
        steepest = np.max([np.square(each).sum(axis=1) for each in steps], axis=0) - 2 * shot
        square = np.square(flat).sum(axis=1) - shot
        telling = square > _CROWDED * shot
        by_drift, by_swimming, by_step, diffusivity = np.array(samples.probed[self.name]).T
        return {
            "added_diffusion": np.column_stack([by_drift + by_swimming, by_step]),
            "added_by_drift": by_drift,
            "added_diffusivity": diffusivity,
            "roughness": telling * steepest / np.where(telling, square, 1),
        }

    def datasets(self, measured: Measured) -> Iterator[Piece]:
        yield from ()

    def warnings(self, measured: Measured) -> Iterator[str]:
        # A start may be a point on purpose.
        rows = (np.nan_to_num(self.series(measured, row, 1)) for row in self.history)
        added, roughness, by_drift, diffusivity = rows
        if not len(roughness):
            return
        by_grid, by_step = added.T
        mostly_drift = by_drift.max(initial=0) > by_grid.max() / 2
        if by_grid.max() > _MOST_ADDED and self.subject.equation.is_active and not mostly_drift:
            yield (
                f"hops from cell to cell add up to {by_grid.max():.0%} to the diffusivity, "
                "which for swimmers is D + v²/(d·γ). Raise grid.shape to "
                f"{self._finer(by_grid.max() / 0.04)}, or with many particles use "
                "scheme: finite_volume, which adds nothing for them"
            )
        elif by_grid.max() > _SWAMPED and diffusivity.any():
            own = "is 0" if by_grid.max() > _NO_DIFFUSION else "is under a tenth of that"
            yield (
                f"the drift is too strong for the grid: {self._when(by_grid > _SWAMPED)} the "
                f"scheme adds a numerical diffusivity |v|h/2 of up to {diffusivity.max():.2g}, "
                f"while D {own}. It smears sharp edges, and halves with the cell size h. "
                "Run particles, or use a finer grid"
            )
        elif by_grid.max() > _MOST_ADDED:
            # The excess is about Pe²/12 for a small Péclet number, and Pe/2 − 1 for a large one.
            peclet = math.sqrt(12 * by_grid.max() + 4 * by_grid.max() ** 2)
            yield (
                f"the drift is too strong for the grid: {self._when(by_grid > _MOST_ADDED)} the "
                f"cell Péclet number |v|h/D reaches about {peclet:.2g}, and the scheme's numerical "
                f"diffusion {by_grid.max():.0%} of D. "
                f"Raise grid.shape to {self._finer(peclet / 0.3)}"
            )
        elif by_step.max() > _MOST_ADDED:
            given = self.config.time.step_for(self.subject.framework)
            yield (
                f"the step is too long for the drift: {self._when(by_step > _MOST_ADDED)} it takes "
                f"up to {by_step.max():.0%} off D. Make {'time.dt' if given else 'time.dt_scale'} "
                f"{math.ceil(by_step.max() / 0.02)} times smaller"
            )
        if roughness.max() > _ROUGHEST:
            yield (
                f"the grid does not resolve the density: {self._when(roughness > _ROUGHEST)} it "
                "has peaks no wider than a cell. Run particles, or raise grid.shape to "
                f"{self._finer(2 + 2 * roughness.max())} or more"
            )

    def _when(self, wrong: Array) -> str:
        times = np.array(self.subject.timeline.samples[1 : 1 + len(wrong)])[wrong]
        return f"from t = {times[0]:.3g} to {times[-1]:.3g}"

    def _finer(self, factor: float) -> list[int]:
        return [math.ceil(min(factor, 1e6)) * n for n in self.grid.shape]
