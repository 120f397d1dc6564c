"""What a kernel or a pair potential offers, however it was given."""

import abc
import math

from dkrun.formula.term import Term
from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import Grid


class Interaction(abc.ABC):
    term: Term
    dimension: int
    #: Whether it has a meaning without this box, so that an infinite system has a threshold.
    has_own_range: bool = True

    @property
    @abc.abstractmethod
    def radius(self) -> float:
        """The scale on which it varies."""

    @property
    def wavenumber(self) -> float:
        """About where the first negative lobe of the transform lies: the scale of a pattern."""
        return 2.6 * math.sqrt(self.dimension + 2) / self.radius

    @abc.abstractmethod
    def transform(self, k: Array | float) -> Array:
        """∫ f(|x|) e^(−ik·x) dx."""

    def on_modes(self, torus: Grid) -> Array:
        """The transform on the half spectrum of a grid that covers the padded box."""
        return self.transform(torus.wavenumbers())
