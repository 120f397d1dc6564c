"""What a uniform state's own fluctuations give, against which a pattern is judged."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array
from dkrun.numerics.series import independent_samples
from dkrun.numerics.shells import shells_of
from dkrun.theory import linear

#: A pattern's power is that of the modes within these multiples of its wavenumber.
RING = 0.7 * (1 - 1e-12), 1.35 * (1 + 1e-12)
#: The least power of a pattern: a density that varies by a tenth of its mean.
FAINTEST_PATTERN = 0.01


class Average(NamedTuple):
    """What has been averaged over: N is None without noise."""

    N: int | None
    times: Array
    realizations: int


class Level(NamedTuple):
    """The pattern power that a uniform state stays below, and its least D_c(k)/D in the ring."""

    power: float
    margin: float


def in_ring(k: Array, wavenumber: float) -> Array:
    return np.asarray((k >= RING[0] * wavenumber) & (k <= RING[1] * wavenumber))


@functools.lru_cache(maxsize=16)
def pattern_wavenumber(equation: Equation) -> float | None:
    """|k| of the box's least stable mode, if interactions make any mode less stable than others.

    That is the one with the lowest D_c(k). Under attraction it is always the longest wave, so where
    that is unstable, the fastest growing one is taken.
    """
    if not (linear.can_pattern(equation) and equation.grid.periodic_axes):
        return None
    k = equation.grid.periodic_part.wavenumbers().ravel()[1:]
    softness = linear.softness(equation, equation.grid).ravel()[1:]
    softest = int(np.argmin(softness))
    if softness[softest] >= 1 - 1e-6:
        return None
    if k[softest] == k.min() and softness[softest] < 0:
        softest = int(
            np.argmin(k**2 * linear.collective_diffusivity(equation, equation.grid).ravel()[1:])
        )
    return float(k[softest])


def uniform_level(equation: Equation, wavenumber: float, average: Average) -> Level:
    """Linear theory gives each mode N·s = 1/ε, with ε = D_c/D, and that diverges at the threshold.

    There the waves' own power P holds them, by about ε → ε + P/4 (which is exact in the mean for
    Kuramoto's model). Where the state is stable, the level allows for that estimate's error and
    for the scatter of the average. Where it is not, more than a marginal state has is a pattern.
    """
    waves = equation.grid.periodic_part
    ring = in_ring(waves.wavenumbers(), wavenumber)
    k, modes = waves.wavenumbers()[ring], waves.mode_weights()[ring]
    D = np.maximum(linear.free_diffusivity(equation, k), 1e-300)
    collective = linear.collective_diffusivity(equation, equation.grid)[ring]
    margins, mass = collective / D, linear.steady_mass(equation)
    if not equation.is_plain:
        margins = linear.softness(equation, equation.grid)[ring]
    if average.N is None:
        return Level(FAINTEST_PATTERN * mass**2, float(margins.min()))
    stiffness, power, N = np.maximum(margins, 0), 1.0, average.N * mass
    if not equation.is_plain:
        linear_s = np.asarray(linear.structure_function(equation, average.N, equation.grid))[ring]
        stiffness = np.nan_to_num(mass**2 / (N * linear_s))
        D = np.where(stiffness > 0, collective / np.maximum(stiffness, 1e-300), D)
    for _ in range(60):
        s = 1 / (N * (stiffness + power / 4))
        power = np.sqrt(power * max(float(modes @ np.maximum(s - 1 / N, 0)), 1e-30))
    if margins.min() > 0:
        samples = independent_samples(2 * D * k**2 / (N * s), average.times)
        power = 3 * power + 5 * np.sqrt(2 * modes @ (s**2 / samples) / average.realizations)
    return Level(max(float(power), FAINTEST_PATTERN) * mass**2, float(margins.min()))


def chance_level(equation: Equation, average: Average) -> Array:
    """For each shell, an s(k) that an ideal gas passes, in any shell, once in a thousand runs."""
    shells = shells_of(equation.grid)
    if average.N is None:
        return np.zeros(len(shells.k))
    # Powers decay at 2Dk², or on a grid at little less than half that.
    samples = independent_samples(
        linear.free_diffusivity(equation, shells.k) * shells.k**2, average.times
    )
    freedom = shells.modes / 2 * samples * average.realizations
    level = special.gammainccinv(freedom, 1e-3 / len(shells.k)) / freedom
    return np.asarray((level + 0.05) * linear.steady_mass(equation) / average.N)
