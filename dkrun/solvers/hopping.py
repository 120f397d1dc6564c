"""What finite volumes and the lattice share: the rates at which mass hops between cells.

From a cell with diffusivity D to a neighbour where Φ is higher by Δ, the rate is

    D·B(Δ/D)/h²,    B(z) = z/(e^z − 1)    (Scharfetter-Gummel)

which obeys detailed balance, and stays bounded where D → 0.
"""

import abc
from typing import NamedTuple

import numpy as np

from dkrun.models.equation import Equation
from dkrun.models.grid import Array
from dkrun.solvers import clock, timescales
from dkrun.solvers.base import Settings, Solver
from dkrun.solvers.compiled import kernel
from dkrun.solvers.convolution import Convolution
from dkrun.solvers.crew import Crew
from dkrun.solvers.diffusivity import Diffusivity, largest, local_stiffening, on_cells
from dkrun.solvers.elementary import bernoulli
from dkrun.solvers.program import evaluate
from dkrun.solvers.stencil import BLOCK, close_walls, layout, neighbours

#: An explicit step resolves the interactions' fastest process to this fraction of its time.
_INTERACTION_STEP = 0.1
#: ρ_G is recomputed after this fraction of its time, if that is several steps.
_KERNEL_REFRESH = 0.03
_MOST_SUBSTEPS = 16


class Cells(NamedTuple):
    """The flat fields of a solver on cells, and what fixes its step."""

    clock: Array
    axes: Array
    inverse_h2: Array
    periodic: bool
    rho: Array
    rho_G: Array
    #: Φ; empty without drift.
    potential: Array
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
    D = diffusivity.values
    evaluate(diffusivity.program, diffusivity.fixed_parts, cells.rho, cells.rho_G, 1.0, D)
    if int(state[clock.STEP]) % 8 == 0:
        state[clock.STIFFNESS] = local_stiffening(diffusivity, cells.rho, cells.rho_G)
    state[clock.FAULT] = clock.diffusivity_fault(D)
    if cells.potential.size:
        leaving = _drift_rates(cells)
    else:
        leaving = 2 * largest(D) * cells.inverse_h2.sum()
    # No mode decays faster than twice the largest rate of leaving a cell (Gershgorin).
    half_rate = leaving * state[clock.STIFFNESS] * cells.kernel_stiffening
    if cells.pair_response:
        half_rate += cells.pair_response * largest(cells.rho) / 2
    automatic = min(cells.safety / half_rate, cells.longest_dt)
    clock.set_limit(state, cells.given_dt, automatic, 1 / half_rate)


@kernel
def _drift_rates(cells: Cells) -> float:
    """Fill in the rates, and return the largest rate of leaving a cell."""
    fastest = 0.0
    for start in range(0, cells.rho.size, BLOCK):
        n = min(BLOCK, cells.rho.size - start)
        rise, leaving = cells.scratch[0, 0][:n], cells.scratch[0, 1][:n]
        D, here = cells.diffusivity.values[start:], cells.potential[start:]
        leaving[:] = 0
        for way in range(len(cells.rates)):
            axis, sign, rates = cells.axes[way // 2], 1 - 2 * (way % 2), cells.rates[way][start:]
            neighbours(rise, cells.potential, start, axis, sign)
            for i in range(n):
                rise[i] -= here[i]
            if not cells.periodic:
                close_walls(rise, start, axis, sign)
            weight = cells.inverse_h2[way // 2]
            for i in range(n):
                floored = max(D[i], 1e-100)
                rates[i] = floored * bernoulli(rise[i] / floored)
                leaving[i] += weight * rates[i]
        fastest = max(largest(leaving), fastest)
    return fastest


class HoppingSolver(Solver):
    """An explicit solver whose subclasses move mass at the rates."""

    def __init__(self, equation: Equation, settings: Settings, safety: float) -> None:
        super().__init__(equation, settings)
        grid = self.grid
        self.crew = Crew(grid.size, settings.threads)
        self._convolution = Convolution(equation, settings.threads)
        self._kernel_rate = timescales.kernel_rate(equation)
        self._uniform_diffusivity = equation.uniform_response()[0]
        pair_response = timescales.fastest_response(equation.pair_potential)
        axes = zip(grid.wavevectors(), grid.spacing, strict=True)
        laplacian = np.asarray(sum((2 / h * np.sin(k * h / 2)) ** 2 for k, h in axes))
        diffusivity = on_cells(equation)
        rates = np.zeros((2 * grid.dimension, grid.size)) if equation.has_drift else None
        self.cells = Cells(
            self.clock,
            layout(grid),
            1 / np.square(grid.spacing),
            grid.periodic,
            self._convolution.rho,
            self._convolution.rho_G,
            self._convolution.potential,
            diffusivity,
            diffusivity.values.reshape(1, -1) if rates is None else rates,
            np.zeros((self.crew.parts, 4, BLOCK + 8)),
            settings.dt or 0.0,
            safety,
            timescales.time_for(_INTERACTION_STEP, self._kernel_rate + pair_response / grid.volume),
            timescales.kernel_stiffening(equation, laplacian),
            pair_response,
        )
        self._state["density"] = self.cells.rho
        self._rates_are_current = False

    def density(self) -> Array:
        return self.cells.rho.reshape(self.grid.shape).copy()

    def _measure(self) -> None:
        self._convolution.update()
        update_rates(self.cells)
        self._rates_are_current = True

    def _step(self, until: float, last: int) -> None:
        equation = self.equation
        if not (equation.linear and self._rates_are_current):
            self._measure()
        if equation.nonlocal_:
            last = self.steps + self._substeps()
        elif self.crew.parts > 1:
            last = self.steps + 1
        if self.crew.parts == 1:
            self._march(until, last, equation.local)
            return
        while self.time < until and self.steps < last and not self.clock[clock.FAULT]:
            dt = clock.next_step(self.clock, until)
            self._move_in_parts(dt)
            clock.tick(self.clock, until, dt)

    def _substeps(self) -> int:
        """Steps for which ρ_G may be held. The step follows the largest D; ρ_G, the typical one."""
        equation = self.equation
        if self.settings.dt or equation.local or equation.pair_potential or not self._kernel_rate:
            return 1
        typical = _weighted_mean(self.cells.diffusivity.values, self.cells.rho)
        rate = self._kernel_rate * max(typical / self._uniform_diffusivity, 1.0)
        steps = _KERNEL_REFRESH / (rate * self.dt)
        return int(min(steps, _MOST_SUBSTEPS)) if steps > 1 else 1

    @abc.abstractmethod
    def _march(self, until: float, last: int, local: bool) -> None:
        """The compiled time loop. The rates are current, and with `local` change at every step."""

    @abc.abstractmethod
    def _move_in_parts(self, dt: float) -> None:
        """One step of that loop, shared among the crew."""


@kernel
def _weighted_mean(values: Array, weights: Array) -> float:
    total = weight = 0.0
    for i in range(values.size):
        total += values[i] * weights[i]
        weight += weights[i]
    return total / weight
