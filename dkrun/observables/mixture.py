"""Each species' mass and mean density, and the partial structure functions Re⟨ρ̂_a·ρ̂_b*⟩."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dkrun.config import Config
from dkrun.models.building import build_equation
from dkrun.numerics.buffers import Array, Record
from dkrun.numerics.grid import AXES
from dkrun.numerics.moments import Moments
from dkrun.numerics.shells import shells_of
from dkrun.observables.base import Measured, Observable, Piece, Reading, Samples, Summary
from dkrun.observables.columns import check_species_columns, mass_column
from dkrun.observables.defects import can_hold_defects
from dkrun.observables.errors import mean_with_error
from dkrun.observables.mean_density import MeanDensity


class SpeciesMass(Observable):
    name = averaged = "species_mass"
    history = ("species_mass",)
    keeps_last = True

    @classmethod
    def columns(cls, config: Config) -> Sequence[str]:
        equation = build_equation(config)
        names = equation.names if equation.is_mixture and not equation.conserves_mass else []
        return [mass_column(name, names) + end for name in names for end in ("", "_error")]

    def check(self) -> Iterator[str]:
        if not self.subject.equation.conserves_mass:
            yield from check_species_columns("mass", self.subject.equation.names)

    def applies(self) -> bool:
        return self.subject.equation.is_mixture

    def measure(self, samples: Samples) -> Record:
        flat = samples.by_species.reshape(*samples.by_species.shape[:2], -1)
        return {self.name: flat.sum(axis=2) * self.grid.cell_volume}

    def datasets(self, measured: Measured) -> Iterator[Piece]:
        for start, means in measured.history(self.name):
            yield Piece(self.name, ("time", "species"), means, start)

    def summarise(self, measured: Measured) -> Summary:
        summary: Summary = {}
        history, between = (
            self.in_window(measured, self.name),
            Moments.unpack(measured.total(self.name)),
        )
        columns = self.columns(self.config)[::2]
        defects = bool(columns) and can_hold_defects(self, measured)
        for s, column in enumerate(columns):
            size = float(history[:, s].mean())
            summary |= mean_with_error(
                column, self.subject, history[:, s], between[s], 0, size, defects=defects
            )
            summary |= self.final_value(measured, column, history[:, s], s)
        return summary

    def readings(self, summary: Mapping[str, Any]) -> Iterator[Reading]:
        for name in self.subject.equation.names:
            if (key := mass_column(name, self.subject.equation.names)) in summary:
                yield self.mean_reading(summary, key, f"mass of {name}")._replace(group="mass")


class SpeciesDensity(MeanDensity):
    name = averaged = "species_density"

    def applies(self) -> bool:
        return self.subject.equation.is_mixture

    def size(self) -> int:
        return super().size() * len(self.subject.equation.species)

    def measure(self, samples: Samples) -> Record:
        return {self.name: samples.by_species}

    def datasets(self, measured: Measured) -> Iterator[Piece]:
        moments, axes = (
            Moments.unpack(measured.total(self.name)),
            ("species", *AXES[: self.grid.dimension]),
        )
        if moments.count:
            yield Piece("species_mean_density", axes, moments.mean)
            yield Piece("species_density_variance", axes, moments.variance)


def species_waves(samples: Samples, *, exact: bool) -> Iterator[list[Array]]:
    """Each sample's ρ̂ of each species, from the particles' `exact` positions or else from cells.

    A mode's phase is off by a fixed angle, which is the same for all species.
    """
    spectrum = samples.spectrum
    for each in samples.positions_by_species if exact else samples.by_species:
        found = (
            spectrum.of_positions(x, samples.N) if exact else spectrum.of_density(x) for x in each
        )
        yield [a.values * np.sqrt(a.scale) for a in found]


class PartialStructure(Observable):
    name = averaged = "partial_structure"
    needs_positions = True

    def applies(self) -> bool:
        return self.subject.equation.is_mixture and bool(self.grid.periodic_axes)

    def measure(self, samples: Samples) -> Record:
        waves = species_waves(samples, exact=bool(samples.positions))
        return {self.name: np.array([self._pairs(each) for each in waves])}

    def _pairs(self, waves: list[Array]) -> Array:
        shells = shells_of(self.grid)
        found = np.zeros((len(waves), len(waves), len(shells.k)))
        for a, b in itertools.combinations_with_replacement(range(len(waves)), 2):
            found[a, b] = found[b, a] = shells.average(
                waves[a].real * waves[b].real + waves[a].imag * waves[b].imag
            )
        return found

    def datasets(self, measured: Measured) -> Iterator[Piece]:
        if total := measured.total(self.name):
            yield Piece("other_species", ("other_species",), np.array(self.subject.equation.names))
            yield Piece(
                "partial_structure_function",
                ("species", "other_species", "k"),
                Moments.unpack(total).mean,
            )
