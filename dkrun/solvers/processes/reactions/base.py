"""What the reactions of cells and of particles share: their bounds, and rates that change.

Where a rate depends on time or on densities, a step has two halves. The first has the rates k₀ of
the densities at its start and of the time at its middle. The second has (2k½ − k₀)⁺, where k½ are
the rates after the first. That is of second order in dt. The difference k½ − k₀ also tells how
long the next step may be.
"""

import math
from collections.abc import Iterator

import numpy as np

from dkrun.models.species import Species
from dkrun.numerics import streams
from dkrun.numerics.buffers import Array, zeros
from dkrun.numerics.grid import AXES
from dkrun.solvers.discretisation.cell_store import CellStore
from dkrun.solvers.discretisation.store import Store
from dkrun.solvers.processes.base import AnyStore, SharedProcess
from dkrun.solvers.processes.reactions.network import (
    fastest_rates,
    network_of,
    production,
    typical_densities,
)
from dkrun.solvers.processes.reactions.rates import MixedRates
from dkrun.solvers.stepping.bounds import GROWTH, Bounds
from dkrun.solvers.stepping.reaction_bounds import ReactionRates, ReactionRule


class Reactions(SharedProcess[AnyStore]):
    """A subclass keeps the rate constants up to date, and lets its cells or particles react."""

    @classmethod
    def acts_on(cls, store: Store, species: Species) -> bool:
        return bool(store.equation.reactions)

    def __init__(self, store: AnyStore, index: int) -> None:
        super().__init__(store, index)
        equation = store.equation
        self._net = network_of(equation)
        self._rule = ReactionRule(equation, on_cells=isinstance(store, CellStore))
        variables = [each.rate.variables for each in equation.reactions]
        #: The reactions whose rates depend on anything, on more than position, and on densities.
        self._varying = [r for r, used in enumerate(variables) if used]
        self._changing = [r for r, used in enumerate(variables) if used.difference(AXES)]
        self._reads_densities = [r for r, used in enumerate(variables) if used - {*AXES, "t"}]
        self._mixed = MixedRates(equation)
        self._densities, self._gains = zeros(2, len(equation.species), 3)
        #: The density up to which partners react event by event.
        self._exact_up_to = math.inf
        #: One number: how fast the rates have changed in the last steps, over their size.
        self._rate_change = zeros(1)
        if self._reads_densities:
            self.state["rate_change"] = self._rate_change

    def _bounds_among(self, amounts: Array, scale: float, until: float) -> Bounds:
        """The bounds where each species has the density scale·amounts, once the rates are set.

        Where a species fills up from next to nothing, they allow for its density after the step.
        """
        store, densities = self.store, self._densities
        store.call(typical_densities, amounts, scale, densities)
        filling = store.call(production, self._net, densities, self._gains)
        bounds = self._bounds_at(densities)
        dt = min(bounds.reactions, until - store.time)
        while filling * dt > 1 and not store.settings.dt:
            later = self._bounds_at(densities + dt * self._gains).reactions
            if not 0 < GROWTH * later < dt:
                break
            dt = math.sqrt(dt * later)  # That is the answer if the rates rise in proportion.
            bounds = bounds._replace(reactions=dt)
        return bounds

    def _bounds_at(self, densities: Array) -> Bounds:
        store, net, response = self.store, self._net, 0.0
        if self._reads_densities:
            mixed, response = self._mixed.at(densities[:, 2], store.time)
            net = net._replace(typical=np.maximum(net.typical, mixed))
        rates = store.call(fastest_rates, net, densities, self._exact_up_to)
        return self._rule.bounds(ReactionRates._make((*rates, response, self._rate_change.item())))

    def step(self, key: int, dt: float) -> None:
        if not self._changing:
            self._react(key, dt, 0.0, 1.0)
            return
        self._begin_step(self.store.time + dt / 4)
        self._react(key, dt, 0.0, 0.5)
        changes = dict(self._extrapolate_rates(self.store.time + dt / 2))
        if self._reads_densities:
            change = max(changes[r] for r in self._reads_densities) / (dt / 2)
            self._rate_change[0] = max(change, self._rate_change[0] / GROWTH)
        self._react(streams.second_key(key), dt, 0.5, 1.0)

    def _begin_step(self, time: float) -> None:
        """Set the rates of the first half."""
        raise NotImplementedError

    def _react(self, key: int, dt: float, begin: float, end: float) -> None:
        """React at the present rates, from the share `begin` of a step dt to the share `end`."""
        raise NotImplementedError

    def _extrapolate_rates(self, time: float) -> Iterator[tuple[int, float]]:
        """Set the rates of the second half, and give each changing one with its relative change."""
        raise NotImplementedError
