"""What finite volumes and the lattice share: the rates at which mass hops between cells.

From a cell with diffusivity D to a neighbour where Φ is higher by Δ, the rate is

    D·B(Δ/D)/h²,    B(z) = z/(e^z − 1)    (Scharfetter-Gummel)

which obeys detailed balance, and stays bounded where D → 0. Where D is a field that rises by δ to
the neighbour, the flux between the two is constant at the rate

    L·B((Δ + δ)/L)/h²,    L = δ/ln(1 + δ/D)

which is exact for any Φ and D that vary alike, however steeply.
"""

import abc
from typing import NamedTuple

import numpy as np

from dkrun.models.equation import Equation
from dkrun.numerics.buffers import BLOCK, ROW, Array, zeros
from dkrun.numerics.compiled import inline, inner, kernel
from dkrun.numerics.elementary import bernoulli, logarithmic_mean
from dkrun.numerics.grid import AXES
from dkrun.numerics.stencil import close_walls, layout, neighbours
from dkrun.numerics.threads import Threads
from dkrun.numerics.vectors import largest
from dkrun.solvers import clock, timescales
from dkrun.solvers.base import Settings, Solver
from dkrun.solvers.fields.convolution import Convolution
from dkrun.solvers.fields.diffusivity import (
    Diffusivity,
    local_stiffening,
    on_cells,
    update_diffusivity,
)

#: An explicit step resolves the interactions' fastest process to this fraction of its time.
_INTERACTION_STEP = 0.1


class Cells(NamedTuple):
    """The flat fields of a solver on cells, and what fixes its step."""

    clock: Array
    ways: Array
    inverse_h2: Array
    periodic: bool
    rho: Array
    #: Whether there is a potential Φ.
    has_drift: bool
    potential: Array
    #: Whether the rates allow for the change of D between cells.
    graded: bool
    diffusivity: Diffusivity
    #: h² times the rates forwards and backwards along each axis; without drift, the one row D.
    rates: Array
    #: Four temporaries of a block's length for each part.
    scratch: Array
    given_dt: float
    #: The automatic step as a fraction of the stable one, and its upper bound.
    safety: float
    longest_dt: float
    kernel_stiffening: float
    #: The fastest rate of the pair interaction, per unit of density.
    pair_response: float


@kernel
def update_rates(cells: Cells) -> None:
    """Set D, the rates and the step limits from the present fields."""
    state, diffusivity = cells.clock, cells.diffusivity
    update_diffusivity(diffusivity)
    if int(state[clock.STEP]) % 16 == 0:
        state[clock.STIFFNESS] = local_stiffening(diffusivity)
    top = clock.check_diffusivity(state, diffusivity.values)
    leaving = _drift_rates(cells) if cells.has_drift else 2 * top * cells.inverse_h2.sum()
    # No mode decays faster than twice the largest rate of leaving a cell (Gershgorin).
    half_rate = leaving * state[clock.STIFFNESS] * cells.kernel_stiffening
    if cells.pair_response:
        half_rate += cells.pair_response * largest(cells.rho) / 2
    automatic = min(cells.safety / half_rate, cells.longest_dt)
    clock.set_limit(state, cells.given_dt, automatic, 1 / half_rate)


@inline
def begin_step(cells: Cells, until: float, last: int, local: bool) -> float:
    """The next step of a compiled time loop, or 0 where the loop ends."""
    state = cells.clock
    if state[clock.TIME] >= until or state[clock.STEP] >= last or state[clock.FAULT]:
        return 0.0
    if local:
        update_rates(cells)
    return 0.0 if state[clock.FAULT] else clock.next_step(state, until)


