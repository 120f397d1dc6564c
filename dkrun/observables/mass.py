"""The mass ∫ρ, and the negative mass ∫max(−ρ, 0)."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dkrun.checks.occupancy import FEW_PER_CELL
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
    keeps_last = True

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
        summary = mean_with_error("mass", self.subject, history, between, 0, size, defects=defects)
        return summary | self.final_value(measured, "mass", history)

    def readings(self, summary: Mapping[str, Any]) -> Iterator[Reading]:
        if "mass" in summary:
            equation = self.subject.equation
            varies = equation.has_open_walls or any(
                len(each.reactants) != len(each.products) for each in equation.reactions
            )
            yield self.mean_reading(summary, "mass", "mass")._replace(shown=varies, group="mass")

    def warnings(self, measured: Measured) -> Iterator[str]:
        worst = float(self.series(measured, "negative_mass").max())
        N, mass = self.subject.N, float(self.series(measured, "mass").max())
        if worst <= mass * (NOISY_NEGATIVE_MASS if N else DETERMINISTIC_NEGATIVE_MASS) or mass <= 0:
            return
        found = f"the negative mass reaches {worst / mass:.0%} of the total"
        if N is None or worst * N > _NEGATIVE_BY_NOISE * self.grid.size:
            calm = "lattice" if self.subject.equation.is_active else "finite_volume"
            yield (
                f"{found}, so the grid does not resolve the density. Use a finer grid.shape, or "
                f"`scheme: {calm}`, which does not ring"
            )
        else:
            yield (
                f"{found}, as cells hold too few particles for Gaussian noise. Use "
                "`scheme: lattice`, which is never negative, a larger N or a coarser grid"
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
