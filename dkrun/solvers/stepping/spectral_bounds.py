"""The bounds on dt for the pseudospectral method."""

import math

from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array
from dkrun.numerics.fft import Transforms
from dkrun.solvers.stepping import field_bounds, timescales
from dkrun.solvers.stepping.bounds import Bounds
from dkrun.solvers.stepping.timescales import time_for

#: Explicit steps as a fraction of their stability limit, unless the scheme is the published one.
_SAFETY = 0.8
#: Crank-Nicolson may take this many explicit limits; beyond, the finest modes ring for long.
_IMPLICIT_REACH = 5.0
#: dt as a fraction of the interactions' time, for Crank-Nicolson and for Euler's steps.
_PAIR_STEP, _EULER_PAIR_STEP = 0.4, 0.05
#: dt as a fraction of D/v² for the fastest drift v, and of the external potential's time.
_DRIFT_STEP, _EXTERNAL_STEP = 1.0, 0.02
#: Where D is constant, the most steps for which the bounds are kept.
_KEPT_STEPS = 32
#: Nor may an instability grow by more e-folds than this in between.
_KEPT_FOLDS = 2.0
#: However small D is, a step may take this share of the time in which a drift crosses a wave.
_LEAST_CROSSING = 0.01


def steps_between_bounds(fastest_growth: float, dt: float) -> int:
    """For how many steps the bounds are kept, where D is constant."""
    folds = fastest_growth * dt
    return max(int(_KEPT_FOLDS / folds), 1) if folds * _KEPT_STEPS > _KEPT_FOLDS else _KEPT_STEPS


class SpectralRule:
    """What is known of the bounds before the run. Steps are Crank-Nicolson's if `implicit`."""

    def __init__(
        self, equation: Equation, transforms: Transforms, *, implicit: bool, published: bool
    ) -> None:
        species, k2 = equation.sole, equation.grid.wavenumbers() ** 2
        self._implicit = implicit
        self._safety = field_bounds.PUBLISHED_SAFETY if published else _SAFETY
        self._D = species.uniform_response[0]
        self._highest_k2 = float(k2.max()) * timescales.kernel_stiffening(equation, species, k2)
        pair = species.pair_potential
        self._pair_rate = timescales.PairRate(pair, transforms) if pair else None
        self._external_rate = timescales.external_rate(species)
        self._kernel_rate = timescales.kernel_rate(equation)

    def bounds(self, spectrum: Array, diffusivity: float, speed: float) -> Bounds:
        """From ρ's Fourier coefficients, the largest ∂(Dρ)/∂ρ, and the largest drift |∇Φ|."""
        decay = self._highest_k2 * diffusivity
        pair = self._pair_rate(spectrum) if self._pair_rate else 0.0
        if self._implicit:
            bounds = Bounds(
                unstable_from=time_for(2, pair),
                diffusion=time_for(2 * _IMPLICIT_REACH, decay),
                interactions=time_for(_PAIR_STEP, pair),
            )
        else:
            bounds = Bounds(
                unstable_from=time_for(2, decay + pair),
                stability=time_for(2 * self._safety, decay + pair),
                interactions=time_for(_EULER_PAIR_STEP, pair + self._kernel_rate),
            )
        # An explicit drift at the speed v acts as a negative diffusivity v²·dt/2.
        crossing = time_for(1, speed * math.sqrt(self._highest_k2))
        balance = max(time_for(self._D, speed**2), _LEAST_CROSSING * crossing)
        return bounds._replace(
            unstable_from=min(bounds.unstable_from, max(4 * balance, 2 * crossing)),
            drift=_DRIFT_STEP * balance,
            external_potential=time_for(_EXTERNAL_STEP, self._external_rate),
        )
