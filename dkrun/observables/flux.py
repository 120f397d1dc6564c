"""The mean current field: what crossed each cell within the window, per area and time."""

import operator
from collections.abc import Iterator

import numpy as np

from dkrun.numerics.buffers import Record
from dkrun.numerics.grid import AXES
from dkrun.numerics.moments import Moments
from dkrun.observables.base import Measured, Observable, Piece, Samples
from dkrun.observables.currents import check_periods, check_window


class Flux(Observable):
    name = "flux"
    probe = staticmethod(operator.methodcaller("integrated_flux"))

    def applies(self) -> bool:
        return "flux" in self.config.output.measure

    def check(self) -> Iterator[str]:
        return check_window(self.subject, "output.measure: flux")

    def size(self) -> int:
        return self.grid.size * self.grid.dimension * (len(self.subject.equation.species) + 1)

    def state_size(self) -> int:
        return 4 * self.size()

    def measure(self, samples: Samples) -> Record:
        return {"flux": np.array(samples.probed[self.name]), "flux_time": np.array(samples.times)}

    def accumulate(self, state: Record, rows: Record) -> Record:
        """∫j dt and the time, at the window's first sample and at the latest one.

        An unfinished run shows the first realization's window so far.
        """
        first = state or {"first": rows["flux"][0].copy(), "first_time": rows["flux_time"][:1]}
        return first | {"last": rows["flux"][-1].copy(), "last_time": rows["flux_time"][-1:]}

    def fold(self, total: Record, state: Record) -> Record:
        moments = Moments.unpack(total)
        if span := (state["last_time"] - state["first_time"]).item():
            moments.add((state["last"] - state["first"]) / span)
        return moments.pack()

    def datasets(self, measured: Measured) -> Iterator[Piece]:
        moments = Moments.unpack(measured.total(self.name))
        axes = "axis", *AXES[: self.grid.dimension]
        if moments.count:
            yield Piece("mean_flux", axes, moments.mean.sum(axis=0))
        if moments.count and self.subject.equation.is_mixture:
            yield Piece("species_mean_flux", ("species", *axes), moments.mean)

    def warnings(self, measured: Measured) -> Iterator[str]:
        stopped = np.isfinite(measured.stop_times())
        if stopped.any() and not stopped.all():
            yield (
                f"mean_flux covers only the {(~stopped).sum()} of {stopped.size} realizations that "
                "time.stop_when did not end. They are no fair sample, so it is not the mean flux"
            )
        elif not stopped.any() and not self.config.output.currents:
            terms = [term for _, term in self.subject.equation.changing_terms]
            yield from check_periods(self.subject, terms, "mean_flux may differ")
