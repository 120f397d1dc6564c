"""The reactions as tables for kernels, their rates on the cells, and how fast they happen."""

import math
from typing import NamedTuple

import numpy as np

from dkrun.config.reactions import MAX_PRODUCTS, MAX_REACTANTS
from dkrun.errors import Diverged
from dkrun.models.equation import Equation
from dkrun.models.reactions import Reaction
from dkrun.numerics.buffers import Array, zeros
from dkrun.numerics.compiled import Entries, float64_bits, float64_from_bits, inner, kernel, summed
from dkrun.numerics.grid import AXES
from dkrun.solvers.sensing.cell_formula import refresh
from dkrun.solvers.sensing.grid import GridSensor


class Network(NamedTuple):
    """A row for each reaction."""

    #: The number of reactants, and their species.
    order: Array
    reactants: Array
    #: For each reactant, how many earlier ones are of its species, and whether it is used up.
    earlier: Array
    consumed: Array
    #: The species of the new particles, and then −1.
    born: Array
    #: The net change of each species.
    change: Array
    #: The largest value of the rate constant, and whether that depends on a density.
    top: Array
    feeds_back: Array


def network_of(equation: Equation) -> Network:
    reactions, everyone = equation.reactions, range(len(equation.species))

    def table(rows: list[list[int]], width: int, fill: int = 0) -> Array:
        return np.array([row + [fill] * (width - len(row)) for row in rows], np.int64)

    return Network(
        np.array([len(r.reactants) for r in reactions]),
        table([list(r.reactants) for r in reactions], MAX_REACTANTS),
        table(
            [[r.reactants[:i].count(s) for i, s in enumerate(r.reactants)] for r in reactions],
            MAX_REACTANTS,
        ),
        table([list(map(int, r.consumed)) for r in reactions], MAX_REACTANTS),
        table([list(r.born) for r in reactions], MAX_PRODUCTS + 1, -1),
        np.array([[r.change(s) for s in everyone] for r in reactions], float),
        zeros(len(reactions)),
        np.array([not r.rate.variables.isdisjoint(equation.densities) for r in reactions]),
    )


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
def typical_densities(amounts: Array, scale: float, out: Array) -> None:
    """out[s] = (∫ρ²/∫ρ, max ρ) for ρ = scale·amounts[s]. The first is what a particle meets."""
    for s in range(len(out)):
        total, squares, top, row = 0.0, 0.0, 0, amounts[s]
        for i in range(row.size):
            here = max(float(row[i]), 0.0)
            total, squares = summed(total, here), summed(squares, here * here)
            top = max(top, float64_bits(here))
        out[s, 0], out[s, 1] = scale * squares / max(total, 1e-300), scale * float64_from_bits(top)


@inner
def _fastest_rate(net: Network, densities: Array, mean: float) -> float:
    """The largest rate at which a particle of any species reacts, among these densities.

    A source counts as its inflow over the density that is present, which is at least `mean`.
    """
    fastest, present = 0.0, max(densities.sum(), mean)
    for s in range(len(densities)):
        total = 0.0
        for r in range(len(net.order)):
            if net.order[r] == 0 and net.change[r, s]:
                total += net.top[r] * net.change[r, s] / present * (4 if net.feeds_back[r] else 1)
            for slot in range(net.order[r]):
                rate = net.top[r] * (net.reactants[r, slot] == s)
                for other in range(net.order[r]):
                    rate *= 1.0 if other == slot else densities[net.reactants[r, other]]
                total += rate
        fastest = max(fastest, total)
    return fastest


@kernel
def fastest_rates(net: Network, densities: Array, mean: float) -> tuple[float, float]:
    """`_fastest_rate` for both columns of what `typical_densities` gives."""
    return _fastest_rate(net, densities[:, 0], mean), _fastest_rate(net, densities[:, 1], mean)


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
    """Each reaction's rate in each cell."""

    def __init__(self, equation: Equation, sensor: GridSensor, net: Network) -> None:
        self._equation, self._sensor, self._net = equation, sensor, net
        self.values = zeros(len(equation.reactions), equation.grid.size)
        self._formulas = [
            sensor.formula(reaction.rate.expression)._replace(values=row)
            for reaction, row in zip(equation.reactions, self.values, strict=True)
        ]
        self._tolerances = [tolerance_of(equation, reaction) for reaction in equation.reactions]
        self._due, self._call = range(len(self.values)), Entries().call
        self._changing = [
            r for r, each in enumerate(equation.reactions) if each.rate.variables - set(AXES)
        ]
        self._tops = zeros(len(self.values))

    def update(self, time: float) -> None:
        for r in self._due:
            self._call(refresh, self._formulas[r], time)
            self._tops[r], wrong = self._call(clip_rates, self.values[r], self._tolerances[r])
            if wrong:
                self._check(r, time)
        self._due, self._net.top[:] = self._changing, self._tops  # type: ignore[assignment]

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
