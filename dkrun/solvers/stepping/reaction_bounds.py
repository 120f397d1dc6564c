"""The bounds on dt that reactions set, for cells and for particles alike."""

import math
from typing import NamedTuple

import numpy as np

from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array
from dkrun.solvers.stepping.bounds import Bounds
from dkrun.solvers.stepping.timescales import time_for

#: How many reactions a step may bring a typical particle. Reactions and motion act in turn, and
#: that is off by about half this share.
EVENTS = 0.02
#: On the lattice, two particles in a cell part in a step with about this times the chance of a hop.
_PARTING = 0.2
#: By what share a step may change a rate formula. The error is of second order in it.
_CHANGE = 0.05
#: By what share a Chebyshev step may change a species' mass, whose errors compound. That mass
#: counts as at least about the second share of the whole.
_MASS_STEP, _MINOR = 0.02, 0.01


class ReactionRates(NamedTuple):
    """Each is the largest of any species."""

    #: The rate at which a typical particle reacts, apart from its `encounters`.
    typical: float
    #: The same for reactions with a partner that are taken event by event.
    encounters: float
    #: The rate at which a particle in the densest cell reacts, apart from its encounters.
    densest: float
    #: The rate of the events that one more particle would cause, by way of the rate formulas.
    response: float
    #: How fast those formulas have changed in the last steps, over their size.
    change: float


class ReactionRule:
    """Only cells need a step that is stable. Particles react event by event at any density."""

    def __init__(self, equation: Equation, *, on_cells: bool) -> None:
        self._on_cells = on_cells
        #: The largest rate of hopping to a neighbouring cell, where constant diffusion is all.
        self._hops = math.inf
        if all(each.only_diffuses for each in equation.species):
            D = max(each.constant("diffusivity") for each in equation.species)
            self._hops = sum(2 * D / h**2 for h in equation.grid.spacing)
        #: The rate at which diffusion damps a field's finest wave, if its order with the reactions
        #: matters. It does not where they all have one reactant and a constant rate.
        self._damping = 0.0
        if on_cells and any(
            r.rate.variables or len(r.reactants) > 1 for r in equation.reactions if r.reactants
        ):
            D = max(each.uniform_response[0] for each in equation.species)
            self._damping = sum(4 * D / h**2 for h in equation.grid.spacing)

    def bounds(self, rates: ReactionRates) -> Bounds:
        unstable = time_for(1, rates.densest)
        # A rate that switches, or falls to 0, changes by all of its size in the shortest step.
        change = min(rates.change, max(rates.typical, rates.encounters, rates.response) / _CHANGE)
        return Bounds(
            unstable_from=unstable,
            reactions=min(
                self._for_events(rates.typical),
                self._for_encounters(rates.encounters),
                time_for(_CHANGE, max(rates.response, change)),
                unstable / 2 if self._on_cells else math.inf,
            ),
        )

    def _for_events(self, rate: float) -> float:
        """The dt with rate·dt·(1 + damping·dt) = `EVENTS`.

        Near their stability limit, Euler's hops add their own error to that of acting in turn.
        """
        return time_for(2 * EVENTS, rate + math.sqrt(rate**2 + 4 * EVENTS * rate * self._damping))

    def _for_encounters(self, rate: float) -> float:
        """Acting in turn goes wrong only for the pairs that would both react and part in a step.

        Their share is min(1, rate·dt) times that of the particles that change their cell, which is
        √(hops·dt). On the lattice both of a pair must hop, so that factor is `_PARTING`·hops·dt.
        """
        power, hops = (1.0, _PARTING * self._hops) if self._on_cells else (0.5, self._hops)
        parting = time_for(EVENTS ** (1 / power), hops)
        both = time_for(EVENTS, rate * hops**power if rate else 0.0) ** (1 / (1 + power))
        return max(time_for(EVENTS, rate), parting, both)


def mass_bound(masses: Array, gains: Array, least_total: float) -> float:
    """For Chebyshev steps, from each species' mass and its rate of change."""
    masses = np.abs(masses)
    masses += _MINOR * max(masses.sum(), least_total)
    return time_for(_MASS_STEP, float(np.max(np.abs(gains) / masses)))
