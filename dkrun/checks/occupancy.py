"""Whether there are particles enough for Gaussian noise."""

from collections.abc import Iterator

from dkrun.models.equation import Equation, filled

#: Below this many particles a cell, over 1% of the cells of a Gaussian field are negative.
FEW_PER_CELL = 5


def check_occupancy(N: int, equation: Equation) -> Iterator[str]:
    grid = equation.grid
    masses = filled(equation.masses, equation.walls, grid.volume)
    present = [
        (N * mass / grid.size / (equation.headings if each.speed else 1), each)
        for mass, each in zip(masses, equation.species, strict=True)
        if mass
    ]
    if not present:
        return
    per_cell, rarest = min(present, key=lambda pair: pair[0])
    whose, where = f" of {rarest.name}" * equation.is_mixture, " and heading" * bool(rarest.speed)
    what = f"particles{whose} per cell{where}"
    if per_cell < FEW_PER_CELL:
        yield (
            f"there are only {per_cell:.3g} {what}, so the Gaussian noise will make "
            "the density negative in places. Use scheme: lattice, a larger N or a coarser grid"
        )
