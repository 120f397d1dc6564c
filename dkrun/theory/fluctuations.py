"""The power of a uniform state's fluctuations, against which a pattern is judged."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array
from dkrun.numerics.series import independent_samples
from dkrun.numerics.shells import shells_of
from dkrun.theory import linear
from dkrun.theory.uniform import SAME_RATE, uniform_state

#: A pattern's power is that of the modes within these multiples of its wavenumber.
RING = 0.7 * (1 - 1e-12), 1.35 * (1 + 1e-12)
#: The least power of a pattern, over mass²: a density that varies by a tenth of its mean.
FAINTEST_PATTERN = 0.01


class Average(NamedTuple):
    """The particles, sample times and realizations behind a mean. N is None without noise."""

    N: int | None
    times: Array
    realizations: int


class Level(NamedTuple):
    """The pattern power that a uniform state stays below, and its least softness in the ring."""

    power: float
    margin: float


def in_ring(k: Array, wavenumber: float) -> Array:
    return np.asarray((k >= RING[0] * wavenumber) & (k <= RING[1] * wavenumber))


@functools.lru_cache(maxsize=16)
def pattern_wavenumber(equation: Equation) -> float | None:
    """|k| of the box's least stable mode, if interactions make any mode less stable than others.

    That is the mode with the lowest softness. Under attraction it is always the longest wave, so
    where that wave is unstable, the fastest growing mode is taken.

    Species with different drifts get none. Their stripes and lanes are often far from the least
    stable mode, and lanes form where every mode is stable, so their k* is the measured one.
    """
    grid = equation.grid
    if linear.has_different_drifts(equation):
        return None
    if not (
        grid.periodic_axes and linear.can_pattern(equation) and (state := uniform_state(equation))
    ):
        return None
    k, softness = grid.periodic_part.wavenumbers().ravel()[1:], state.softness(grid).ravel()[1:]
    softest = int(np.argmin(softness))
    if softness[softest] >= 1 - SAME_RATE:
        return None
    if k[softest] == k.min() and softness[softest] < 0:
        softest = int(np.argmax(state.eigenvalue(grid).real.ravel()[1:]))
    return float(k[softest])


def uniform_level(equation: Equation, wavenumber: float, average: Average) -> Level | None:
    """The pattern power that fluctuations can explain; None where linear theory does not apply.

    The equation should have the measured masses.

    Linear theory gives each mode N·s = 1/ε, where ε vanishes at the threshold. There the waves'
    own power P limits them, by about ε → ε + P/4 (exact in the mean for Kuramoto's model). For a
    stable state the level is 3P plus five standard errors. For an unstable state it is the P that
    results with ε = 0 for the growing modes. All this is for unit mass: a mass M has N·M particles
    and M² times the power.
    """
    if (state := uniform_state(equation)) is None:
        return None
    grid, mass = equation.grid, linear.steady_mass(equation)
    ring = in_ring(grid.periodic_part.wavenumbers(), wavenumber)
    margin = float(state.softness(grid)[ring].min())
    # A population that is still above its steady mass fluctuates more.
    scale = max(mass, equation.mass) ** 2
    if average.N is None:
        return Level(FAINTEST_PATTERN * scale, margin)
    modes, power, N = grid.periodic_part.mode_weights()[ring], 1.0, average.N * mass
    linear_s = state.structure(average.N, grid)[ring]
    epsilon = np.nan_to_num(mass**2 / np.maximum(N * linear_s, 1e-100))
    for _ in range(60):
        s = 1 / (N * (epsilon + power / 4))
        power = np.sqrt(power * max(float(modes @ np.maximum(s - 1 / N, 0)), 1e-30))
    if margin > 0:
        # P speeds up a mode's decay by the factor by which it lowers the mode's s.
        rates = np.nan_to_num(state.correlation_rate(grid)[ring] * linear_s / (mass**2 * s))
        samples = independent_samples(2 * rates, average.times)
        power = 3 * power + 5 * np.sqrt(2 * modes @ (s**2 / samples) / average.realizations)
    return Level(max(float(power), FAINTEST_PATTERN) * scale, margin)


def chance_level(equation: Equation, average: Average) -> Array:
    """For each shell, an s(k) that an ideal gas passes, in any shell, once in a thousand runs.

    The gas has the equation's own mass, so where reactions change it, pass the measured one.
    """
    shells = shells_of(equation.grid)
    if average.N is None or not equation.mass:
        return np.zeros(len(shells.k))
    if state := uniform_state(equation):
        D = state.free_diffusivity(shells.k)
    else:
        each_D = [each.uniform_response[0] for each in equation.species]
        D = np.dot(equation.masses, each_D) / equation.mass
    # Powers decay at 2Dk², or on a grid at little less than half that.
    samples = independent_samples(D * shells.k**2, average.times)
    freedom = shells.modes / 2 * samples * average.realizations
    level = special.gammainccinv(freedom, 1e-3 / len(shells.k)) / freedom
    return np.asarray((level + 0.05) * equation.mass / average.N)
