"""An active species on cells: one density for each heading, and what moves them.

A wall mirrors a heading. So the neighbour beyond it is the same cell with the mirrored heading.
"""

import abc
from typing import NamedTuple

import numpy as np

from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array, zeros
from dkrun.numerics.compiled import Entries, kernel
from dkrun.numerics.vectors import largest
from dkrun.solvers import clock, timescales
from dkrun.solvers.fields.cell_formula import CellFormula, refresh
from dkrun.solvers.fields.densities import Densities
from dkrun.solvers.fields.rates import Cells

#: A step carries a swimmer over this share of the range on which its speed senses the density.
_SENSING_STEP = 0.1


class Headed(NamedTuple):
    cells: Cells
    #: With the axes (heading, cell): counts on the lattice, and else densities.
    amounts: Array
    #: The density of one particle in a cell; 0 without noise.
    particle: float
    speed: CellFormula
    #: With the axes (way, heading): the heading's component out through that face.
    outward: Array
    #: For each way, the neighbouring cell, and for each heading the flat index there.
    beside: Array
    ahead: Array
    #: For each way, the velocity out through the face apart from the swimming.
    drift: Array
    #: The rate of hopping to either neighbouring heading, and that of tumbling.
    spin: float
    tumble: float


@kernel
def _sense(headed: Headed) -> tuple[float, float, float]:
    """Set D, the speed and the drift, and return the largest of each."""
    cells, terrain = headed.cells, headed.cells.terrain
    refresh(terrain.diffusivity, cells.clock[clock.TIME])
    refresh(headed.speed, cells.clock[clock.TIME])
    D, fastest = terrain.diffusivity.values, 0.0
    for way in range(len(headed.drift) * (terrain.potential.size > 0)):
        inverse_h = np.sqrt(cells.inverse_h2[way // 2])
        for here, there in enumerate(headed.beside[way]):
            rise = (
                terrain.potential[there]
                - terrain.potential[here]
                - (1 - terrain.ito) * (D[there] - D[here])
            )
            if len(terrain.work) and there != here:
                rise += terrain.work[way, here] - terrain.work[way ^ 1, there]
            headed.drift[way, here] = -rise * inverse_h
        fastest = max(fastest, largest(headed.drift[way]))
    return clock.check_diffusivity(cells.clock, D), largest(headed.speed.values), fastest


class Swimmers(abc.ABC):
    """`total` is the solver's row for the species, which is kept at the sum over the headings."""

    def __init__(
        self,
        equation: Equation,
        index: int,
        cells: Cells,
        fields: Densities,
        total: Array,
        N: int | None,
    ) -> None:
        grid, species, count = equation.grid, equation.species[index], equation.headings
        self._grid, self._total, self._call = grid, total, Entries().call
        self._turning_rate = species.turning_rate
        angles = 2 * np.pi * (np.arange(count) + 0.5 * (grid.dimension == 2)) / count
        #: With the axes (axis, heading).
        self.directions = np.array([np.cos(angles), np.sin(angles)][: grid.dimension])
        numbers = np.arange(grid.size).reshape(grid.shape)
        beside, ahead = [], []
        for axis, step in ((axis, step) for axis in range(grid.dimension) for step in (1, -1)):
            line = np.arange(grid.shape[axis]) + step
            beside.append(
                numbers.take(line, axis, mode="wrap" if grid.periodic[axis] else "clip").ravel()
            )
            flipped = self.directions * np.where(np.arange(grid.dimension) == axis, -1, 1)[:, None]
            mirrored = np.argmax(flipped.T @ self.directions, axis=1)
            heading = np.where(
                beside[-1] == numbers.ravel(), mirrored[:, None], np.arange(count)[:, None]
            )
            ahead.append(heading * grid.size + beside[-1])
        speed = species.terms["speed"]
        self._range = np.inf
        if not speed.variables.isdisjoint(equation.densities):
            self._range = (
                equation.kernel.radius
                if equation.kernel and not species.local
                else 2 * min(grid.spacing)
            )
        self.headed = Headed(
            cells=cells,
            amounts=zeros(count, grid.size),
            particle=1 / (N * grid.cell_volume) if N else 0.0,
            speed=fields.formula(speed.expression),
            outward=np.array([sign * row for row in self.directions for sign in (1, -1)]),
            beside=np.array(beside, np.uint32),
            ahead=np.array(ahead, np.uint32),
            drift=zeros(2 * grid.dimension, grid.size),
            spin=species.constant("rotational_diffusivity") / (2 - 2 * np.cos(2 * np.pi / count)),
            tumble=species.constant("tumble_rate"),
        )

    def measure(self) -> None:
        """Set the clock's limits."""
        cells = self.headed.cells
        D, speed, drift = self._call(_sense, self.headed)
        if not np.isfinite(speed + drift):
            cells.clock[clock.FAULT] = clock.NOT_FINITE
        pair_rate = cells.pair_response * largest(cells.total)
        automatic, stable = self._limits(D * cells.kernel_stiffening, speed, drift, pair_rate)
        sensing = timescales.time_for(_SENSING_STEP * self._range, speed)
        clock.set_limit(
            cells.clock, cells.given_dt, min(automatic, sensing, cells.longest_dt), stable
        )

    def sum_up(self) -> None:
        self.headed.amounts.sum(axis=0, out=self._total)

    def share_out(self, generator: np.random.Generator | None, unit: float) -> None:
        """An isotropic start. With a generator, whole particles of this size draw headings."""
        amounts = self.headed.amounts
        if generator is None:
            amounts[:] = self._total / len(amounts)
        else:
            counts = np.rint(self._total / unit).astype(np.int64)
            amounts[:] = (
                unit * generator.multinomial(counts, np.full(len(amounts), 1 / len(amounts))).T
            )

    def added_diffusion(self) -> float:
        """By what share the scheme overstates how fast the swimmers spread."""
        return 0.0

    @abc.abstractmethod
    def _limits(
        self, D: float, speed: float, drift: float, pair_rate: float
    ) -> tuple[float, float]:
        """The automatic and the stable step, from the largest values of these."""

    @abc.abstractmethod
    def move(self, key: int, dt: float) -> None: ...

    @abc.abstractmethod
    def follow_reactions(self, lost: Array, gained: Array, generator: np.random.Generator) -> None:
        """`total` has changed. Those lost had any heading, and those gained draw one."""
