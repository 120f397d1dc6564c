"""F(k, τ) = ⟨Re ρ̂(k, t + τ)·ρ̂*(k, t)⟩ on shells, over pairs of samples in the window.

Only the last `output.lags` spectra are kept, so memory does not grow with the run's length.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np

from dkrun.numerics.buffers import Record
from dkrun.numerics.shells import shells_of
from dkrun.observables.base import Measured, Observable, Piece, Samples


class Correlation(Observable):
    name = "correlation"
    needs_positions = True

    def applies(self) -> bool:
        return "correlation" in self.config.output.measure

    def state_size(self) -> int:
        return self.config.output.lags * math.prod(self.grid.periodic_part.spectrum_shape)

    @functools.cached_property
    def _spacing(self) -> float:
        time = self.config.time
        return ((*time.extended_from, time.end)[0] - time.start) / (self.config.output.samples - 1)

    def measure(self, samples: Samples) -> Record:
        # An extended run can have an end that falls between the even times.
        turns = (np.array(samples.times) - self.config.time.start) / self._spacing
        return {
            "amplitudes": np.array(
                [each.values * np.sqrt(each.scale) for each in samples.amplitudes]
            ),
            "on_time": np.abs(turns - np.rint(turns)) < 1e-6,
        }

    def accumulate(self, state: Record, rows: Record) -> Record:
        """`earlier` holds the latest spectra, newest first, in single precision."""
        shells, lags = shells_of(self.grid), self.config.output.lags
        earlier = state.get("earlier", np.zeros((0, *rows["amplitudes"].shape[1:]), np.complex64))
        sums = state.get("sums", np.zeros((lags, len(shells.k)))).copy()
        pairs = state.get("pairs", np.zeros(lags)).copy()
        for now in rows["amplitudes"][rows["on_time"]]:
            for lag, then in enumerate([now, *earlier]):
                sums[lag] += shells.average(now.real * then.real + now.imag * then.imag)
                pairs[lag] += 1
            earlier = np.concatenate([now[None].astype(np.complex64), earlier[: lags - 2]])
        return {"earlier": earlier, "sums": sums, "pairs": pairs}

    def fold(self, total: Record, state: Record) -> Record:
        return {name: total.get(name, 0) + state[name] for name in ("sums", "pairs")}

    def datasets(self, measured: Measured) -> Iterator[Piece]:
        total = measured.total(self.name)
        if lags := np.count_nonzero(total.get("pairs", 0)):
            yield Piece("lag", ("lag",), self._spacing * np.arange(lags))
            yield Piece(
                "correlation", ("lag", "k"), total["sums"][:lags] / total["pairs"][:lags, None]
            )
