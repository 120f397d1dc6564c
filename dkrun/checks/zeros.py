"""Places at which D falls to 0 and particles pile up, as at the walls of Wright and Fisher's model.

If D rises as dᵖ with the distance d and p < 2, particles get there in a finite time. With the
drift v away from the place, their density goes as d to the power α·p + v·d/D − p. Where that
diverges, a step resolves only a part of them, which grows as slowly as ln(1/dt).
"""

import itertools
from collections.abc import Iterator

import numpy as np

from dkrun.models.equation import Equation
from dkrun.models.landmarks import landmarks
from dkrun.models.species import Sensed, Species
from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import AXES

#: Zeros are looked for on lines of this many points, through the box along each axis.
_POINTS = 2**14
#: D is compared at a zero and at these two distances from it, as shares of the box.
_NEAR, _FAR = 1e-3, 1e-2
#: The powers p that are warned of. A lower one is a jump, and with a higher one few get there.
_POWERS = (0.3, 1.6)


def check_zeros(equation: Equation, species: Species) -> Iterator[str]:
    grid, D = species.grid, species.diffusivity
    axes = [axis for axis in range(grid.dimension) if AXES[axis] in D.variables]
    if not axes:
        return
    marks = (landmarks(D.expression, grid).T - grid.corner) / grid.length
    for through, axis in itertools.product([np.full(grid.dimension, 0.5), *marks], axes):
        for zero in _minima(equation, species, through, axis):
            if any(_piles_up(equation, species, zero, axis, sign) for sign in (1, -1)):
                x = grid.corner + np.round(zero, 4) * grid.length
                yield (
                    f"{D} falls to about 0 at {', '.join(f'{AXES[a]} = {x[a]:g}' for a in axes)}. "
                    "Particles that get there gather in a layer that no step resolves, and too "
                    "many escape from it. Results can then be off by tens of percent, and hardly "
                    "improve with a shorter step. Keep D well above 0, or end the box there with "
                    "an absorbing wall"
                )
                return


def _at(equation: Equation, species: Species, points: Array) -> Sensed:
    """The variables at points that are given as shares of the box, with a row for each point."""
    grid = species.grid
    inside = np.where(grid.periodic, points % 1, np.clip(points, 0, 1))
    coordinates = dict(zip(AXES, (grid.corner + inside * grid.length).T, strict=False))
    return {**equation.uniform, **coordinates, "t": species.time}


def _minima(equation: Equation, species: Species, through: Array, axis: int) -> Array:
    """The deepest minima of D on a line through a point, but none on an open wall.

    The edge of a region with D = 0 is no minimum: particles that get into it stay, as they should.
    """
    line = np.tile(through, (_POINTS + 1, 1))
    line[:, axis] = np.linspace(0, 1, _POINTS + 1)
    D = species.diffusivity(**_at(equation, species, line))
    falls = np.diff(D, prepend=np.inf, append=np.inf)
    found = np.flatnonzero((falls[:-1] < 0) & (falls[1:] > 0))
    points = line[found[np.argsort(D[found], kind="stable")[:8]]]
    low, high = (wall.is_open for wall in equation.walls[axis])
    shares = points[:, axis]
    return np.asarray(points[~(low & (shares < _NEAR) | high & (shares > 1 - _NEAR))])


def _piles_up(equation: Equation, species: Species, zero: Array, axis: int, sign: int) -> bool:
    """Whether the density diverges beside a point, on the side `sign` along an axis."""
    grid, D = species.grid, species.diffusivity
    away = sign * np.eye(grid.dimension)[axis]
    at = _at(equation, species, zero + np.outer([0, _NEAR, _FAR], away))
    least, near, far = D(**at)
    if not (10 * abs(least) < near < far):
        return False
    power = np.log(far / near) / np.log(_FAR / _NEAR)
    v_times_d = 0.0
    if axis in species.drift:
        v_times_d += sign * species.drift[axis](**at)[1] * _NEAR * grid.length[axis]
    if U := species.external_potential:
        v_times_d -= np.diff(U(**at))[0]
    # The margin of a tenth leaves out the weakest divergences, which a step does resolve.
    diverges = species.convention * power + v_times_d / near < 0.9 * power
    return bool(diverges and _POWERS[0] < power < _POWERS[1]) and not _is_a_point(
        equation, species, zero
    )


def _is_a_point(equation: Equation, species: Species, zero: Array) -> bool:
    """Particles all but never meet a zero from which D rises in every direction of a plane."""
    grid, D = species.grid, species.diffusivity
    used = np.isin(AXES[: grid.dimension], list(D.variables))
    ways = used * np.random.default_rng(0).standard_normal((1024, grid.dimension))
    around = (
        zero
        + _FAR * min(grid.length) * ways / np.linalg.norm(ways, axis=1, keepdims=True) / grid.length
    )
    inside = np.all(grid.periodic | (around >= 0) & (around <= 1), axis=1)
    values = D(**_at(equation, species, around[inside]))
    return bool(used.sum() > 1 and values.min() > values.max() / 4)
