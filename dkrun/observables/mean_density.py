"""The density's mean and variance over all samples of the window and all realizations."""

from collections.abc import Iterator

from dkrun.numerics.buffers import Record
from dkrun.numerics.grid import AXES
from dkrun.numerics.moments import Moments, Sums
from dkrun.observables.base import Measured, Observable, Piece, Samples


class MeanDensity(Observable):
    name = averaged = "density"

    def size(self) -> int:
        return 2 * self.grid.size

    def measure(self, samples: Samples) -> Record:
        return {"density": samples.density}

    def fold(self, total: Record, state: Record) -> Record:
        moments = Moments.unpack(total)
        moments.merge(Sums(state).moments())
        return moments.pack()

    def datasets(self, measured: Measured) -> Iterator[Piece]:
        moments, space = Moments.unpack(measured.total(self.name)), AXES[: self.grid.dimension]
        if moments.count:
            yield Piece("mean_density", space, moments.mean)
            yield Piece("density_variance", space, moments.variance)
