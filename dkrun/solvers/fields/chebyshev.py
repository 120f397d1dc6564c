"""Long, error-controlled steps for a stiff field without noise.

The second-order Runge-Kutta-Chebyshev method (Sommeijer, Shampine and Verwer, J. Comput. Appl.
Math. 88, 1998) is stable for s stages up to dt·λ ≈ 0.65·s², so a stiff step costs only √(dt·λ).
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from dkrun.numerics.buffers import Array, zeros
from dkrun.numerics.compiled import Entries, kernel
from dkrun.solvers.stepping import clock
from dkrun.solvers.stepping.bounds import STABILITY, Bounds

#: A step's error, relative to the change that it makes, to the pattern, and to the mean.
_OF_CHANGE, _OF_PATTERN, _OF_MEAN = 3e-3, 1e-6, 1e-13
_MOST_STAGES = 120
#: dt·λ per stage squared, with room for λ to grow during the step.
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


class Sizes(NamedTuple):
    """Norms of a step's error, of its change, and of the pattern and the mean before it."""

    error: float
    change: float
    pattern: float
    mean: float


@kernel
def _stage(
    y: Array,
    rate: Array,
    kept: Array,
    newest: int,
    dt: float,
    weights: tuple[float, float, float, float],
) -> None:
    """y = Yⱼ by the formula of `stage_weights`. Row `newest` of `kept` gets Yⱼ − Y₀."""
    mu, nu, push, correction = weights
    start, first_rate, last, earlier = kept[2], kept[3], kept[1 - newest], kept[newest]
    for i in range(y.size):
        change = mu * last[i] + nu * earlier[i] + dt * (push * rate[i] + correction * first_rate[i])
        earlier[i], y[i] = change, start[i] + change


@kernel
def _estimate(error: Array, change: Array, first_rate: Array, rate: Array, dt: float) -> None:
    """The local error of a step, (12·(Y₀ − Y) + 6·dt·(F₀ + F))/15."""
    for i in range(error.size):
        error[i] = 0.4 * dt * (first_rate[i] + rate[i]) - 0.8 * change[i]


class ChebyshevSteps:
    """Advances the flat array `y`, and the clock. Each stage counts as a step.

    `rate` gives ∂y/∂t, and `sizes` measures a step's error, its change and its start.
    """

    def __init__(
        self,
        state: Array,
        y: Array,
        rate: Callable[[], Array],
        sizes: Callable[[Array, Array, Array], Sizes],
    ) -> None:
        self._clock, self._y, self._rate, self._sizes = state, y, rate, sizes
        #: The last two stages less Y₀, which keeps the mass exact; then Y₀ and F₀.
        self._kept = zeros(4, y.size)
        #: The step that the error control proposes next, which is part of the solver's state.
        self.proposal = zeros(1)
        self._call = Entries().call

    def bounds(self, euler: Bounds) -> Bounds:
        """From the bounds of Euler's step, whose length is also the first proposal."""
        self._stable = euler.unstable_from
        # `time.dt_scale` is applied to every bound, and the error control has allowed for it.
        scale = float(self._clock[clock.SCALE])
        return Bounds(
            error_control=float(self.proposal[0]) / scale or min(euler[STABILITY:]),
            stability=_REACH * _MOST_STAGES**2 / 2 * self._stable / scale,
        )

    def attempt(self, until: float, first_rate: Array) -> int:
        """Take one step within the clock's limit, if its error allows. Returns its stages."""
        state, y, kept, stable = self._clock, self._y, self._kept, self._stable
        dt = clock.next_step(state, until)
        stages, rate = 2 + int(math.sqrt(dt * (2 / stable) / _REACH)), first_rate
        kept[:2], kept[2], kept[3] = 0, y, rate
        for left, weights in zip(range(stages - 1, -1, -1), stage_weights(stages), strict=True):
            self._call(_stage, y, rate, kept, left % 2, dt, weights)
            rate = self._rate()
        change, errors, start, first_rate = kept
        self._call(_estimate, errors, change, first_rate, rate, dt)
        sizes = self._sizes(errors, change, start)
        allowed = _OF_CHANGE * sizes.change + _OF_PATTERN * sizes.pattern + _OF_MEAN * sizes.mean
        error = sizes.error / allowed / float(state[clock.SCALE]) ** 2
        self.proposal[0] = dt * (min(0.8 / math.sqrt(error + 1e-9), 2.0) if error < 64 else 0.1)
        if error <= 1 or state[clock.TIME] + dt == state[clock.TIME]:
            clock.tick(state, until, dt)
        else:
            y[:] = start
        state[clock.STEP] += stages
        return stages
