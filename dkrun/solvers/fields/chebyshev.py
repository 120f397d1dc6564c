"""Long, error-controlled steps for ∂ρ/∂t = ∇²(Dρ) without noise, spectral in space.

The second-order Runge-Kutta-Chebyshev method (Sommeijer, Shampine and Verwer, J. Comput. Appl.
Math. 88, 1998) is stable for s stages up to dt·λ ≈ 0.65·s², so a stiff step costs only √(dt·λ).
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from dkrun.config.terms import DENSITIES, POSITION
from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array, zeros
from dkrun.numerics.compiled import kernel
from dkrun.solvers import clock
from dkrun.solvers.abilities import Abilities
from dkrun.solvers.base import Settings
from dkrun.solvers.fields.spectral import Spectral

#: A step's error, relative to the change that it makes, to the pattern, and to the mean.
_OF_CHANGE, _OF_PATTERN, _OF_MEAN = 3e-3, 1e-6, 1e-13
_MOST_STAGES = 120
#: dt·λ per stage squared, with room for D to grow during the step.
_REACH = 0.55


@functools.cache
def stage_weights(stages: int) -> list[tuple[float, float, float, float]]:
    """(μ, ν, μ̃, γ̃) in Yⱼ = (1 − μ − ν)Y₀ + μYⱼ₋₁ + νYⱼ₋₂ + dt·(μ̃Fⱼ₋₁ + γ̃F₀)."""
    w0 = 1 + 2 / 13 / stages**2
    T, dT, ddT = [1.0, w0], [0.0, 1.0], [0.0, 0.0]
    for _ in range(stages - 1):
        ddT.append(4 * dT[-1] + 2 * w0 * ddT[-1] - ddT[-2])
        dT.append(2 * T[-1] + 2 * w0 * dT[-1] - dT[-2])
        T.append(2 * w0 * T[-1] - T[-2])
    w1 = dT[-1] / ddT[-1]
    b = [ddT[max(j, 2)] / dT[max(j, 2)] ** 2 for j in range(stages + 1)]
    weights = [(0.0, 0.0, b[1] * w1, 0.0)]
    for j in range(2, stages + 1):
        push = 2 * w1 * b[j] / b[j - 1]
        weights.append((push * w0 / w1, -b[j] / b[j - 2], push, (b[j - 1] * T[j - 1] - 1) * push))
    return weights


class Stages(NamedTuple):
    """Y₀, F₀, and the last two stages less Y₀, which keeps the mass exact."""

    start: Array
    first_rate: Array
    last: Array
    earlier: Array


@kernel
def _stage(
    y: Array, rate: Array, kept: Stages, dt: float, weights: tuple[float, float, float, float]
) -> None:
    mu, nu, push, correction = weights
    start, first_rate, last, earlier = kept
    for i in range(y.size):
        change = mu * last[i] + nu * earlier[i] + dt * (push * rate[i] + correction * first_rate[i])
        earlier[i] = last[i]
        last[i] = change
        y[i] = start[i] + change


class Chebyshev(Spectral):
    """dt: auto for a deterministic field with variable D and no drift. A stage counts as a step."""

    abilities = Abilities(
        "spectral, Chebyshev",
        {"deterministic": ("auto", "spectral")},
        {"diffusivity": POSITION + DENSITIES, "kernel": ("r",)},
        ("periodic",),
        given_step=False,
    )

    @classmethod
    def suits(cls, equation: Equation, settings: Settings) -> bool:
        if settings.scheme == "spectral":
            return not equation.sole.constant_diffusivity
        # A smooth D makes the spectral method more accurate, and long steps make it cheaper.
        smooth = equation.sole.diffusivity.variables == {"rho_G"}
        return smooth and equation.sole.uniform_response[0] > 0

    def __init__(self, equation: Equation, settings: Settings) -> None:
        super().__init__(equation, settings)
        self._y = self._spectrum.view(np.float64)
        self._kept = Stages(*zeros(4, self._y.size))
        self._minus_decay = -np.repeat(self._decay, 2)
        #: The step that the error control proposes next.
        self._proposal = zeros(1)
        self._state["proposal"] = self._proposal

    def _rate(self) -> Array:
        """∂ρ̂/∂t from the present real fields."""
        self._transform_products()
        rate: Array = self._spread.view(np.float64)
        rate *= self._minus_decay
        return rate

    def _step(self, until: float, last: int) -> None:
        state, kept = self.clock, self._kept
        self._measure()
        if state[clock.FAULT]:
            return
        fastest = 2 / self.stable_dt
        longest = _REACH * _MOST_STAGES**2 / 2 * self.stable_dt
        state[clock.LIMIT] = min(self._proposal[0] or self.dt, longest)
        dt = clock.next_step(state, until)
        stages = 2 + int(math.sqrt(dt * fastest / _REACH))
        rate = self._rate()
        kept.start[:], kept.first_rate[:], kept.last[:], kept.earlier[:] = self._y, rate, 0, 0
        for weights in stage_weights(stages):
            _stage(self._y, rate, kept, dt, weights)
            self._to_real()
            rate = self._rate()
        with np.errstate(all="ignore"):
            error = _norm(0.4 * dt * (kept.first_rate + rate) - 0.8 * kept.last) / (
                _OF_CHANGE * _norm(kept.last)
                + _OF_PATTERN * _norm(kept.start[1:])
                + _OF_MEAN * self._mean
            )
        error /= self.settings.dt_scale**2
        self._proposal[0] = dt * (min(0.8 / math.sqrt(error + 1e-9), 2.0) if error < 64 else 0.1)
        if error <= 1 or self.time + dt == self.time:
            state[clock.STABLE] = math.inf
            clock.tick(state, until, dt)
        else:
            self._y[:] = kept.start
        state[clock.STEP] += stages
        state[clock.LIMIT] = self._proposal[0] / stages


def _norm(values: Array) -> float:
    return math.sqrt(np.square(values).sum())
