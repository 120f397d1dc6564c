"""A reaction happens rate·Πρ times per volume and time, in units of N."""

from dataclasses import dataclass
from functools import cached_property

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
        """For each reactant, whether it goes. One that is on both sides stays."""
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
