"""Reactions follow mass action: `A + B -> C: k` adds k·ρ_A·ρ_B to ∂ρ_C/∂t."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dkrun.formula.term import Term


@dataclass(frozen=True)
class Reaction:
    #: The species of each particle that goes in, and of each that comes out.
    reactants: tuple[int, ...]
    products: tuple[int, ...]
    rate: Term

    def change(self, species: int) -> int:
        return self.products.count(species) - self.reactants.count(species)

    @cached_property
    def consumed(self) -> tuple[bool, ...]:
        """For each reactant, whether it is used up. A catalyst, on both sides, is not."""
        return tuple(
            self.reactants[:i].count(s) >= self.products.count(s)
            for i, s in enumerate(self.reactants)
        )

    @cached_property
    def born(self) -> tuple[int, ...]:
        """The species of the new particles."""
        return tuple(
            s
            for i, s in enumerate(self.products)
            if self.products[:i].count(s) >= self.reactants.count(s)
        )


def ancestors(reactions: Sequence[Reaction], count: int) -> list[list[int]]:
    """For each species, the others from which a chain of reactions can lead to it."""
    leads = np.zeros((count, count), bool)
    for reaction in reactions:
        leads[np.ix_(np.array(reaction.reactants, int), np.array(reaction.born, int))] = True
    for via in range(count):
        leads |= np.outer(leads[:, via], leads[via])
    return [[p for p in range(count) if p != s and leads[p, s]] for s in range(count)]


def invaders(reactions: Sequence[Reaction], count: int) -> list[int]:
    """The species of which a trace might multiply, by itself or by way of others.

    Only a reaction that needs a single one of a species goes on where that is scarce.
    """
    makes = np.zeros((count, count), bool)
    for reaction in reactions:
        single = [s for s in reaction.reactants if reaction.reactants.count(s) == 1]
        makes[single] |= [reaction.change(s) > 0 for s in range(count)]
    for via in range(count):
        makes |= np.outer(makes[:, via], makes[via])
    return [s for s in range(count) if makes[s, s]]
