"""Exact profiles and variances."""

import math

import numpy as np
from scipy import special

from dkrun.models.equation import Equation, KnownTerms
from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import Grid
from dkrun.theory import scope

#: The most cells in 1D, 2D and 3D for which the relaxation rate is cheap to compute.
_MOST_CELLS = 10**5, 2**15, 2**13


def _one_closed_species(known: KnownTerms, equation: Equation) -> bool:
    """Whether the equation is one species in a closed box, with no terms but the known ones."""
    return (
        len(equation.species) == 1 and scope.is_closed(equation) and scope.covers(known, equation)
    )


def is_nonlinear_diffusion(equation: Equation) -> bool:
    """Whether one species drifts and diffuses, with a D that depends on the local density."""
    one = len(equation.species) == 1
    return one and equation.local and scope.covers(scope.DRIFT_DIFFUSION, equation)


def steady_profile(equation: Equation) -> Array | None:
    """The flux-free state of independent particles: ρ ∝ D^(α − 1)·exp(−∫dU/D)."""
    probability = _steady_probability(equation)
    return None if probability is None else equation.mass * probability


def _steady_probability(equation: Equation) -> Array | None:
    """The steady profile with unit mass."""
    if not _one_closed_species(scope.INDEPENDENT, equation):
        return None
    grid, species = equation.grid, equation.sole
    D, U = species.on_grid(species.diffusivity), species.on_grid(species.external_potential)
    if not np.all(D > 0):
        return None
    if grid.dimension == 1 and grid.walled_axes:
        b = species.on_grid(species.drift.get(0))
        rises = np.diff(U) - (b[1:] + b[:-1]) * grid.spacing[0] / 2
        exponent = np.concatenate([[0], np.cumsum(rises * (1 / D[1:] + 1 / D[:-1]) / 2)])
    elif species.drift or not (species.constant_diffusivity or species.external_potential is None):
        return None
    if (species.constant_diffusivity or species.external_potential is None) and not species.drift:
        exponent = U / D
    return grid.normalised(np.exp(exponent.min() - exponent) / D ** (1 - species.convention))


def relaxation_rate(equation: Equation) -> float | None:
    """The slowest rate at which independent particles reach their steady profile, on the grid."""
    grid = equation.grid
    if grid.size > _MOST_CELLS[grid.dimension - 1]:
        return None
    if (steady := _steady_probability(equation)) is None:
        return None
    from scipy import sparse
    from scipy.sparse.linalg import eigsh

    # Hopping rates that obey detailed balance have a symmetric matrix in terms of ρ/√steady.
    D, cells = equation.sole.on_grid(equation.sole.diffusivity).ravel(), np.arange(grid.size)
    root, matrix = np.sqrt(np.maximum(steady.ravel(), 1e-300)), sparse.csc_array((grid.size,) * 2)
    for axis, h in enumerate(grid.spacing):
        layers = np.moveaxis(cells.reshape(grid.shape), axis, 0)
        inner = slice(None if grid.periodic[axis] else -1)
        i, j = layers[inner].ravel(), np.roll(layers, -1, 0)[inner].ravel()
        hop, ratio = np.sqrt(D[i] * D[j]) / h**2, np.clip(root[j] / root[i], 1e-6, 1e6)
        entries = np.concatenate([hop * ratio, hop / ratio, -hop, -hop])
        places = np.concatenate([i, j, i, j]), np.concatenate([i, j, j, i])
        matrix += sparse.csc_array((entries, places), matrix.shape)
    if grid.size < 4:
        return float(np.linalg.eigvalsh(matrix.toarray())[1])
    shift, guess = -D.mean() / max(grid.length) ** 2, np.cos(cells)
    return float(eigsh(matrix, 2, sigma=shift, v0=guess, return_eigenvectors=False).max())


def free_displacement(equation: Equation, time: Array) -> Array | None:
    """The mean square displacement without forces or walls, where D and v are constant."""
    if not (equation.mass and scope.covers(scope.FREE_DISPLACEMENT, equation)):
        return None
    total, d = np.zeros(time.shape), equation.grid.dimension
    for species in equation.species:
        z = np.maximum(species.turning_rate * time, 1e-5)
        swum = 2 * (species.constant("speed") * time / z) ** 2 * (z + np.expm1(-z))
        total += species.share * (2 * d * species.constant("diffusivity") * time + swum)
    return total / equation.mass


