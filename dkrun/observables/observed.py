"""The user's own observables ∫f·ρ dx, which for particles are Σf(xᵢ)/N."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dkrun.config import Config
from dkrun.errors import Diverged
from dkrun.formula.term import Term
from dkrun.models.building import build_observer
from dkrun.models.cell_values import averaged_on_cells, on_cells, require_finite
from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array, Record
from dkrun.numerics.grid import AXES
from dkrun.numerics.moments import Moments
from dkrun.observables.base import Measured, Observable, Piece, Reading, Samples, Subject, Summary
from dkrun.observables.defects import can_hold_defects
from dkrun.observables.densities import DensityReader, clipped_variables, typical_densities
from dkrun.observables.edges import has_sharp_edge, square_change
from dkrun.observables.errors import mean_with_error, slowest_rate

#: The share by which the grid may misstate the mean square change between two samples.
_MOST_MISSED = 0.05
#: The share of ∫|f·ρ| dx by which clipping negative densities may change an observable.
_MOST_CLIPPED = 0.01
#: Rows with a column for each observable: ∫|f·ρ| dx, and how much ∫f·ρ dx would change if its
#: clipped densities were mirrored at 0 instead. For an f that is linear in them, that is its bias.
_MAGNITUDE, _CLIPPING = "magnitude_of_observed", "clipping_of_observed"


def _weighted(weights: Array, density: Array) -> Array:
    """f·ρ in each cell. An empty cell counts 0 even where f is infinite there, as log(ρ) is."""
    return np.asarray(np.where(density == 0, 0, weights) * density)


@np.errstate(invalid="ignore")
def _sums(parts: Array | Sequence[Array]) -> Array:
    """The sum of each sample's parts. It is NaN where they are infinite with both signs."""
    if isinstance(parts, np.ndarray):
        return np.asarray(parts.reshape(len(parts), -1).sum(axis=1))
    return np.array([each.sum() for each in parts])


