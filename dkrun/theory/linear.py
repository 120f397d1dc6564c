"""Small waves on the uniform state: how they grow, and how strongly noise excites them."""

import math

import numpy as np

from dkrun.models.equation import Equation
from dkrun.models.interaction import Interaction
from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import Grid

#: Wavenumbers, or the half spectrum of the box's periodic axes.
Waves = Array | float | Grid


def _wavenumbers(waves: Waves) -> Array:
    return waves.periodic_part.wavenumbers() if isinstance(waves, Grid) else np.asarray(waves)


def _transform(function: Interaction, waves: Waves) -> Array:
    return function.on_modes(waves.padded) if isinstance(waves, Grid) else function.transform(waves)


def collective_diffusivity(equation: Equation, waves: Waves) -> Array:
    """D_c(k): a small wave on the uniform state grows at the rate −k²·D_c(k)."""
    species = equation.sole
    D, local, smoothed = species.uniform_response
    result = np.full(np.shape(_wavenumbers(waves)), D + local)
    if equation.kernel:
        result += smoothed * _transform(equation.kernel, waves)
    if species.pair_potential:
        result += _transform(species.pair_potential, waves) / equation.grid.volume
    return result


def growth_rate(equation: Equation, waves: Waves) -> Array | None:
    if not equation.homogeneous:
        return None
    return np.asarray(-np.square(_wavenumbers(waves)) * collective_diffusivity(equation, waves))


def fastest_growth(equation: Equation) -> float:
    """The growth rate of the box's most unstable wave; 0 if none grows."""
    rates = growth_rate(equation, equation.grid) if equation.grid.periodic_axes else None
    return 0.0 if rates is None else max(float(rates.max()), 0.0)


def structure_function(equation: Equation, N: int, waves: Waves) -> Array | None:
    """s(k) of the uniform state; NaN where that state is unstable."""
    if not equation.homogeneous:
        return None
    collective = collective_diffusivity(equation, waves)
    stable = np.where(collective > 0, collective, np.nan)
    return np.asarray(equation.sole.uniform_response[0] / (N * stable))


def softest_mode(equation: Equation) -> tuple[float, float]:
    """The wavenumber at which D_c(k) is lowest, and that value: negative means unstable."""
    if not all(f.has_own_range for f in equation.interactions):
        return softest_in_box(equation)
    k = np.linspace(0, 8 * max(f.wavenumber for f in equation.interactions), 1000)
    k[0] = 1e-9 * k[1]  # A transform may have no value at 0.
    for _ in range(5):
        values = collective_diffusivity(equation, k)
        best = int(np.argmin(values))
        found = float(k[best]), float(values[best])
        k = np.linspace(k[max(best - 1, 0)], k[min(best + 1, k.size - 1)], 21)
    return found


def softest_in_box(equation: Equation) -> tuple[float, float]:
    """The same among the box's own modes."""
    k, values = _wavenumbers(equation.grid).ravel(), collective_diffusivity(equation, equation.grid)
    best = 1 + int(np.argmin(values.ravel()[1:]))
    return float(k[best]), float(values.flat[best])


def pattern_wavelength(equation: Equation) -> float | None:
    """The wavelength that turns unstable first.

    Under attraction that is the longest one, so the fastest growing one is given instead.
    """
    if not (equation.nonlocal_ and equation.homogeneous):
        return None
    scale = max(f.wavenumber for f in equation.interactions)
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
    pair, grid = equation.sole.pair_potential, equation.grid
    if pair is None or collective_diffusivity(equation, 2 * math.pi / max(grid.length)) > 0:
        return math.inf
    bends = grid.mode_weights() * grid.wavenumbers() ** 2 * pair.on_modes(grid)
    curvature = -float(bends.sum()) / (grid.dimension * grid.volume)
    if not curvature > 0:
        return math.inf
    return math.sqrt(equation.sole.uniform_response[0] / curvature)