def cell_variance(equation: Equation, N: int, density: Array) -> Array | None:
    """ρ(1 − ρh/M)/(Nh), the variance of a cell of volume h for independent particles of mass M."""
    if not (equation.mass and _one_closed_species(scope.INDEPENDENT, equation)):
        return None
    h = equation.grid.cell_volume
    return np.asarray(density * (1 - density * h / equation.mass) / (N * h))


def barenblatt_front(equation: Equation, t: float) -> float | None:
    """The radius at time t of mass released from a point under D = c·ρⁿ, n > 0."""
    law = power_law(equation)
    if law is None or law[1] == 0:
        return None
    (c, n), d = law, equation.grid.dimension
    # ρ = ρ₀(1 − r²/a²)^(1/n) has the mass M, and a ∝ (Mⁿ·t)^β with β = 1/(nd + 2).
    c *= equation.mass**n
    beta = 1 / (n * d + 2)
    log_ball = d / 2 * math.log(math.pi) + math.lgamma(1 / n + 1) - math.lgamma(1 / n + 1 + d / 2)
    return float((2 * (n + 1) * c * t / (n * beta)) ** beta * math.exp(-n * beta * log_ball))


def barenblatt(equation: Equation, t: float) -> Array | None:
    """Cell averages of the self-similar solution for D = c·ρⁿ, centred in the box."""
    probability = _barenblatt_probability(equation, t)
    return None if probability is None else equation.mass * probability


def _barenblatt_probability(equation: Equation, t: float) -> Array | None:
    """Barenblatt's profile, divided by its mass."""
    grid, law = equation.grid, power_law(equation)
    if law is None or t < 0:
        return None
    c, n = law
    radius = barenblatt_front(equation, t)
    if not radius:
        return gaussian(grid, math.sqrt(2 * c * t))
    edges = [np.clip(each / radius, -1, 1) for each in _centred_edges(grid)]
    if grid.dimension == 1:
        return grid.normalised(np.diff(special.betainc(1 / n + 1, 1 / n + 1, (1 + edges[0]) / 2)))
    # The midpoint rule on the part of each cell within the front's bounding cube.
    covered = max(int(np.count_nonzero(np.diff(each))) for each in edges)
    parts = max(2, 48 // covered)
    total = np.zeros(grid.shape)
    for offset in np.ndindex(*[parts] * grid.dimension):
        points = [
            e[:-1] + np.diff(e) * (i + 0.5) / parts for e, i in zip(edges, offset, strict=True)
        ]
        total += np.maximum(1 - sum(x**2 for x in np.ix_(*points)), 0) ** (1 / n)
    return grid.normalised(total * math.prod(np.ix_(*map(np.diff, edges))))


def gaussian(grid: Grid, width: float) -> Array:
    """Cell averages of a centred Gaussian with this standard deviation."""
    width = max(width, 1e-6 * min(grid.spacing))
    masses = [np.diff(special.ndtr(edges / width)) for edges in _centred_edges(grid)]
    return grid.normalised(np.asarray(math.prod(np.ix_(*masses))))


def power_law(equation: Equation) -> tuple[float, float] | None:
    """c and n, if the whole model is D = c·ρⁿ with n ≥ 0."""
    if not _one_closed_species(scope.BARENBLATT, equation):
        return None
    rho = 2.0 ** np.arange(-8, 9)
    D = equation.sole.diffusivity(**dict.fromkeys(["rho", *equation.densities_used], rho))
    if not np.all(np.isfinite(D) & (D > 0)):
        return None
    c, n = float(D[8]), math.log2(D[9] / D[8])
    return (c, n) if n >= 0 and np.allclose(D, c * rho**n, rtol=1e-9, atol=0) else None


def _centred_edges(grid: Grid) -> list[Array]:
    return [(np.arange(n + 1) - n / 2) * h for n, h in zip(grid.shape, grid.spacing, strict=True)]
