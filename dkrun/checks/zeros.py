"""Points at which D falls to 0 and particles pile up, as at the walls of Wright and Fisher's model.

If D rises as dᵖ with the distance d and p < 2, particles get there in a finite time. With the
drift v away from the point, their density goes as d to the power α·p + v·d/D − p. Where that
diverges, a step resolves only a part of them, which grows as slowly as ln(1/dt).
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from dkrun.models.equation import Equation
from dkrun.models.landmarks import landmarks
from dkrun.models.species import Species
from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import AXES

#: D is compared at these distances from a point, as shares of the box.
_DISTANCES = np.array([0, 1e-3, 1e-2])


def check_zeros(equation: Equation, species: Species) -> Iterator[str]:
    grid, D = species.grid, species.diffusivity
    if D.variables.isdisjoint(AXES):
        return
    points = landmarks(D.expression, grid).T
    for point, axis, sign in itertools.product(points, range(grid.dimension), (1, -1)):
        if _piles_up(equation, species, point, axis, sign):
            shown = np.round(point / grid.length, 4) * grid.length + 0.0
            named = (
                f"{x} = {at:g}" for x, at in zip(AXES, shown, strict=False) if x in D.variables
            )
            yield (
                f"{D} falls to about 0 at {', '.join(named)}. Particles that get there gather in a "
                "layer that no step resolves, and too many escape from it. Results can then be off "
                "by tens of percent, and hardly improve with a shorter step. Keep D well above 0, "
                "or end the box there with an absorbing wall"
            )
            return


def _piles_up(equation: Equation, species: Species, point: Array, axis: int, sign: int) -> bool:
    """Whether the density diverges beside a point, on the side `sign` along an axis."""
    grid = species.grid
    shares = (point[axis] - grid.corner[axis]) / grid.length[axis] + sign * _DISTANCES
    at_a_wall = min(shares[0], 1 - shares[0]) < _DISTANCES[1]
    if not grid.periodic[axis] and not 0 < shares[-1] < 1:
        return False
    if at_a_wall and equation.walls[axis][sign < 0].is_open:
        return False
    at = {**dict(zip(AXES, point, strict=False)), "t": species.time, **equation.uniform}
    at[AXES[axis]] = grid.corner[axis] + grid.length[axis] * (shares % 1)
    least, near, far = species.diffusivity(**at)
    if not (20 * abs(least) < near and 2 * near < far < 40 * near):  # That is 0.3 < p < 1.6.
        return False
    power, work = math.log10(far / near), 0.0
    if axis in species.drift:
        work += sign * grid.length[axis] * _DISTANCES[1] * species.drift[axis](**at)[1]
    if U := species.external_potential:
        work -= np.diff(U(**at))[0]
    return bool(species.convention * power + work / near < 0.9 * power)
