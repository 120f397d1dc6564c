"""The reactions as tables for kernels, and how fast they happen in the present state."""

from typing import NamedTuple

import numpy as np

from dkrun.config.reactions import MAX_PRODUCTS, MAX_REACTANTS
from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array
from dkrun.numerics.compiled import float64_bits, float64_from_bits, inline, kernel, summed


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
    #: Of the rate constant: its largest value, its mean over the first reactant (for a source, over
    #: the box), and its mean over the events.
    top: Array
    mean: Array
    typical: Array


def network_of(equation: Equation) -> Network:
    reactions, everyone = equation.reactions, range(len(equation.species))

    def table(rows: list[list[int]], width: int, fill: int = 0) -> Array:
        return np.array([row + [fill] * (width - len(row)) for row in rows], np.int64)

    constants = np.array([0.0 if r.rate.variables else r.rate() for r in reactions])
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
        constants.copy(),
        constants.copy(),
        constants.copy(),
    )


@kernel
def weigh_rates(rates: Array, weights: Array) -> tuple[float, float]:
    """⟨k⟩ and ⟨k²⟩/⟨k⟩ with these weights, which are all alike if there are none."""
    total, first, second = 0.0, 0.0, 0.0
    for i in range(rates.size):
        weight = max(weights[i], 0.0) if weights.size else 1.0
        total, first = summed(total, weight), summed(first, weight * rates[i])
        second = summed(second, weight * rates[i] ** 2)
    return first / max(total, 1e-300), second / max(first, 1e-300)


@kernel
def typical_densities(amounts: Array, scale: float, out: Array) -> None:
    """out[s] = (∫ρ²/∫ρ, max ρ, mean ρ) for ρ = scale·amounts[s]. A particle meets the first."""
    for s in range(len(out)):
        total, squares, top, row = 0.0, 0.0, 0, amounts[s]
        for i in range(row.size):
            here = max(float(row[i]), 0.0)
            total, squares = summed(total, here), summed(squares, here * here)
            top = max(top, float64_bits(here))
        out[s, 0], out[s, 1] = scale * squares / max(total, 1e-300), scale * float64_from_bits(top)
        out[s, 2] = scale * total / row.size


@inline
def _partners(net: Network, r: int, slot: int, densities: Array) -> float:
    """The product of the densities of a reaction's other reactants."""
    product = 1.0
    for other in range(net.order[r]):
        product *= 1.0 if other == slot else densities[net.reactants[r, other]]
    return product


@kernel
def fastest_rates(net: Network, densities: Array, exact_up_to: float) -> tuple[float, float, float]:
    """The first fields of `reaction_bounds.ReactionRates`, from what `typical_densities` gives.

    Partners whose density is nowhere above `exact_up_to` react event by event.
    """
    typical, encounters, densest = 0.0, 0.0, 0.0
    for s in range(len(densities)):
        usual, meeting, crowded = 0.0, 0.0, 0.0
        for r in range(len(net.order)):
            exact = net.order[r] > 1
            for slot in range(net.order[r]):
                exact &= densities[net.reactants[r, slot], 1] <= exact_up_to
            for slot in range(net.order[r]):
                if net.reactants[r, slot] == s:
                    rate = net.typical[r] * _partners(net, r, slot, densities[:, 0])
                    if exact:
                        meeting += rate
                    else:
                        usual += rate
                        crowded += net.top[r] * _partners(net, r, slot, densities[:, 1])
        typical, encounters = max(typical, usual), max(encounters, meeting)
        densest = max(densest, crowded)
    return typical, encounters, densest


@kernel
def production(net: Network, densities: Array, out: Array) -> float:
    """How fast the reactions raise each of `typical_densities`, were nothing used up.

    Returns the largest such rate over its own density, for the mean densities.
    """
    out[:], fastest = 0, 0.0
    for r in range(len(net.order)):
        usual, crowded = (
            _partners(net, r, -1, densities[:, 0]),
            _partners(net, r, -1, densities[:, 1]),
        )
        first = densities[net.reactants[r, 0], 2] if net.order[r] else 1.0
        mean = first * _partners(net, r, 0, densities[:, 0])
        for s in range(len(out)):
            made = max(net.change[r, s], 0.0)
            out[s, 0] += made * net.typical[r] * usual
            out[s, 1] += made * net.top[r] * crowded
            out[s, 2] += made * net.mean[r] * mean
    for s in range(len(out)):
        fastest = max(fastest, out[s, 2] / (densities[s, 2] + 1e-300))
    return fastest
