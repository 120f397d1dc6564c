"""The mass ∫ρ, and the negative mass ∫max(−ρ, 0)."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dkrun.checks.occupancy import FEW_PER_CELL, check_occupancy
from dkrun.config import Config
from dkrun.models.building import build_equation
from dkrun.numerics.buffers import Record
from dkrun.numerics.moments import Moments
from dkrun.observables.base import Measured, Observable, Piece, Reading, Samples, Summary
from dkrun.observables.defects import can_hold_defects
from dkrun.observables.errors import mean_with_error

#: Negative mass above these shares of the total is worth a warning.
NOISY_NEGATIVE_MASS = 0.02
DETERMINISTIC_NEGATIVE_MASS = 0.01
#: Gaussian noise alone leaves less than this many particles' worth in a cell, on average.
_NEGATIVE_BY_NOISE = 1.5


class Mass(Observable):
    name = averaged = "mass"
    history = ("mass", "negative_mass")

    @classmethod
    def columns(cls, config: Config) -> Sequence[str]:
        return () if build_equation(config).conserves_mass else ("mass", "mass_error")

    def measure(self, samples: Samples) -> Record:
        density, volume = samples.density.reshape(-1, self.grid.size), self.grid.cell_volume
        return {
            "mass": density.sum(axis=1) * volume,
            "negative_mass": abs(
                np.minimum(samples.by_species, 0).reshape(len(density), -1).sum(axis=1)
            )
            * volume,
        }

    def accumulate(self, state: Record, rows: Record) -> Record:
        return state if self.subject.equation.conserves_mass else super().accumulate(state, rows)

    def summarise(self, measured: Measured) -> Summary:
        if self.subject.equation.conserves_mass:
            return {}
        history, between = (
            self.in_window(measured, "mass"),
            Moments.unpack(measured.total(self.name)),
        )
        size, defects = float(history.mean()), can_hold_defects(self, measured)
        return mean_with_error("mass", self.subject, history, between, 0, size, defects=defects)

    def readings(self, summary: Mapping[str, Any]) -> Iterator[Reading]:
        if "mass" in summary and "front_speed" not in summary:  # An invader's only grows.
            drifting = bool(summary["mass_drift"])
            yield Reading("mass", "mass", summary["mass"], summary.get("mass_error"), drifting)

    def warnings(self, measured: Measured) -> Iterator[str]:
        worst = max(float(means.max()) for _, means in measured.history("negative_mass"))
        N = self.subject.N
        if not self.subject.equation.conserves_mass:
            worst /= max(float(self.series(measured, "mass").max()), 1.0)
        if worst <= (NOISY_NEGATIVE_MASS if N else DETERMINISTIC_NEGATIVE_MASS):
            return
        if N is None or worst * N > _NEGATIVE_BY_NOISE * self.grid.size:
            calm = "lattice" if self.subject.equation.is_active else "finite_volume"
            yield (
                f"the negative mass reaches {worst:.2g}, so the grid does not resolve the "
                f"density. Use a finer grid.shape, or `scheme: {calm}`, which does not ring"
            )
        else:
            yield next(
                check_occupancy(N, self.subject.equation),
                f"the negative mass reaches {worst:.2g}, as parts of the box run too empty for "
                "Gaussian noise. Use `scheme: lattice`, which is never negative, or a larger N",
            )


class Starvation(Observable):
    """Where a reactant is all but absent, Gaussian noise gets reactions wrong."""

    name = "starvation"
    history = ("starved",)

    def applies(self) -> bool:
        gaussian = self.subject.framework == "dk" and self.config.scheme not in ("auto", "lattice")
        return gaussian and any(each.reactants for each in self.subject.equation.reactions)

    def measure(self, samples: Samples) -> Record:
        reactants = sorted({s for each in self.subject.equation.reactions for s in each.reactants})
        few = samples.by_species[:, reactants] * samples.N * self.grid.cell_volume < FEW_PER_CELL
        return {"starved": few.any(axis=1).reshape(len(few), -1).mean(axis=1)}

    def datasets(self, measured: Measured) -> Iterator[Piece]:
        yield from ()

    def warnings(self, measured: Measured) -> Iterator[str]:
        if (worst := self.series(measured, "starved", 1).max(initial=0)) > 0.01:
            yield (
                f"up to {worst:.0%} of the cells hold fewer than {FEW_PER_CELL} particles of a "
                "reactant. There Gaussian noise makes fronts too fast and gets extinction wrong. "
                "Use `scheme: lattice`"
            )
