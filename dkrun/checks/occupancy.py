"""Whether there are particles enough for Gaussian noise."""

from collections.abc import Iterator

from dkrun.models.equation import Equation

#: Below this many particles a cell, over 1% of the cells of a Gaussian field are negative.
_FEW_PER_CELL = 5


def check_occupancy(N: int, equation: Equation) -> Iterator[str]:
    per_cell = N / equation.grid.size
    if per_cell < _FEW_PER_CELL:
        yield (
            f"there are only {per_cell:.3g} particles per cell, so the Gaussian noise will make "
            "the density negative in places. Use scheme: lattice, a larger N or a coarser grid"
        )