class Observed(Observable):
    name = averaged = "observed"
    needs_positions = keeps_last = True

    def __init__(self, subject: Subject) -> None:
        super().__init__(subject)
        self.each = tuple(f"observed_{name}" for name in sorted(self.config.output.observe))
        self.history = self.each
        if self.each and self._observer.densities_used:
            self.history += (_MAGNITUDE, _CLIPPING)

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

    @functools.cached_property
    def _observer(self) -> Equation:
        return build_observer(self.config, self.subject.equation)

    @functools.cached_property
    def _read(self) -> DensityReader:
        return DensityReader(self._observer)

    @functools.cached_property
    def _clipped(self) -> dict[str, list[str]]:
        densities = self._observer.densities_used
        return {row: clipped_variables(term, densities) for row, term in self._terms.items()}

    def size(self) -> int:
        samples = len(self.subject.timeline.samples)
        return super().size() + 2 * len(self.each) * samples * (_MAGNITUDE in self.history)

    def state_size(self) -> int:
        """A convolution needs a field, a spectrum and a kernel for each species and variable."""
        read = self._observer.densities_used.values()
        rows = sum(2 + 2 * len(each.kernels) for each in read if each.smoothed)
        return rows * self.grid.padded.size

    def check(self) -> Iterator[str]:
        others = {"t": self.config.time.start, **typical_densities(self._observer)}
        for row, term in self._terms.items():
            key = f"output.observe.{row.removeprefix('observed_')}"
            require_finite(key, term, self.grid, **others)
            if self.subject.framework != "particles" and term.variables.intersection(AXES):
                yield from self._check_width(key, term, others)
            if self.subject.framework == "dk":
                yield from self._check_edge(row)

    def _check_width(self, key: str, term: Term, others: dict[str, Any]) -> Iterator[str]:
        """A field takes f at the cell centres, between which a thin feature can lie."""
        means = averaged_on_cells(term, self.grid, **others)
        missed = (on_cells(term, self.grid, **others) - means).sum()
        if abs(missed) > _MOST_MISSED * np.abs(means).sum():
            yield (
                f"{key}: {term.text!r} has features that are thinner than a cell, and a field gets "
                "their integral wrong. Raise grid.shape"
            )

    def _check_edge(self, row: str) -> Iterator[str]:
        """Compare the changes of an ideal gas on this grid with those of its particles."""
        term, times, equation = self._terms[row], self.subject.average.times, self.subject.equation
        if len(times) < 2 or term.variables.isdisjoint(AXES):
            return
        fine, others = (
            self.grid.refined(2**18),
            {"t": times[0], **typical_densities(self._observer)},
        )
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
        read = [self._read(*each) for each in zip(samples.density, samples.by_species, strict=True)]
        parts = self._of_particles if samples.positions else self._of_fields
        unit = 1 / (self.subject.N or 1) if samples.positions else self.grid.cell_volume
        rows, magnitudes, clipping = {}, *np.zeros((2, len(read), len(self.each)))
        for column, row in enumerate(self.each):
            found = parts(row, samples, self._seen(row, read))
            sums = _sums(found)
            rows[row] = sums / (self.subject.N or 1) if samples.positions else sums * unit
            if _MAGNITUDE in self.history:
                magnitudes[:, column] = _sums([np.abs(each) for each in found]) * unit
            if any(values[name].min() < 0 for values in read for name in self._clipped[row]):
                mirrored = _sums(parts(row, samples, self._seen(row, read, mirrored=True)))
                clipping[:, column] = (mirrored - sums) * unit
        for row, values in rows.items():
            bad = ~np.isfinite(values) & np.isfinite(samples.density.reshape(len(values), -1)).all(
                1
            )
            if bad.any():
                time = samples.times[int(bad.argmax())]
                raise Diverged(f"{self._terms[row]} is not finite at t = {time:.6g}")
        together = np.stack(list(rows.values()), axis=1)
        return rows | {"observed": together, _MAGNITUDE: magnitudes, _CLIPPING: clipping}

    def _species(self, row: str) -> int | None:
        name = self.config.output.observe[row.removeprefix("observed_")].species
        return None if name is None else self.subject.equation.names.index(name)

    def _seen(self, row: str, read: Sequence[Record], *, mirrored: bool = False) -> list[Record]:
        """For each sample, the densities on the cells as this row's formula gets them."""

        def seen(name: str, values: Array) -> Array:
            if name not in self._clipped[row]:
                return values
            return np.asarray(np.abs(values) if mirrored else np.maximum(values, 0))

        used = self._terms[row].variables
        return [{name: seen(name, each[name]) for name in used & each.keys()} for each in read]

    def _of_fields(self, row: str, samples: Samples, seen: Sequence[Record]) -> Array:
        """f·ρ, with the axes (sample, x…)."""
        weights = self._fixed_weights.get(row)
        if weights is None:
            states = zip(samples.times, seen, strict=True)
            weights = np.array(
                [on_cells(self._terms[row], self.grid, t=t, **values) for t, values in states]
            )
        counted = samples.density if (s := self._species(row)) is None else samples.by_species[:, s]
        return _weighted(weights, counted)

    def _of_particles(self, row: str, samples: Samples, seen: Sequence[Record]) -> list[Array]:
        """For each sample, f at each particle that is counted."""
        s, found = self._species(row), []
        counted = samples.positions if s is None else [x[s] for x in samples.positions_by_species]
        for t, x, on_grid in zip(samples.times, counted, seen, strict=True):
            cells = self.grid.cells_of(x) if on_grid else ()
            own = {name: values[cells] for name, values in on_grid.items()}
            found.append(self._terms[row](**dict(zip(AXES, x.T, strict=False)), t=t, **own))
        return found

    def datasets(self, measured: Measured) -> Iterator[Piece]:
        return self.datasets_of_each(measured)

    def summarise(self, measured: Measured) -> Summary:
        between, rate = Moments.unpack(measured.total(self.name)), slowest_rate(self, measured)
        defects = can_hold_defects(self, measured)
        summary: Summary = {}
        for index, row in enumerate(self.each):
            size = self._size(measured, row)
            history = self.in_window(measured, row)
            # What depends on time or on the density is not known to forget at the state's rate.
            known = rate * (row in self._fixed_weights)
            summary |= mean_with_error(
                row, self.subject, history, between[index], known, size, defects=defects
            )
            summary |= {f"{row}_size": size, **self.final_value(measured, row, history, index)}
        return summary

    def _size(self, measured: Measured, row: str) -> float:
        """∫|f|·ρ dx. A mean near 0 is no measure of its own changes, but this is."""
        term = self._terms[row]
        if term.variables - {*AXES, "t", "rho"}:
            # The mean densities would hide all of a formula such as rho_A - rho_B.
            return float(self.in_window(measured, _MAGNITUDE)[:, self.each.index(row)].mean())
        density = np.abs(Moments.unpack(measured.total("density")).mean)
        weights = on_cells(term, self.grid, t=self.config.time.end, rho=density)
        s, parts = self._species(row), measured.total("species_density")
        counted = np.abs(Moments.unpack(parts).mean[s]) if parts and s is not None else density
        return float(np.nansum(_weighted(np.abs(weights), counted)) * self.grid.cell_volume)

    def warnings(self, measured: Measured) -> Iterator[str]:
        for row, share in zip(self.each, self._clipped_shares(measured), strict=True):
            if share > _MOST_CLIPPED:
                yield self._clipping_warning(row, share)

    def _clipped_shares(self, measured: Measured) -> Array:
        """For each observable, the larger of the shares in the whole run and in the window."""
        shares = np.zeros(len(self.each))
        for first in 0, self.subject.timeline.window:
            change, size = (self.series(measured, row, first) for row in (_CLIPPING, _MAGNITUDE))
            if change.size:
                change, size = np.abs(np.nansum(change, axis=0)), np.nansum(size, axis=0)
                shares = np.fmax(shares, change / np.maximum(np.maximum(size, change), 1e-300))
        return shares

    def _clipping_warning(self, row: str, share: float) -> str:
        names = self._clipped[row]
        remedies = []
        if any(self._observer.densities[name].smoothed for name in names):
            remedies.append("a smooth kernel")
        if self.subject.framework == "dk":
            remedies.append("scheme: lattice, a larger N")
        elif self.subject.framework == "deterministic":
            remedies.append("a finer grid.shape")
        exact = "a polynomial of the densities"
        if "rho" in names:
            exact += f" with {' + '.join(f'rho_{n}' for n in self._observer.names)} for rho"
        return (
            f"output.observe.{row.partition('_')[2]}: {self._terms[row].text!r} takes "
            f"{' and '.join(names)} as 0 where negative, which changes it by about {share:.0%}. "
            f"Use {', '.join(remedies)}, or {exact}, which is not clipped"
        )

    def readings(self, summary: Mapping[str, Any]) -> Iterator[Reading]:
        for name in self.config.output.observe:
            if (row := f"observed_{name}") in summary:
                yield self.mean_reading(summary, row, name)._replace(size=summary[f"{row}_size"])
