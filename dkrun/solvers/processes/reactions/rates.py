"""The values of the reactions' rate constants."""

import math

import numpy as np

from dkrun.errors import Diverged
from dkrun.models.equation import Equation
from dkrun.models.reactions import Reaction
from dkrun.numerics.buffers import Array, zeros
from dkrun.numerics.compiled import Entries, kernel, summed
from dkrun.numerics.grid import AXES
from dkrun.solvers.processes.reactions.network import Network
from dkrun.solvers.sensing.cell_formula import cell_formula, refresh
from dkrun.solvers.sensing.cell_means import MeanOverCells
from dkrun.solvers.sensing.grid import GridSensor
from dkrun.solvers.sensing.table import SensedTable

#: The number of points in the box at which `MixedRates` looks.
_POINTS = 16


@kernel
def clip_rates(rates: Array, tolerance: float) -> tuple[float, int]:
    """Set rates below 0 to 0. Returns the largest, and how many were wrong beyond rounding."""
    top, wrong = 0.0, 0
    for i in range(rates.size):
        wrong += not -tolerance <= rates[i] < np.inf
        top = max(top, rates[i])
    if not wrong:
        for i in range(rates.size):
            rates[i] = max(rates[i], 0.0)
    return top, wrong


@kernel
def largest_rate(rates: Array) -> float:
    """The largest finite one, or 0."""
    top = 0.0
    for i in range(rates.size):
        top = rates[i] if top < rates[i] < np.inf else top
    return top


@kernel
def extrapolate(first: Array, rates: Array, weights: Array) -> float:
    """k = (2k − k₀)⁺. Returns ⟨|k − k₀|⟩/⟨max(k, k₀)⟩ from before that, with any weights."""
    change, size = 0.0, 0.0
    for i in range(rates.size):
        weight = max(weights[i], 0.0) if weights.size else 1.0
        change = summed(change, weight * abs(rates[i] - first[i]))
        size = summed(size, weight * max(rates[i], first[i]))
        rates[i] = max(2 * rates[i] - first[i], 0.0)
    return change / max(size, 1e-300)


def tolerance_of(equation: Equation, reaction: Reaction) -> float:
    """How far below 0 rounding may take a rate."""
    first, empty = equation.species[0], dict.fromkeys(equation.uniform, 0.0)
    sizes = np.abs([first.on_grid(reaction.rate, state) for state in (equation.uniform, empty)])
    return 1e-9 * float(sizes[np.isfinite(sizes)].max(initial=0))


def refuse_rate(reaction: Reaction, value: float, place: Array, time: float) -> Diverged:
    where = ", ".join(f"{name} = {x:.4g}" for name, x in zip(AXES, place, strict=False))
    fault = "negative" if value < 0 else "singular or undefined"
    return Diverged(
        f"{reaction.rate} became {fault} ({value:.3g}) at {where}, t = {time:.6g}. Keep it "
        "positive, as in max(..., 0), or write its negative part as a reaction that runs the other "
        "way"
    )


class CellRates:
    """Each reaction's rate in each cell, as its mean over the cell."""

    def __init__(self, equation: Equation, sensor: GridSensor, net: Network) -> None:
        self._equation, self._sensor, self._net = equation, sensor, net
        self.values = zeros(len(equation.reactions), equation.grid.size)
        self.formulas = [
            MeanOverCells(reaction.rate.expression, equation.grid, sensor, row)
            for reaction, row in zip(equation.reactions, self.values, strict=True)
        ]
        self._tolerances = [tolerance_of(equation, reaction) for reaction in equation.reactions]
        self._due, self._call = list(range(len(self.values))), Entries().call
        self._changing = [
            r for r, each in enumerate(equation.reactions) if each.rate.variables - set(AXES)
        ]
        self._tops = zeros(len(self.values))

    def update(self, time: float) -> None:
        for r in self._due:
            self.formulas[r].refresh(time)
            self._tops[r], wrong = self._call(clip_rates, self.values[r], self._tolerances[r])
            if wrong:
                self._check(r, time)
        self._due, self._net.top[:] = self._changing, self._tops

    def _check(self, r: int, time: float) -> None:
        """Refuse a negative or undefined rate, but set it to 0 in cells that lack a reactant."""
        reaction, rates, grid = self._equation.reactions[r], self.values[r], self._equation.grid
        wrong = ~((rates >= -self._tolerances[r]) & (rates < math.inf))
        felt = wrong & np.all(self._sensor.species[list(reaction.reactants)] > 0, axis=0)
        if felt.any():
            cell = np.unravel_index(felt.argmax(), grid.shape)
            place = np.array([x[i] for x, i in zip(grid.centres(), cell, strict=True)])
            raise refuse_rate(reaction, rates[felt.argmax()], place, time)
        rates[wrong] = 0
        self._tops[r], _ = clip_rates(rates, math.inf)


class MixedRates:
    """What the rates that depend on densities would be if the species were well mixed.

    Species that are still apart have no rates to measure, and yet they may meet within a step.
    """

    def __init__(self, equation: Equation) -> None:
        table, count = SensedTable(equation), len(equation.species)
        self._reactions, self._call = equation.reactions, Entries().call
        #: The points are repeated for the state as it is, and for each species nudged up and down.
        points = {
            x: np.tile(at, 1 + 2 * count) for x, at in equation.grid.scattered(_POINTS).items()
        }
        self._nudged = np.hstack([zeros(count, 1), np.eye(count), -np.eye(count)]).repeat(
            _POINTS, axis=1
        )
        self._sensed, self._sums = zeros(len(table), points["x"].size), zeros(len(table), count)
        for row, quantity in enumerate(table.quantities):
            self._sums[row, list(quantity.sources)] = 1
        self._formulas = {
            r: cell_formula(each.rate.expression, points, self._sensed, table)
            for r, each in enumerate(equation.reactions)
            if not each.rate.variables.isdisjoint(equation.densities)
        }

    def at(self, densities: Array, time: float) -> tuple[Array, float]:
        """Each reaction's rate at these mean densities, and `ReactionRates.response`."""
        # A formula such as √ρ is infinitely steep at 0, so a rare species gets a larger nudge.
        nudges = 0.1 * np.maximum(densities, 0.01 * densities.sum() + 1e-300)
        states = densities[:, None] + nudges[:, None] * self._nudged
        np.sum(self._sums[:, :, None] * states, axis=1, out=self._sensed)
        rates, events = np.zeros(len(self._reactions)), np.zeros(2 * len(densities))
        for r, formula in self._formulas.items():
            self._call(refresh, formula, time)
            means = formula.values.reshape(-1, _POINTS).sum(axis=1) / _POINTS
            reactants = math.prod(densities[s] for s in self._reactions[r].reactants)
            if reactants and math.isfinite(means.sum()):
                rates[r] = means[0]
                events += np.abs(means[1:] - means[0]) * reactants
        return rates, float((events.reshape(2, -1) * (densities > 0) / nudges).max())
