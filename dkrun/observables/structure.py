"""The structure function s(k) = ⟨|ρ̂(k)|²⟩ on shells of modes, and its peak.

An ideal gas has s = 1/N.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dkrun.config import Config
from dkrun.numerics.buffers import Record
from dkrun.numerics.moments import Moments
from dkrun.numerics.shells import shells_of
from dkrun.observables.base import Measured, Observable, Piece, Samples, Summary
from dkrun.observables.steady import steady_peak


class Structure(Observable):
    name = averaged = "structure"
    history = ("structure",)
    needs_positions = True

    @classmethod
    def columns(cls, config: Config) -> Sequence[str]:
        return "structure_peak", "structure_peak_error", "peak_k", "drifting"

    def applies(self) -> bool:
        return self.grid.periodic

    def size(self) -> int:
        nyquist = math.hypot(*(0.5 / h for h in self.grid.spacing))
        return 2 * super().size() * min(self.grid.size, int(nyquist * max(self.grid.length)))

    def measure(self, samples: Samples) -> Record:
        return {"structure": np.array([shells_of(self.grid).average(p) for p in samples.powers])}

    def datasets(self, measured: Measured) -> Iterator[Piece]:
        yield Piece("k", ("k",), shells_of(self.grid).k)
        for start, means in measured.history("structure"):
            yield Piece("structure_history", ("time", "k"), means, start)
            yield Piece("structure_peak", ("time",), means.max(axis=1), start)
        if total := measured.total(self.name):
            yield Piece("structure_function", ("k",), Moments.unpack(total).mean)

    def summarise(self, measured: Measured) -> Summary:
        history, between = self.in_window(measured, "structure"), measured.total(self.name)
        k = shells_of(self.grid).k
        peak = steady_peak(k, history, Moments.unpack(between), self.subject.noisy)
        return {
            "structure_peak": peak.value,
            "structure_peak_error": peak.error,
            "peak_k": peak.k,
            "drifting": int(peak.drifting),
        }

    def phrases(self, summary: Mapping[str, Any]) -> Iterator[str]:
        error = summary.get("structure_peak_error")
        yield (
            f"peak s = {summary['structure_peak']:.4g}{'' if error is None else f' ± {error:.2g}'} "
            f"at k = {summary['peak_k']:.4g}{' (still drifting)' if summary['drifting'] else ''}"
        )
