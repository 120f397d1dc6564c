"""Whether the grid can do swimmers whose diffusivity D is small, under a force."""

from collections.abc import Iterator

import numpy as np

from dkrun.formula.term import values_of
from dkrun.models.species import Species
from dkrun.solvers.discretisation.forces import velocity

#: A drift below this share of the speed, or a step in U below this share of D, does not matter.
_NEGLIGIBLE = 0.05


def check_swimmers(species: Species, *, centred: bool, noisy: bool) -> Iterator[str]:
    """`centred` is for the Gaussian and the deterministic field, as against the lattice."""
    grid, D = species.grid, species.uniform_response[0]
    v = float(np.abs(species.on_grid(species.speed)).max())
    U, at = species.on_grid(species.external_potential), grid.coordinates() | {"t": species.time}
    steps = rings = False
    for axis, h in enumerate(grid.spacing):
        if not v * h > D:
            continue
        line = np.moveaxis(U, axis, 0)
        rises = np.diff(line, axis=0, append=line[:1] if grid.periodic[axis] else line[-1:])
        smooth = np.median([np.roll(rises, shift, 0) for shift in (-1, 0, 1)], axis=0)
        # Where U merely bends, as at the rim of a trap, a rise is near its smooth part.
        step = np.where(2 * np.abs(rises - smooth) > np.abs(smooth), np.abs(rises - smooth), 0)
        step = step if grid.periodic[axis] else step[:-1]
        # A step far above the work v·h is a barrier, which the face rates get right.
        steps |= bool(np.any((_NEGLIGIBLE * max(D, v * h) < step) & (step < 5 * v * h)))
        b = np.abs(values_of(velocity(species, axis), at))
        if not noisy:  # The mean rings only where the drift runs into a wall.
            b = 0 * b if grid.periodic[axis] else b.take([0, -1], axis)
        rings |= centred and bool(np.any((b > _NEGLIGIBLE * v) & (b * h > 2 * D) & (b < v)))
    if steps:
        yield (
            f"at a step in {species.external_potential}, swimmers form a layer of depth D/v, which "
            "is thinner than a cell. Raise grid.shape until it is not, or smooth the step"
        )
    if rings:
        yield (
            f"swimmers with {species.diffusivity} hardly diffuse against their drift, so the field "
            "may ring from cell to cell and have too much variance. Compare with particles or "
            "scheme: lattice"
        )
