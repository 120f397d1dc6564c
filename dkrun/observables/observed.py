"""The user's own observables ∫f·ρ dx, which for particles are Σf(xᵢ)/N."""

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dkrun.config import Config
from dkrun.errors import Diverged, InputError
from dkrun.formula.term import Term
from dkrun.models.cell_values import on_cells
from dkrun.numerics.buffers import Array, Record
from dkrun.numerics.grid import AXES
from dkrun.numerics.jumps import find_fault
from dkrun.numerics.moments import Moments
from dkrun.observables.base import Measured, Observable, Piece, Reading, Samples, Subject, Summary
from dkrun.observables.defects import can_hold_defects
from dkrun.observables.edges import has_sharp_edge, square_change
from dkrun.observables.errors import mean_with_error, slowest_rate

#: This many realizations are written at once.
_ROWS = 256
#: The share by which the grid may misstate the mean square change between two samples.
_MOST_MISSED = 0.05


def _weighted(weights: Array, density: Array) -> Array:
    """f·ρ in each cell. An empty cell counts 0 even where f is infinite there, as log(ρ) is."""
    return np.asarray(np.where(density == 0, 0, weights) * density)


class Observed(Observable):
    name = averaged = "observed"
    needs_positions = keeps_last = True

    def __init__(self, subject: Subject) -> None:
        super().__init__(subject)
        self.history = self.each = tuple(
            f"observed_{n}" for n in sorted(self.config.output.observe)
        )

    @classmethod
    def columns(cls, config: Config) -> Sequence[str]:
        return [f"observed_{name}{end}" for name in config.output.observe for end in ("", "_error")]

    def applies(self) -> bool:
        return bool(self.each)

    @functools.cached_property
    def _terms(self) -> dict[str, Term]:
        terms = self.config.observed_terms()
        return {f"observed_{name}": term for name, term in terms.items()}

    @functools.cached_property
    def _fixed_weights(self) -> dict[str, Array]:
        fixed = {row: f for row, f in self._terms.items() if f.variables <= set(AXES)}
        return {row: on_cells(f, self.grid) for row, f in fixed.items()}

    @property
    def _typical_density(self) -> float:
        return (self.subject.equation.expected_mass or 1) / self.grid.volume

    def check(self) -> Iterator[str]:
        others = {"t": self.config.time.start, "rho": self._typical_density}
        for row, term in self._terms.items():
            fault = find_fault(term.of_position(**others), self.grid.edges())
            if (fault and fault.is_pole) or not np.isfinite(
                on_cells(term, self.grid, **others)
            ).all():
                where = f" at {fault}" if fault and fault.is_pole else ""
                raise InputError(
                    f"output.observe.{row.partition('_')[2]}: {term.text!r} is not finite{where}; "
                    "it must be finite in the whole box"
                )
            if self.subject.framework == "dk":
                yield from self._check_edge(row)

    def _check_edge(self, row: str) -> Iterator[str]:
        """Compare the changes of an ideal gas on this grid with those of its particles."""
        term, times, equation = self._terms[row], self.subject.average.times, self.subject.equation
        if len(times) < 2 or term.variables.isdisjoint(AXES):
            return
        fine, others = self.grid.refined(2**18), {"t": times[0], "rho": self._typical_density}
        weights, lag = np.nan_to_num(on_cells(term, fine, **others)), np.diff(times).mean()
        counted = equation.species if (s := self._species(row)) is None else [equation.species[s]]
        spreads = [D * lag for each in counted if (D := each.uniform_response[0]) > 0]
        if not (spreads and has_sharp_edge(weights, fine)):
            return
        from dkrun.solvers.choice import choose  # Numba loads only once memory has been checked.

        spectral = choose(self.config, "dk", equation=equation).kind.pointwise_forces
        cells, motion = on_cells(term, self.grid, **others), "spectral" if spectral else "hops"
        exact = square_change(weights, fine, spreads, "exact")
        if (missed := 1 - square_change(cells, self.grid, spreads, motion) / exact) > _MOST_MISSED:
            reach = np.sqrt(max(spreads)) / max(self.grid.spacing)
            yield (
                f"output.observe.{row.partition('_')[2]}: {term.text!r} has a sharp edge, and "
                f"particles diffuse only {reach:.2g} cells between samples. So its mean square "
                f"change from sample to sample is about {missed:.0%} too small on this grid. If "
                "you use its fluctuations, take fewer output.samples, or a finer grid.shape whose "
                "cells end at the edge"
            )

    def measure(self, samples: Samples) -> Record:
        integrals = self._of_particles if samples.positions else self._of_fields
        rows = {row: np.array(integrals(row, samples)) for row in self.each}
        for row, values in rows.items():
            bad = ~np.isfinite(values) & np.isfinite(samples.density.reshape(len(values), -1)).all(
                1
            )
            if bad.any():
                raise Diverged(
                    f"{self._terms[row]} is not finite at t = {samples.times[bad.argmax()]:.6g}"
                )
        return rows | {"observed": np.stack(list(rows.values()), axis=1)}

    def _species(self, row: str) -> int | None:
        name = self.config.output.observe[row.removeprefix("observed_")].species
        return None if name is None else self.subject.equation.names.index(name)

    def _of_fields(self, row: str, samples: Samples) -> Array:
        weights = self._fixed_weights.get(row)
        if weights is None:
            states = zip(samples.times, np.maximum(samples.density, 0), strict=True)
            weights = np.array(
                [on_cells(self._terms[row], self.grid, t=t, rho=rho) for t, rho in states]
            )
        counted = samples.density if (s := self._species(row)) is None else samples.by_species[:, s]
        products = _weighted(weights, counted)
        return np.asarray(products.reshape(len(products), -1).sum(axis=1) * self.grid.cell_volume)

    def _of_particles(self, row: str, samples: Samples) -> Array:
        term, sums = self._terms[row], []
        s = self._species(row)
        counted = samples.positions if s is None else [x[s] for x in samples.positions_by_species]
        for t, x, rho in zip(samples.times, counted, samples.density, strict=True):
            own = {"rho": rho[self.grid.cells_of(x)]} if "rho" in term.variables else {}
            sums.append(term(**dict(zip(AXES, x.T, strict=False)), t=t, **own).sum())
        return np.asarray(np.array(sums) / (self.subject.N or 1))

    def datasets(self, measured: Measured) -> Iterator[Piece]:
        for row in self.each:
            series = measured.rows_of_each(row)
            for start in itertools.count(0, _ROWS):
                if not (some := list(itertools.islice(series, _ROWS))):
                    break
                block = np.full((len(some), max(map(len, some))), np.nan)
                for target, values in zip(block, some, strict=True):
                    target[: len(values)] = values
                yield Piece(row, ("realization", "time"), block, start)

    def summarise(self, measured: Measured) -> Summary:
        between, rate = Moments.unpack(measured.total(self.name)), slowest_rate(self, measured)
        density = np.abs(Moments.unpack(measured.total("density")).mean)
        defects = can_hold_defects(self, measured)
        summary: Summary = {}
        for index, (row, term) in enumerate(self._terms.items()):
            # A mean near 0 is no measure of its own changes, but ∫|f|·ρ dx is.
            weights = on_cells(term, self.grid, t=self.config.time.end, rho=density)
            s, parts = self._species(row), measured.total("species_density")
            counted = np.abs(Moments.unpack(parts).mean[s]) if parts and s is not None else density
            size = float(np.nansum(_weighted(np.abs(weights), counted)) * self.grid.cell_volume)
            history = self.in_window(measured, row)
            # What depends on time or on the density is not known to forget at the state's rate.
            known = rate * (row in self._fixed_weights)
            summary |= mean_with_error(
                row, self.subject, history, between[index], known, size, defects=defects
            )
            summary |= {f"{row}_size": size, **self.final_value(measured, row, history, index)}
        return summary

    def readings(self, summary: Mapping[str, Any]) -> Iterator[Reading]:
        for name in self.config.output.observe:
            if (row := f"observed_{name}") in summary:
                yield self.mean_reading(summary, row, name)._replace(size=summary[f"{row}_size"])
