"""D̂, by which fluctuations speed up spreading where D depends on the local density."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dkrun.config import Config
from dkrun.numerics.buffers import Array
from dkrun.observables.base import Measured, Observable, Reading, Summary
from dkrun.theory.exact import is_nonlinear_diffusion


def effective_diffusivity(mean: Array, variance: Array) -> float:
    """The least-squares slope through the origin of ⟨ρ²⟩ = mean² + variance against mean²."""
    return float(1 + np.sum(mean**2 * variance) / (np.sum(mean**4) or 1))


class EffectiveDiffusivity(Observable):
    name = "effective_diffusivity"

    @classmethod
    def columns(cls, config: Config) -> Sequence[str]:
        return (cls.name,)

    def applies(self) -> bool:
        subject = self.subject
        has_variance = subject.realizations > 1 or not subject.noisy
        return has_variance and is_nonlinear_diffusion(subject.equation)

    def summarise(self, measured: Measured) -> Summary:
        final = measured.ensemble_at(len(self.subject.timeline.snapshots) - 1)
        if final is None or final[1] is None:
            return {self.name: 1.0}
        return {self.name: effective_diffusivity(final[0], final[1])}

    def readings(self, summary: Mapping[str, Any]) -> Iterator[Reading]:
        if self.name in summary and self.subject.noisy:
            value = summary[self.name]
            yield Reading(self.name, "effective diffusivity", value, size=abs(value - 1))
