"""s_ab(k) = ⟨ρ̂_a·ρ̂_b*⟩ on the whole grid of wavevectors, and the pair correlation g_ab.

For particles s comes from their exact positions, as on shells. g counts their pairs by cell: the
exact spectrum, cut off at the grid's modes, would give a g that rings and can be negative.
"""

import itertools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from dkrun.numerics.buffers import Array, Record
from dkrun.observables.base import Measured, Observable, Piece, Samples, Subject
from dkrun.observables.maps import map_axes, pair_correlation, whole_spectrum
from dkrun.observables.mixture import species_waves

if TYPE_CHECKING:
    from dkrun.solvers.base import Solver

_PAIR = ("species", "other_species")


class StructureMap(Observable):
    name = "structure_map"
    needs_positions = True

    def __init__(self, subject: Subject) -> None:
        super().__init__(subject)
        self.probe = _lacks_nyquist_noise

    def applies(self) -> bool:
        return "structure_map" in self.config.output.measure

    def size(self) -> int:
        equation = self.subject.equation
        maps = 1 + 3 * len(equation.species) ** 2 if equation.is_mixture else 2
        return maps * self.grid.periodic_part.size

    def state_size(self) -> int:
        spectra = 1 + 2 * len(self.subject.equation.species) ** 2
        return spectra * math.prod(self.grid.periodic_part.spectrum_shape)

    def measure(self, samples: Samples) -> Record:
        """`map_cells` holds each species' ρ̂ from its cells, and `map_exact` from its positions."""
        flat = samples.by_species.reshape(*samples.by_species.shape[:2], -1)
        rows = {
            "map_total": np.array(samples.powers),
            "map_quiet_nyquist": np.array(samples.probed[self.name], float),
            "map_mass": flat.sum(axis=2) * self.grid.cell_volume,
            "map_cells": np.array(list(species_waves(samples, exact=False))),
        }
        if samples.positions and self.subject.equation.is_mixture:
            rows["map_exact"] = np.array(list(species_waves(samples, exact=True)))
        return rows

    def accumulate(self, state: Record, rows: Record) -> Record:
        """Sums over the samples, which are added one by one so that no bit depends on a batch."""
        sums = {"count": np.asarray(state.get("count", 0) + len(rows["map_total"]))}
        for name, values in rows.items():
            sums[name] = state.get(name, np.zeros(()))
            for value in values:
                sums[name] = sums[name] + (_products(value) if np.iscomplexobj(value) else value)
        return sums

    def fold(self, total: Record, state: Record) -> Record:
        return {name: total.get(name, 0) + sums for name, sums in state.items()}

    def datasets(self, measured: Measured) -> Iterator[Piece]:
        if not (total := measured.total(self.name)):
            return
        torus, count = self.grid.periodic_part, total["count"]
        k, d = map_axes(self.grid, "k"), map_axes(self.grid, "d")
        for name, values in (k | d).items():
            yield Piece(name, (name,), values)
        yield Piece("structure_map", tuple(k), whole_spectrum(torus, total["map_total"] / count))
        g = self._pair_correlation(total)
        if not self.subject.equation.is_mixture:
            yield Piece("pair_correlation", tuple(d), g[0, 0])
            return
        yield Piece("pair_correlation", (*_PAIR, *d), g)
        # netCDF has no complex numbers, so the two parts lie along an axis.
        s = whole_spectrum(torus, _unpacked(total.get("map_exact", total["map_cells"]) / count))
        yield Piece("part", ("part",), np.array(["real", "imaginary"]))
        yield Piece("partial_structure_map", (*_PAIR, *k, "part"), np.stack([s.real, s.imag], -1))

    def warnings(self, measured: Measured) -> Iterator[str]:
        if not (total := measured.total(self.name)):
            return
        names, g = self.subject.equation.names, self._pair_correlation(total)
        unknown = np.isnan(g.reshape(len(names), len(names), -1)[..., 0])
        absent = unknown.diagonal()
        if absent.any():
            which = " or ".join(itertools.compress(names, absent))
            what = f"holds no {which}" if self.subject.equation.is_mixture else "is empty"
            yield f"pair_correlation has NaN, as the box {what} throughout the averaging window"
        for a, b in np.argwhere(np.triu(unknown) & np.outer(~absent, ~absent)):
            yield (
                f"pair_correlation is NaN for {names[a]} with {names[b]}, which are never in the "
                "box together within the averaging window"
            )

    def _pair_correlation(self, total: Record) -> Array:
        masses, count, N = total["map_mass"], total["count"], self.subject.N
        own = masses / (count * N) if N else np.zeros(len(masses))
        s, quiet = _unpacked(total["map_cells"] / count), N and total["map_quiet_nyquist"]
        g = pair_correlation(self.grid.periodic_part, s, own, nyquist=not quiet)
        # A noisy field with less than half a particle in all samples together is mere rounding.
        absent = masses <= (0.5 / N if N else 0)
        g[absent] = g[:, absent] = np.nan
        return g


def _lacks_nyquist_noise(solver: "Solver") -> bool:
    """The spectral scheme's Nyquist modes lack shot noise, which would show in g as a cross."""
    return solver.method(solver.equation, solver.settings) == "spectral"


def _products(waves: Array) -> Array:
    """ρ̂_a·ρ̂_b* for a ≤ b: its real part at [a, b], and for a < b its imaginary part at [b, a]."""
    packed, x, y = np.empty((len(waves), *waves.shape)), waves.real, waves.imag
    for a, b in itertools.combinations_with_replacement(range(len(waves)), 2):
        packed[a, b] = x[a] * x[b] + y[a] * y[b]
        if a < b:
            packed[b, a] = y[a] * x[b] - x[a] * y[b]
    return packed


def _unpacked(packed: Array) -> Array:
    """The Hermitian matrices that `_products` holds in real numbers."""
    matrices = packed.astype(complex)
    for a, b in itertools.combinations(range(len(packed)), 2):
        matrices[a, b] += 1j * packed[b, a]
        matrices[b, a] = matrices[a, b].conj()
    return matrices
