"""What finite volumes and the lattice share: explicit steps at the rates of rates.py."""

import abc
from typing import Any, ClassVar

import numpy as np

from dkrun.models.equation import Equation
from dkrun.numerics.buffers import ROW, Array, zeros
from dkrun.numerics.grid import AXES
from dkrun.numerics.stencil import layout
from dkrun.numerics.streams import PER_SPECIES
from dkrun.numerics.threads import Threads
from dkrun.solvers import clock, timescales
from dkrun.solvers.base import Settings, Solver
from dkrun.solvers.fields.densities import Densities
from dkrun.solvers.fields.rates import Cells, update_rates
from dkrun.solvers.fields.reacting import Reactor
from dkrun.solvers.fields.terrain import Survey, closed_ways

#: An explicit step resolves the interactions' fastest process to this fraction of its time.
_INTERACTION_STEP = 0.1


class HoppingSolver(Solver):
    """A subclass moves mass at the rates, with a tuple of arrays for each species in `_movers`."""

    #: The compiled time loop, for one species. With `local` it updates the rates at every step.
    _march: ClassVar[Any]
    _movers: list[Any]

    def __init__(self, equation: Equation, settings: Settings) -> None:
        super().__init__(equation, settings)
        numbers = range(len(equation.species))
        self.threads = Threads(self.grid.size, settings.threads)
        self._fields = Densities(equation, settings.threads)
        self._surveys = [Survey(equation, index, self._fields) for index in numbers]
        self.cells = [self._cells(index) for index in numbers]
        self._state["density"] = self._fields.species.reshape(-1)
        self._rates_are_set = False
        self._fixed_rates = equation.linear and not equation.changes_in_time
        #: Whether the compiled loop can take a step.
        self._compiled = self.threads.parts == 1 and equation.is_plain and not self._pace
        self._counts = zeros(len(numbers) * self.whole_particles, self.grid.size)
        self._reactor = None
        if equation.reactions:
            self._reactor = Reactor(
                equation, settings, self.clock, self._fields, self.threads, self._counts
            )

    def _cells(self, index: int) -> Cells:
        equation, grid, species = self.equation, self.grid, self.equation.species[index]
        terrain = self._surveys[index].terrain
        pair_response = max(map(timescales.fastest_response, species.pair_potentials))
        interaction_rate = timescales.kernel_rate(equation) + pair_response / grid.volume
        axes = zip(grid.wavevectors(), grid.spacing, strict=True)
        laplacian = np.asarray(sum((2 / h * np.sin(k * h / 2)) ** 2 for k, h in axes))
        varies = not species.diffusivity.variables.isdisjoint(AXES)
        return Cells(
            clock=self.clock,
            stream=index * PER_SPECIES,
            ways=layout(grid),
            closed=closed_ways(equation),
            inverse_h2=1 / np.square(grid.spacing),
            periodic=all(grid.periodic),
            rho=self._fields.species[index],
            total=self._fields.total,
            terrain=terrain,
            graded=varies and not (species.local or self.settings.format_1),
            rates=zeros(2 * grid.dimension, grid.size)
            if terrain.potential.size
            else terrain.diffusivity.values.reshape(1, -1),
            inflow=zeros(terrain.openings.cell.size),
            scratch=zeros(self.threads.parts, 4, ROW),
            given_dt=self.settings.dt or 0.0,
            safety=self._safety(),
            longest_dt=timescales.time_for(_INTERACTION_STEP, interaction_rate),
            review=16 if len(equation.species) == 1 else 1,
            kernel_stiffening=timescales.kernel_stiffening(equation, species, laplacian),
            pair_response=pair_response,
        )

    def density(self) -> Array:
        return np.asarray(self._fields.species.sum(axis=0).reshape(self.grid.shape))

    def densities(self) -> Array:
        return self._fields.species.reshape(-1, *self.grid.shape).copy()

    def added_diffusion(self) -> tuple[float, float]:
        added = [
            self._added_diffusion(cells) for cells in self.cells if cells.terrain.potential.size
        ]
        by_grid, by_step = np.max(added or [np.zeros(2)], axis=0)
        return float(by_grid), float(by_step)

    def _added_diffusion(self, cells: Cells) -> Array:
        """The grid adds D·(Pe/2·coth(Pe/2) − 1) and the step takes v²·dt/2, at a drift v.

        Each face counts with the share of its drift that diffusion does not balance, as a state
        without flux is exact.
        """
        shape, terrain = self.grid.shape, cells.terrain
        rho, D, potential = (
            each.reshape(shape)
            for each in (cells.rho, terrain.diffusivity.values, terrain.potential)
        )
        rates, spread = cells.rates.reshape(-1, 2, *shape), float((D * np.abs(rho)).sum())
        added = []
        for axis, (forward, backward) in enumerate(rates):
            rise = np.roll(potential, -1, axis) - potential
            if len(terrain.work):
                ahead, behind = terrain.work[2 * axis : 2 * axis + 2].reshape(2, *shape)
                rise += ahead - np.roll(behind, -1, axis)
            if not self.grid.periodic[axis]:
                np.moveaxis(rise, axis, 0)[-1] = 0
            flux = forward * rho - np.roll(backward * rho, -1, axis)
            face = np.maximum((D + np.roll(D, -1, axis)) / 2, 1e-100)
            z = np.where(np.abs(rise) > 1e-4 * face, rise / (2 * face), np.nan)
            excess = np.nan_to_num((1 / np.tanh(z) - 1 / z) / 2)
            by_step = (flux * rise).sum() * cells.inverse_h2[axis] * self.clock[clock.LAST] / 2
            added.append([-(flux * excess).sum(), -by_step])
        return np.asarray(np.max(added, axis=0) / max(spread, 1e-100))

    def _measure(self) -> None:
        state, limit, stable = self.clock, np.inf, np.inf
        self._fields.update()
        for survey, cells in zip(self._surveys, self.cells, strict=True):
            survey.update(self.time)
            self._call(update_rates, cells)
            limit, stable = min(state[clock.LIMIT], limit), min(state[clock.STABLE], stable)
        state[clock.LIMIT], state[clock.STABLE] = limit, stable
        if self._reactor:
            self._reactor.measure(self.time)
        self._rates_are_set = True

    def _step(self, until: float, last: int) -> None:
        equation, first = self.equation, (self.cells[0], self._movers[0], self.key)
        if self._compiled and self._rates_are_set and not equation.nonlocal_:
            self._call(self._march, *first, until, last, equation.local)
            return
        if not (self._fixed_rates and self._rates_are_set):
            self._measure()
        if self._compiled:
            self._call(self._march, *first, until, self.steps + 1, False)
        elif dt := self._next_step(until):
            if self._reactor:
                self._reactor.react(self.key, dt)
            for cells, mover in zip(self.cells, self._movers, strict=True):
                self._move(cells, mover, dt)
            clock.tick(self.clock, until, dt)

    @abc.abstractmethod
    def _safety(self) -> float:
        """dt: auto as a fraction of the stability limit."""

    @abc.abstractmethod
    def _move(self, cells: Cells, mover: Any, dt: float) -> None:
        """One step of the time loop for one species, shared among the threads."""
