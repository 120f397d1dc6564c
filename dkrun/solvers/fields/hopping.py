"""What finite volumes and the lattice share: explicit steps at the rates of rates.py."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from dkrun.models.equation import Equation
from dkrun.numerics import streams
from dkrun.numerics.buffers import ROW, Array, zeros
from dkrun.numerics.grid import AXES
from dkrun.numerics.stencil import layout
from dkrun.numerics.threads import Threads
from dkrun.solvers import clock, timescales
from dkrun.solvers.base import Settings, Solver
from dkrun.solvers.fields.densities import Densities
from dkrun.solvers.fields.flights import Flights
from dkrun.solvers.fields.rates import Cells, update_rates
from dkrun.solvers.fields.reacting import Reactor
from dkrun.solvers.fields.swimming import SmoothSwimmers
from dkrun.solvers.fields.swimming_lattice import WholeSwimmers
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
        #: What the solver holds of each species: counts on the lattice, and else densities.
        self._amounts = self._counts if self.whole_particles else self._fields.species
        self._particle = 1 / (settings.N * self.grid.cell_volume) if settings.N else 0.0
        kind, everyone = WholeSwimmers if self.whole_particles else SmoothSwimmers, equation.species
        self._swimmers = {
            s: kind(equation, s, self.cells[s], self._fields, self._amounts[s], settings.N)
            for s in numbers
            if everyone[s].speed
        }
        self._state |= {f"headed_{s}": each.headed.amounts for s, each in self._swimmers.items()}
        self._flights = {s: Flights(everyone[s]) for s in numbers if everyone[s].flies}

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
            stream=index * streams.PER_SPECIES,
            ways=layout(grid),
            closed=closed_ways(equation),
            inverse_h2=1 / np.square(grid.spacing),
            periodic=all(grid.periodic),
            rho=self._fields.species[index],
            total=self._fields.total,
            terrain=terrain,
            uniform=species.constant_diffusivity,
            graded=varies and not (species.local or self.settings.format_1),
            rates=zeros(2 * grid.dimension, grid.size)
            if terrain.potential.size
            else terrain.diffusivity.values.reshape(1, -1),
            inflow=zeros(terrain.openings.cell.size),
            scratch=zeros(self.threads.parts, 4, ROW),
            given_dt=self.settings.dt or 0.0,
            # Held noise is exact only if nothing else damps the finest waves in between.
            safety=self._safety() / (2 if species.flies and not self.whole_particles else 1),
            longest_dt=timescales.time_for(_INTERACTION_STEP, interaction_rate),
            review=16 if len(equation.species) == 1 else 1,
            kernel_stiffening=timescales.kernel_stiffening(equation, species, laplacian),
            pair_response=pair_response,
        )

    def density(self) -> Array:
        return self._fields.density()

    def densities(self) -> Array:
        return self._fields.species.reshape(-1, *self.grid.shape).copy()

    def snapshot(self) -> dict[str, Array]:
        frame, unit = super().snapshot(), self._particle if self.whole_particles else 1.0
        if self._swimmers:
            moments = (
                np.einsum("am,mc->ac", each.directions, each.headed.amounts)
                for each in self._swimmers.values()
            )
            frame["polarisation"] = unit * np.sum(list(moments), axis=0).reshape(
                -1, *self.grid.shape
            )
        return frame

    def final(self) -> dict[str, Array]:
        return super().final() | {
            f"headed_{s}": self._state[f"headed_{s}"].copy() for s in self._swimmers
        }

    def _load_headings(self, initial: Mapping[str, Array], *, drawn: bool) -> None:
        """After the species' totals. With `drawn`, those are whole particles."""
        for s, swimmers in self._swimmers.items():
            amounts, given = swimmers.headed.amounts, initial.get(f"headed_{s}", np.zeros(0))
            if given.shape == amounts.shape and np.allclose(
                given.sum(axis=0), self._amounts[s], rtol=1e-9, atol=1e-12
            ):
                amounts[:] = given
            else:
                generator = self._generator(s, streams.NEW_HEADINGS) if drawn else None
                swimmers.share_out(generator, 1.0 if self.whole_particles else self._particle)

    def _generator(self, species: int, stream: int) -> np.random.Generator:
        return streams.generator(self.key, self.steps, self.cells[species].stream + stream)

    def added_diffusion(self) -> tuple[float, float]:
        added = [np.array([each.added_diffusion(), 0]) for each in self._swimmers.values()]
        for s, cells in enumerate(self.cells):
            if cells.terrain.potential.size and s not in self._swimmers:
                added.append(
                    self._added_diffusion(cells, timescales.flight_diffusivity(self.equation, s))
                )
        by_grid, by_step = np.max(added or [np.zeros(2)], axis=0)
        return float(by_grid), float(by_step)

    def _added_diffusion(self, cells: Cells, by_flights: float) -> Array:
        """The grid adds D·(Pe/2·coth(Pe/2) − 1) and the step takes v²·dt/2, at a drift v.

        Each face counts with the share of its drift that diffusion does not balance, as a state
        without flux is exact.
        """
        shape, terrain = self.grid.shape, cells.terrain
        rho, D, potential = (
            each.reshape(shape)
            for each in (cells.rho, terrain.diffusivity.values, terrain.potential)
        )
        rates, spread = (
            cells.rates.reshape(-1, 2, *shape),
            float(((D + by_flights) * np.abs(rho)).sum()),
        )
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
        if not self.settings.dt:
            limit = state[clock.SCALE] * min(
                (each.longest_dt for each in self._flights.values()), default=limit
            )
        for s, survey in enumerate(self._surveys):
            survey.update(self.time)
            if s in self._swimmers:
                self._swimmers[s].measure()
            else:
                self._call(update_rates, self.cells[s])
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
            for s in range(len(self.cells)):
                self._transport(s, dt)
            clock.tick(self.clock, until, dt)

    def _transport(self, s: int, dt: float) -> None:
        amounts = self._amounts[s : s + 1]
        if swimmers := self._swimmers.get(s):
            if self._reactor:
                lost, gained = self._reactor.vessels.turnover[:, s]
                swimmers.follow_reactions(
                    lost, gained, self._generator(s, streams.NEW_HEADINGS + 1)
                )
            swimmers.move(self.key, dt)
            amounts = swimmers.headed.amounts
        else:
            self._move(self.cells[s], self._movers[s], dt)
        if (flights := self._flights.get(s)) and self.whole_particles:
            flights.jump(amounts, dt, self._generator(s, streams.FLIGHTS))
        elif flights:
            flights.spread(amounts, dt, self._particle, self._generator(s, streams.FLIGHTS))
        if swimmers:
            swimmers.sum_up()
        if self.whole_particles and (swimmers or flights):
            np.multiply(self._counts[s], self._particle, out=self._fields.species[s])

    @abc.abstractmethod
    def _safety(self) -> float:
        """dt: auto as a fraction of the stability limit."""

    @abc.abstractmethod
    def _move(self, cells: Cells, mover: Any, dt: float) -> None:
        """One step of the time loop for one species, shared among the threads."""
