"""Small waves on the uniform state: how they grow, and how strongly noise excites them."""

import math

import numpy as np

from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array
from dkrun.numerics.shells import shells_of


def collective_diffusivity(equation: Equation, k: Array | float) -> Array:
    """D_c(k): a small wave on the uniform state grows at the rate −k²·D_c(k)."""
    species = equation.sole
    D, local, smoothed = species.uniform_response
    result = np.full(np.shape(k), D + local)
    if equation.kernel:
        result += smoothed * equation.kernel.transform(k)
    if species.pair_potential:
        result += species.pair_potential.transform(k) / equation.grid.volume
    return result


def growth_rate(equation: Equation, k: Array) -> Array | None:
    if not equation.homogeneous:
        return None
    return np.asarray(-np.square(k) * collective_diffusivity(equation, k))


def fastest_growth(equation: Equation) -> float:
    """The growth rate of the box's most unstable wave; 0 if none grows."""
    rates = growth_rate(equation, shells_of(equation.grid).k) if equation.grid.periodic else None
    return 0.0 if rates is None else max(float(rates.max()), 0.0)


def structure_function(equation: Equation, N: int, k: Array) -> Array | None:
    """s(k) of the uniform state; NaN where that state is unstable."""
    if not equation.homogeneous:
        return None
    collective = collective_diffusivity(equation, k)
    stable = np.where(collective > 0, collective, np.nan)
    return np.asarray(equation.sole.uniform_response[0] / (N * stable))


def softest_mode(equation: Equation) -> tuple[float, float]:
    """The wavenumber at which D_c(k) is lowest, and that value: negative means unstable."""
    k = np.linspace(0, 8 * max(f.wavenumber for f in equation.radial_functions), 1000)
    for _ in range(5):
        values = collective_diffusivity(equation, k)
        best = int(np.argmin(values))
        found = float(k[best]), float(values[best])
        k = np.linspace(k[max(best - 1, 0)], k[min(best + 1, k.size - 1)], 21)
    return found


def pattern_wavelength(equation: Equation) -> float | None:
    """The wavelength that turns unstable first.

    Under attraction that is the longest one, so the fastest growing one is given instead.
    """
    if not (equation.nonlocal_ and equation.homogeneous):
        return None
    scale = max(f.wavenumber for f in equation.radial_functions)
    k, lowest = softest_mode(equation)
    D, local, _ = equation.sole.uniform_response
    if lowest >= (D + local) * (1 - 1e-6):
        return None
    if k > 1e-3 * scale:
        return 2 * math.pi / k
    if lowest >= 0:
        return None
    ks = np.linspace(0, 2 * scale, 4001)[1:]
    return 2 * math.pi / float(ks[np.argmin(ks**2 * collective_diffusivity(equation, ks))])


def narrowest_cluster(equation: Equation) -> float:
    """The standard deviation √(D/W″(0)) of all the mass in one cluster, if attraction makes one."""
    pair = equation.sole.pair_potential
    if pair is None:
        return math.inf
    longest = 2 * math.pi / max(equation.grid.length)
    r = min(equation.grid.spacing) / 4
    curvature = float(pair.slope(np.array(r))) / r
    if collective_diffusivity(equation, longest) > 0 or not curvature > 0:
        return math.inf
    return math.sqrt(equation.sole.uniform_response[0] / curvature)
