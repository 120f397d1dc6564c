"""What all the processes of one solver share."""

import abc
from collections.abc import Collection

import numpy as np

from dkrun.models.equation import Equation
from dkrun.numerics import streams
from dkrun.numerics.buffers import Array
from dkrun.numerics.compiled import Entries
from dkrun.solvers.discretisation.face_counts import FaceCounts
from dkrun.solvers.settings import Settings
from dkrun.solvers.stepping import clock
from dkrun.solvers.stepping.time_variation import Scan, TimeVariation


class Store(abc.ABC):
    """A subclass holds the cells, or the particles, that the processes act on."""

    #: What has crossed the faces between the cells, where that is counted.
    face_counts: FaceCounts

    def __init__(
        self,
        equation: Equation,
        settings: Settings,
        solver_clock: Array,
        second_order: Collection[str] = ("reactions",),
    ) -> None:
        """`second_order` holds the keys of the terms whose change in time a step allows for."""
        self.equation, self.grid = equation, equation.grid
        self.settings, self.clock = settings, solver_clock
        #: The density of one particle in a cell; 0 without noise.
        self.particle = 1 / (settings.N * self.grid.cell_volume) if settings.N else 0.0
        self.call = Entries().call
        self._variation = TimeVariation(equation, settings.counted, second_order)

    @property
    def time(self) -> float:
        return float(self.clock.item(clock.TIME))

    @property
    def step(self) -> int:
        return int(self.clock.item(clock.STEP))

    def generator(self, key: int, species: int, stream: int) -> np.random.Generator:
        """This step's NumPy generator for one of a species' streams."""
        return streams.generator(key, self.step, species * streams.PER_SPECIES + stream)

    def scan(self, until: float) -> Scan:
        """How the terms change between the last output time and the next, which is `until`."""
        read = self.clock.item
        return self._variation.between(read(clock.START), read(clock.LAST_OUTPUT), until)

    @abc.abstractmethod
    def sense(self) -> None:
        """Bring the sensed quantities up to date, before the processes read them."""
