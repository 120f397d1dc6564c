"""One kind of particle, and the terms that move it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dkrun.config.terms import is_local, is_smoothed
from dkrun.formula.term import Term
from dkrun.models.interaction import Interaction
from dkrun.models.quantity import Quantity
from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import AXES, Grid

#: The densities that formulas may use, by their names.
Sensed = Mapping[str, Array | float]


@dataclass(frozen=True)
class Species:
    """`terms` holds the formulas that are present by their keys, a component as in drift.x."""

    name: str
    #: Its mass ∫ρ dx at the start: its number of particles over N.
    share: float
    grid: Grid
    terms: Mapping[str, Term]
    #: What it feels from each species.
    pair_potentials: tuple[Interaction | None, ...]
    #: α in the drift α∇D: 0 for Itô, ½ for Stratonovich, 1 for Fick.
    convention: float
    #: The densities of the starting masses spread evenly, or of a reservoir that is fuller.
    uniform: Sensed
    #: When the methods below evaluate the terms.
    time: float

    @property
    def diffusivity(self) -> Term:
        return self.terms["diffusivity"]

    @property
    def external_potential(self) -> Term | None:
        return self.terms.get("external_potential")

    @property
    def drift(self) -> dict[int, Term]:
        """The velocity's components by axis, as far as they are not 0."""
        return {
            a: self.terms[f"drift.{x}"] for a, x in enumerate(AXES) if f"drift.{x}" in self.terms
        }

    @property
    def speed(self) -> Term | None:
        return self.terms.get("speed")

    def constant(self, key: str) -> float:
        """A term that depends on nothing, such as tumble_rate or levy.index; 0 if absent."""
        return float(self.terms[key]()) if key in self.terms else 0.0

    @cached_property
    def turning_rate(self) -> float:
        """The rate at which it forgets its heading."""
        spinning = (self.grid.dimension - 1) * self.constant("rotational_diffusivity")
        return self.constant("tumble_rate") + spinning

    @property
    def flies(self) -> bool:
        return "levy.index" in self.terms

    def flight_rate(self, k2: Any) -> Any:
        """c·|k|^μ, the rate at which its Lévy flights damp a wave with this k²; 0 without any."""
        return self.constant("levy.coefficient") * k2 ** (self.constant("levy.index") / 2)

    @property
    def pair_potential(self) -> Interaction | None:
        """W, in a model with a single species."""
        (potential,) = self.pair_potentials
        return potential

    def pair_field(self, derivative: int | None = None) -> Quantity:
        """The potential Σ W_s∗ρ_s that it feels from all species, or its slope along an axis."""
        felt = {s: W for s, W in enumerate(self.pair_potentials) if W}
        return Quantity(tuple(felt), tuple(felt.values()), derivative)

    @cached_property
    def variables(self) -> frozenset[str]:
        """All that the terms depend on."""
        return frozenset().union(*(term.variables for term in self.terms.values()))

    @cached_property
    def local(self) -> bool:
        """Whether it moves according to a density at the same point."""
        return any(map(is_local, self.variables))

    @cached_property
    def constant_diffusivity(self) -> bool:
        return not self.diffusivity.variables

    @cached_property
    def is_pushed(self) -> bool:
        """Whether anything but the other particles gives it a drift."""
        return bool(self.external_potential or self.drift or self.convention)

    @cached_property
    def has_drift(self) -> bool:
        return self.is_pushed or any(self.pair_potentials)

    def moves_like(self, other: "Species") -> bool:
        mine, theirs = ({k: term.expression for k, term in s.terms.items()} for s in (self, other))
        return (mine, self.convention) == (theirs, other.convention)

    @cached_property
    def only_diffuses(self) -> bool:
        """Whether a constant D is all that moves it."""
        return self.constant_diffusivity and not (self.has_drift or self.speed or self.flies)

    @cached_property
    def homogeneous(self) -> bool:
        """Whether no term tells one point, or one moment, from another."""
        return not (self.external_potential or self.variables & {*AXES, "t"})

    def refined(self, most: int = 2**20) -> "Species":
        """This species on a finer grid, which shows what lies between the cell centres."""
        return replace(self, grid=self.grid.refined(most))

    def at(self, time: float) -> "Species":
        return replace(self, time=time)

    def on_grid(self, term: Term | None, sensed: Sensed | None = None) -> Array:
        """A term in each cell, by default in the uniform state; 0 for one that is absent.

        It sees max(ρ, 0): clipping ρ itself would create mass.
        """
        if term is None:
            return np.zeros(self.grid.shape)
        state = sensed or self.uniform
        densities = {name: np.maximum(state[name], 0) for name in term.variables & state.keys()}
        return term(**self.grid.coordinates(), t=self.time, **densities)

    def response(self, sensed: Sensed, change: Sensed) -> Array:
        """The derivative of D in each cell, as the variables in `change` grow by those amounts."""

        def shifted(step: float) -> Array:
            state = {name: sensed[name] + step * amount for name, amount in change.items()}
            return self.on_grid(self.diffusivity, {**sensed, **state})

        return np.asarray((shifted(1e-5) - shifted(-1e-5)) / 2e-5)

    @cached_property
    def uniform_response(self) -> tuple[float, float, float]:
        """The box's means of D, ρ·∂D/∂ρ and ρ_G·∂D/∂ρ_G in the uniform state.

        All species change by the same factor.
        """
        local, smoothed = (
            self.response(self.uniform, {n: v for n, v in self.uniform.items() if kind(n)}).mean()
            for kind in (is_local, is_smoothed)
        )
        return float(self.on_grid(self.diffusivity).mean()), float(local), float(smoothed)