@inner
def _drift_rates(cells: Cells) -> float:
    """Fill in the rates, and return the largest rate of leaving a cell."""
    fastest = 0.0
    for start in range(0, cells.rho.size, BLOCK):
        n = min(BLOCK, cells.rho.size - start)
        rise, leaving = cells.scratch[0, 0][:n], cells.scratch[0, 1][:n]
        between = cells.scratch[0, 2][:n]
        D, here = cells.diffusivity.values[start:], cells.potential[start:]
        leaving[:] = 0
        for way in range(len(cells.rates)):
            rates = cells.rates[way][start:]
            neighbours(rise, cells.potential, start, cells.ways[way])
            for i in range(n):
                rise[i] -= here[i]
            if cells.graded:
                neighbours(between, cells.diffusivity.values, start, cells.ways[way])
                for i in range(n):
                    between[i] -= D[i]
                if not cells.periodic:
                    close_walls(between, start, cells.ways[way])
            if not cells.periodic:
                close_walls(rise, start, cells.ways[way])
            if cells.graded:
                for i in range(n):
                    rise[i] += between[i]
                    between[i] = logarithmic_mean(max(D[i], 1e-100), max(D[i] + between[i], 1e-100))
            weight, face = cells.inverse_h2[way // 2], between if cells.graded else D
            for i in range(n):
                floored = max(face[i], 1e-100)
                rates[i] = floored * bernoulli(rise[i] / floored)
                leaving[i] += weight * rates[i]
        fastest = max(largest(leaving), fastest)
    return fastest


class HoppingSolver(Solver):
    """An explicit solver whose subclasses move mass at the rates."""

    def __init__(self, equation: Equation, settings: Settings) -> None:
        super().__init__(equation, settings)
        grid = self.grid
        self.threads = Threads(grid.size, settings.threads)
        self._convolution = Convolution(equation, settings.threads)
        pair_response = timescales.fastest_response(equation.sole.pair_potential)
        interaction_rate = timescales.kernel_rate(equation) + pair_response / grid.volume
        axes = zip(grid.wavevectors(), grid.spacing, strict=True)
        laplacian = np.asarray(sum((2 / h * np.sin(k * h / 2)) ** 2 for k, h in axes))
        diffusivity = on_cells(self.species, self._convolution.densities, self._convolution.rows)
        rates = zeros(2 * grid.dimension, grid.size) if equation.sole.has_drift else None
        varies = not self.species.diffusivity.variables.isdisjoint(AXES)
        self.cells = Cells(
            clock=self.clock,
            ways=layout(grid),
            inverse_h2=1 / np.square(grid.spacing),
            periodic=grid.periodic,
            rho=self._convolution.rho,
            has_drift=self.species.has_drift,
            potential=self._convolution.potential,
            graded=varies and not (self.species.local or settings.format_1),
            diffusivity=diffusivity,
            rates=diffusivity.values.reshape(1, -1) if rates is None else rates,
            scratch=zeros(self.threads.parts, 4, ROW),
            given_dt=settings.dt or 0.0,
            safety=self._safety(),
            longest_dt=timescales.time_for(_INTERACTION_STEP, interaction_rate),
            kernel_stiffening=timescales.kernel_stiffening(equation, laplacian),
            pair_response=pair_response,
        )
        self._state["density"] = self.cells.rho
        self._rates_are_set = False

    def density(self) -> Array:
        return self.cells.rho.reshape(self.grid.shape).copy()

    def added_diffusion(self) -> tuple[float, float]:
        """The grid adds D·(Pe/2·coth(Pe/2) − 1) and the step takes v²·dt/2, at a drift v.

        Each face counts with the share of its drift that diffusion does not balance, as a state
        without flux is exact.
        """
        cells, shape = self.cells, self.grid.shape
        if not cells.has_drift:
            return 0.0, 0.0
        rho, D, potential = (
            each.reshape(shape) for each in (cells.rho, cells.diffusivity.values, cells.potential)
        )
        rates, spread = cells.rates.reshape(-1, 2, *shape), float((D * np.abs(rho)).sum())
        added = []
        for axis, (forward, backward) in enumerate(rates):
            rise = np.roll(potential, -1, axis) - potential
            if not cells.periodic:
                np.moveaxis(rise, axis, 0)[-1] = 0
            flux = forward * rho - np.roll(backward * rho, -1, axis)
            face = np.maximum((D + np.roll(D, -1, axis)) / 2, 1e-100)
            z = np.where(np.abs(rise) > 1e-4 * face, rise / (2 * face), np.nan)
            excess = np.nan_to_num((1 / np.tanh(z) - 1 / z) / 2)
            by_step = (flux * rise).sum() * cells.inverse_h2[axis] * self.clock[clock.LAST] / 2
            added.append([-(flux * excess).sum(), -by_step])
        by_grid, by_step = np.max(added, axis=0) / max(spread, 1e-100)
        return float(by_grid), float(by_step)

    def _measure(self) -> None:
        self._convolution.update()
        self._call(update_rates, self.cells)
        self._rates_are_set = True

    def _step(self, until: float, last: int) -> None:
        equation = self.equation
        if self.threads.parts == 1 and self._rates_are_set and not equation.nonlocal_:
            self._march(until, last, equation.local)
            return
        if not (equation.linear and self._rates_are_set):
            self._measure()
        if self.threads.parts == 1:
            self._march(until, self.steps + 1, False)
        elif not self.clock[clock.FAULT]:
            dt = clock.next_step(self.clock, until)
            self._move_in_parts(dt)
            clock.tick(self.clock, until, dt)

    @abc.abstractmethod
    def _safety(self) -> float:
        """dt: auto as a fraction of the stability limit."""

    @abc.abstractmethod
    def _march(self, until: float, last: int, local: bool) -> None:
        """The compiled time loop. With `local` it updates the rates at every step."""

    @abc.abstractmethod
    def _move_in_parts(self, dt: float) -> None:
        """One step of that loop, shared among the threads."""
