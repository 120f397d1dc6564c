"""A swimming species on cells: one density for each heading, and what moves them.

Swimmers drift and diffuse at the face rates of any other species. A wall mirrors a heading, so the
neighbour beyond it is the same cell with the mirrored heading.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dkrun.models.species import Species
from dkrun.numerics import streams
from dkrun.numerics.buffers import Array, Record
from dkrun.numerics.compiled import inline, kernel
from dkrun.numerics.grid import Grid
from dkrun.numerics.vectors import add_to, largest
from dkrun.solvers.discretisation.cell_store import CellStore
from dkrun.solvers.discretisation.face_rates import update_rises
from dkrun.solvers.processes.base import Process
from dkrun.solvers.processes.motion.cells import CellMotion, SpeciesCells
from dkrun.solvers.sensing.cell_formula import refresh
from dkrun.solvers.sensing.stiffness import nudges_for, stiffening
from dkrun.solvers.stepping import clock
from dkrun.solvers.stepping.bounds import Bounds
from dkrun.solvers.stepping.field_bounds import SwimmingRule


class HeadingFields(NamedTuple):
    """What a kernel needs to move a swimming species."""

    cells: SpeciesCells
    #: With the axes (heading, cell): counts on the lattice, and else densities.
    amounts: Array
    #: The density of one particle in a cell; 0 without noise.
    particle: float
    #: v in each cell.
    speed: Array
    #: With the axes (way, heading): the heading's component out through that face.
    outward: Array
    #: With the axes (way, cell): the neighbouring cell, which at a wall is the cell itself.
    beside: Array
    #: With the axes (way, heading, cell): where a hop leads, as a flat index into `amounts`.
    ahead: Array
    #: The rate of hopping to either neighbouring heading, and the rate of tumbling.
    spin: float
    tumble: float


@kernel
def swimming_diffusivity(speed: float, persistence: tuple[float, float]) -> float:
    """D_swim = v·ℓ/d, for runs of the length ℓ = |v|/γ but no longer than the box.

    `persistence` holds 1/(d·γ), and the box's side over d.
    """
    return abs(speed) * min(abs(speed) * persistence[0], persistence[1])


@inline
def count_hops(fields: HeadingFields, way: int, start: int, moved: Array) -> None:
    """Count what leaves a block of cells this way. At a wall it stays in its cell."""
    crossed, beside = fields.cells.crossed[way // 2], fields.beside[way][start:]
    if way % 2:
        for i in range(moved.size):
            if beside[i] != start + i:
                crossed[beside[i]] -= moved[i]
    else:  # `FaceCounts` ignores the faces in a reflecting wall.
        add_to(crossed[start:], 1.0, moved)


def _neighbours(grid: Grid, directions: Array) -> tuple[Array, Array]:
    """`beside` and `ahead`, for headings with these unit vectors."""
    numbers, headings = np.arange(grid.size).reshape(grid.shape), np.arange(directions.shape[1])
    beside, ahead = [], []
    for axis in range(grid.dimension):
        flipped = directions * np.where(np.arange(grid.dimension) == axis, -1, 1)[:, None]
        mirrored = np.argmax(flipped.T @ directions, axis=1)
        for step in 1, -1:
            line, mode = np.arange(grid.shape[axis]) + step, grid.periodic[axis]
            beside.append(numbers.take(line, axis, mode="wrap" if mode else "clip").ravel())
            heading = np.where(beside[-1] == numbers.ravel(), mirrored[:, None], headings[:, None])
            ahead.append(heading * grid.size + beside[-1])
    return np.array(beside, np.uint32), np.array(ahead, np.uint32)


class CellSwimming(CellMotion):
    """All the motion of a swimming species. A subclass is for densities, or for whole particles."""

    @classmethod
    def acts_on(cls, store: CellStore, species: Species) -> bool:
        return bool(species.speed)

    def __init__(self, store: CellStore, index: int) -> None:
        super().__init__(store, index)
        grid, species, count = store.grid, self.species, store.equation.headings
        angles = 2 * np.pi * (np.arange(count) + (0.5 if grid.dimension == 2 else 0)) / count
        #: With the axes (axis, heading).
        self._directions = np.array([np.cos(angles), np.sin(angles)][: grid.dimension])
        self._speed = store.sensor.formula(species.terms["speed"].expression)
        self._speed_nudges = nudges_for(
            store.equation, index, store.sensor.table, self._nudge_room, "speed"
        )
        spin = species.constant("rotational_diffusivity") / (2 - 2 * np.cos(2 * np.pi / count))
        tumble = species.constant("tumble_rate")
        self._rule = SwimmingRule(store.equation, species, self.inputs.rule, spin, tumble)
        beside, ahead = _neighbours(grid, self._directions)
        self.fields = HeadingFields(
            cells=self.cells,
            amounts=store.by_heading[index],
            particle=store.particle,
            speed=self._speed.values,
            outward=np.array([sign * row for row in self._directions for sign in (1, -1)]),
            beside=beside,
            ahead=ahead,
            spin=spin,
            tumble=tumble,
        )
        d = grid.dimension
        self.persistence = 1 / max(d * species.turning_rate, 1e-100), max(grid.length) / d
        #: The amounts' name in stored states, which every release shares.
        self._name = f"headed_{index}"
        self.state[self._name] = self.fields.amounts
        store.follow_reactions[index] = self._after_reactions

    def load(self, initial: Mapping[str, Array], key: int) -> None:
        """Keep the headings of the last point of a branch if they fit, or else start isotropic."""
        amounts, total = self.fields.amounts, self.store.amounts[self.index]
        given = initial.get(self._name, np.zeros(0))
        if given.shape == amounts.shape and np.allclose(given.sum(0), total, rtol=1e-9, atol=1e-12):
            amounts[:] = given
        else:
            self._share_out(initial, self.store.generator(key, self.index, streams.NEW_HEADINGS))

    def final(self) -> Record:
        return {self._name: self.fields.amounts.copy()}

    def snapshot(self) -> Record:
        store = self.store
        moment = np.einsum("am,mc->ac", self._directions, self.fields.amounts)
        unit = store.particle if store.whole_particles else 1.0
        return {"polarisation": unit * moment.reshape(-1, *store.grid.shape)}

    def _bounds(self) -> Bounds:
        store = self.store
        store.call(update_rises, self.faces)
        store.call(refresh, self._speed, store.time)
        speed = largest(self.fields.speed)
        if not np.isfinite(speed):
            store.clock[clock.FAULT] = clock.NOT_FINITE
        # Waves of density travel at √(v·∂(vρ)/∂ρ).
        steepness = store.call(stiffening, self._speed, self._speed_nudges, store.time)
        return self._bounds_at(speed, speed * steepness**0.5)

    def step(self, key: int, dt: float) -> None:
        self._move(key, dt)
        self.store.collect(self.index)

    def _after_reactions(self, key: int) -> None:
        store, s = self.store, self.index
        lost, gained = store.turnover[:, s]
        self._follow_reactions(lost, gained, store.generator(key, s, streams.NEW_HEADINGS + 1))
        store.collect(s)

    def _diffusivity(self) -> Array:
        weights = np.abs(self.cells.rho) + 1e-300
        speed = float(np.average(np.abs(self.fields.speed), weights=weights))
        return np.asarray(super()._diffusivity() + swimming_diffusivity(speed, self.persistence))

    def _drawn(self, counts: Array, generator: np.random.Generator) -> Array:
        """These numbers of particles in each cell with random headings, as (heading, cell)."""
        count = len(self.fields.amounts)
        return generator.multinomial(counts.astype(np.int64), np.full(count, 1 / count)).T

    def _share_out(self, initial: Mapping[str, Array], generator: np.random.Generator) -> None:
        """Fill the headings' amounts with an isotropic start."""
        raise NotImplementedError

    def _bounds_at(self, speed: float, waves: float) -> Bounds:
        """Set the face rates from the rises, and return the bounds for these `Velocities`."""
        raise NotImplementedError

    def _follow_reactions(self, lost: Array, gained: Array, generator: np.random.Generator) -> None:
        """Match the headings to the total. Those lost had any heading; those gained draw one."""
        raise NotImplementedError

    def _move(self, key: int, dt: float) -> None:
        raise NotImplementedError


class NewHeadings(Process[CellStore]):
    """After the reactions, which act on a swimmer's total alone, brings its headings in line."""

    @classmethod
    def acts_on(cls, store: CellStore, species: Species) -> bool:
        return bool(species.speed and store.equation.reactions)

    def step(self, key: int, dt: float) -> None:
        self.store.follow_reactions[self.index](key)
