"""Exact results, for the config's own parameters. Each is None where it does not apply."""

import math

import numpy as np
from scipy import special

from dkrun.config import Config
from dkrun.models.equation import Equation, build_equation
from dkrun.models.grid import Array, Grid


def steady_profile(config: Config) -> Array | None:
    """The flux-free state of independent particles, ρ ∝ exp(−∫dU/D)/D, at the cell centres."""
    equation = build_equation(config)
    if not equation.linear:
        return None
    D, U = equation.diffusivity_on_grid(1.0, 1.0), equation.external_on_grid()
    if not np.all(D > 0):
        return None
    if equation.constant_diffusivity or equation.external_potential is None:
        exponent = U / D
    elif equation.grid.dimension == 1 and not equation.grid.periodic:
        exponent = np.concatenate([[0], np.cumsum(np.diff(U) * (1 / D[1:] + 1 / D[:-1]) / 2)])
    else:
        return None
    return normalised(np.exp(exponent.min() - exponent) / D, equation.grid)


def cell_variance(config: Config, density: Array) -> Array | None:
    """ρ(1 − ρh)/(Nh), the variance of a cell of volume h for independent particles."""
    equation = build_equation(config)
    if config.N is None or not equation.linear:
        return None
    h = equation.grid.cell_volume
    return np.asarray(density * (1 - density * h) / (config.N * h))


def growth_rate(config: Config, k: Array) -> Array | None:
    """The rate at which a small wave on the uniform state grows."""
    equation = build_equation(config)
    if not equation.homogeneous:
        return None
    return np.asarray(-np.square(k) * equation.collective_diffusivity(k))


def structure_function(config: Config, k: Array) -> Array | None:
    """s(k) of the uniform state in linear theory; NaN where that state is unstable."""
    equation = build_equation(config)
    if config.N is None or not equation.homogeneous:
        return None
    collective = equation.collective_diffusivity(k)
    stable = np.where(collective > 0, collective, np.nan)
    return np.asarray(equation.uniform_response()[0] / (config.N * stable))


def barenblatt_front(config: Config, t: float) -> float | None:
    """The radius at time t of mass released from a point under D = c·ρⁿ, n > 0."""
    equation = build_equation(config)
    law = power_law(equation)
    if law is None or law[1] == 0:
        return None
    (c, n), d = law, equation.grid.dimension
    # ρ = ρ₀(1 − r²/a²)^(1/n) has unit mass, and a ∝ t^β with β = 1/(nd + 2).
    beta = 1 / (n * d + 2)
    log_ball = d / 2 * math.log(math.pi) + math.lgamma(1 / n + 1) - math.lgamma(1 / n + 1 + d / 2)
    return float((2 * (n + 1) * c * t / (n * beta)) ** beta * math.exp(-n * beta * log_ball))


def barenblatt(config: Config, t: float) -> Array | None:
    """Cell averages of the self-similar solution for D = c·ρⁿ, centred in the box."""
    equation = build_equation(config)
    grid, law = equation.grid, power_law(equation)
    if law is None or t < 0:
        return None
    c, n = law
    radius = barenblatt_front(config, t)
    if not radius:
        return gaussian(grid, math.sqrt(2 * c * t))
    edges = [np.clip(each / radius, -1, 1) for each in _centred_edges(grid)]
    if grid.dimension == 1:
        return normalised(np.diff(special.betainc(1 / n + 1, 1 / n + 1, (1 + edges[0]) / 2)), grid)
    # The midpoint rule on the part of each cell within the front's bounding cube.
    covered = max(int(np.count_nonzero(np.diff(each))) for each in edges)
    parts = max(2, 48 // covered)
    total = np.zeros(grid.shape)
    for offset in np.ndindex(*[parts] * grid.dimension):
        points = [
            e[:-1] + np.diff(e) * (i + 0.5) / parts for e, i in zip(edges, offset, strict=True)
        ]
        total += np.maximum(1 - sum(x**2 for x in np.ix_(*points)), 0) ** (1 / n)
    return normalised(total * math.prod(np.ix_(*map(np.diff, edges))), grid)


def gaussian(grid: Grid, width: float) -> Array:
    """Cell averages of a centred Gaussian with this standard deviation."""
    width = max(width, 1e-6 * min(grid.spacing))
    masses = [np.diff(special.ndtr(edges / width)) for edges in _centred_edges(grid)]
    return normalised(np.asarray(math.prod(np.ix_(*masses))), grid)


def power_law(equation: Equation) -> tuple[float, float] | None:
    """c and n, if the whole model is D = c·ρⁿ with n ≥ 0."""
    if equation.nonlocal_ or not equation.homogeneous:
        return None
    rho = 2.0 ** np.arange(-8, 9)
    D = equation.diffusivity(rho=rho)
    if not np.all(np.isfinite(D) & (D > 0)):
        return None
    c, n = float(D[8]), math.log2(D[9] / D[8])
    return (c, n) if n >= 0 and np.allclose(D, c * rho**n, rtol=1e-9, atol=0) else None


def normalised(density: Array, grid: Grid) -> Array:
    """The same profile with unit mass."""
    return np.asarray(density / (density.sum() * grid.cell_volume))


def _centred_edges(grid: Grid) -> list[Array]:
    return [(np.arange(n + 1) - n / 2) * h for n, h in zip(grid.shape, grid.spacing, strict=True)]
