"""Runge-Kutta-Chebyshev steps for ∂ρ/∂t = ∇²(Dρ) without noise, spectral in space."""

import math
from collections.abc import Iterator

import numpy as np

from dkrun.config.terms import DENSITIES, POSITION, is_smoothed
from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array
from dkrun.numerics.vectors import dot
from dkrun.solvers.abilities import Abilities
from dkrun.solvers.fields.chebyshev import ChebyshevSteps, Sizes
from dkrun.solvers.fields.spectral import Spectral
from dkrun.solvers.settings import Settings
from dkrun.solvers.stepping import clock
from dkrun.solvers.stepping.bounds import Bounds


def _with_constant_diffusivity(equation: Equation) -> Iterator[str]:
    if not equation.uses["diffusivity"]:
        yield "a constant model.diffusivity"


class SpectralChebyshev(Spectral):
    """dt: auto for a deterministic field with variable D and no drift."""

    abilities = Abilities(
        "spectral, Chebyshev",
        {"deterministic": ("auto", "spectral")},
        {"diffusivity": POSITION + DENSITIES, "kernel": ("r",)},
        ("periodic",),
        given_step=False,
        clashes=_with_constant_diffusivity,
    )

    @classmethod
    def suits(cls, equation: Equation, settings: Settings) -> bool:
        if settings.scheme == "spectral":
            return True
        # A smooth D makes the spectral method more accurate, and long steps make it cheaper.
        smooth = all(map(is_smoothed, equation.sole.diffusivity.variables))
        return smooth and equation.sole.uniform_response[0] > 0

    @classmethod
    def lags(cls, equation: Equation) -> bool:
        return False

    def __init__(self, equation: Equation, settings: Settings) -> None:
        super().__init__(equation, settings)
        y = self._spectrum.view(np.float64)
        self._steps = ChebyshevSteps(self.clock, y, self._new_rate, self._sizes)
        self._minus_decay = -np.repeat(self._decay, 2)
        self._state["proposal"] = self._steps.proposal

    def _rate(self) -> Array:
        """∂ρ̂/∂t from the present real fields."""
        self._transform_products()
        rate: Array = self._spread.view(np.float64)
        rate *= self._minus_decay
        return rate

    def _new_rate(self) -> Array:
        self._to_real()
        return self._rate()

    def _sizes(self, error: Array, change: Array, start: Array) -> Sizes:
        error_norm, change_norm, pattern = (
            math.sqrt(dot(x, x)) for x in (error, change, start[1:])
        )
        return Sizes(error_norm, change_norm, pattern, self._mean)

    def _bounds(self, until: float) -> tuple[Bounds, ...]:
        return (self._steps.bounds(*super()._bounds(until)),)

    def _step(self, until: float, last: int) -> None:
        self._limit_step(until)
        if not self.clock[clock.FAULT]:
            self._stages = self._steps.attempt(until, self._rate())
