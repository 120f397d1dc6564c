"""The particles' mean square displacement since the start, summed over the axes."""

import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dkrun.config import Config
from dkrun.errors import InputError
from dkrun.numerics.buffers import Record
from dkrun.observables.base import Measured, Observable, Reading, Samples, Subject, Summary


class Displacement(Observable):
    name = "msd"

    def __init__(self, subject: Subject) -> None:
        super().__init__(subject)
        if subject.framework == "particles":
            self.history, self.probe = ("msd",), operator.methodcaller("mean_square_displacement")

    @classmethod
    def columns(cls, config: Config) -> Sequence[str]:
        return ("msd",) if "msd" in config.output.measure else ()

    def applies(self) -> bool:
        return "msd" in self.config.output.measure

    def check(self) -> Iterator[str]:
        if self.history and not self.subject.equation.conserves_mass:
            raise InputError("output.measure: msd needs particles that neither come nor go")
        if self.history and "levy" in self.subject.equation.uses:
            raise InputError("output.measure: under model.levy the msd is infinite")
        if "particles" not in self.config.framework:
            yield "output.measure: only particles have an msd; a field can observe x**2"

    def measure(self, samples: Samples) -> Record:
        return {row: np.array(samples.probed[self.name]) for row in self.history}

    def summarise(self, measured: Measured) -> Summary:
        return {row: float(self.in_window(measured, row).mean()) for row in self.history}

    def readings(self, summary: Mapping[str, Any]) -> Iterator[Reading]:
        if "msd" in summary:
            yield Reading("msd", "msd", summary["msd"], remark=" over the window")
