"""The uniform steady state that the reactions lead to from the start."""

import contextlib
import math
import warnings
from collections.abc import Callable

import numpy as np

from dkrun.formula.term import Term
from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array
from dkrun.theory import scope

#: The most evaluations of the rates that the search may take.
_MOST_EVALUATIONS = 4000


class _GaveUp(Exception):
    pass


def uniform_value(equation: Equation, term: Term, local: Array, smoothed: Array) -> float:
    """A term where the species have these densities, at the point itself and under the kernel."""
    sensed = {
        name: float((smoothed if each.smoothed else local)[list(each.sources)].sum())
        for name, each in equation.densities_used.items()
    }
    return term.expression if isinstance(term.expression, float) else float(term(**sensed))


def fluxes(equation: Equation, local: Array, smoothed: Array) -> Array:
    """How often each reaction happens per volume and time: its rate times its reactants' ρ."""
    return np.array(
        [
            uniform_value(equation, each.rate, local, smoothed)
            * math.prod(local[list(each.reactants)])
            for each in equation.reactions
        ]
    )


def stoichiometry(equation: Equation) -> Array:
    """How many particles each reaction adds, with the axes (species, reaction)."""
    count = len(equation.species)
    return np.array(
        [[r.change(s) for r in equation.reactions] for s in range(count)], float
    ).reshape(count, -1)


def has_rate_equations(equation: Equation) -> bool:
    """Whether a uniform density stays uniform, and so changes by dρ/dt = Σ ν·flux alone."""
    known = scope.covers(scope.LINEAR, equation)
    return known and scope.is_closed(equation) and equation.homogeneous


def is_first_order(equation: Equation) -> bool:
    """Whether the fluxes are linear in ρ, so that any state's mean obeys the rate equations."""
    return all(len(each.reactants) < 2 and not each.rate.variables for each in equation.reactions)


def steady_densities(equation: Equation) -> Array | None:
    """Each species' density at the fixed point that the rate equations approach or circle.

    None where the box stays empty, or the population dies out or explodes.
    """
    densities = final_densities(equation)
    return densities if densities is not None and densities.any() else None


def final_densities(equation: Equation) -> Array | None:
    """As `steady_densities`, but zeros where the box ends up empty."""
    start = np.array(equation.masses, float) / equation.grid.volume
    nu = stoichiometry(equation)
    flux, calls = fluxes(equation, start, start), [0]
    if not np.all(np.isfinite(flux)):
        return None
    if np.all(np.abs(nu @ flux) <= 1e-12 * (np.abs(nu) @ np.abs(flux))):
        return np.asarray(start)
    scale = max(start.sum(), _source_density(equation))
    largest = 1e12 * max(scale, 1 / equation.grid.volume)

    def slope(rho: Array) -> Array:
        calls[0] += 1
        if calls[0] > _MOST_EVALUATIONS or not np.abs(rho).sum() < largest:
            raise _GaveUp
        return np.asarray(nu @ fluxes(equation, *[np.maximum(rho, 0)] * 2))

    with contextlib.suppress(_GaveUp, ValueError), warnings.catch_warnings(action="ignore"):
        return _follow(slope, start, nu, scale, 30 * scale / (np.abs(nu) @ np.abs(flux)).sum())
    return None


def _source_density(equation: Equation) -> float:
    """Roughly the density at which the other reactions match those that fill an empty box.

    It gives the rate equations a scale where the start has none, and is 0 without a source.
    """
    empty = np.zeros(len(equation.species))
    with np.errstate(all="ignore"):
        source = fluxes(equation, empty, empty).sum()
        if not 0 < source < math.inf:
            return 0.0
        for density in np.logspace(-12, 12, 25) / equation.grid.volume:
            if abs(fluxes(equation, empty + density, empty + density).sum() - source) > source / 2:
                return float(density)
    return 1 / equation.grid.volume


def _follow(
    slope: Callable[[Array], Array], start: Array, nu: Array, scale: float, span: float
) -> Array | None:
    """Integrate dρ/dt = slope(ρ) over ever longer spans, until ρ nears or circles a root.

    `scale` is a typical total density. A billionth of it counts as an empty box.
    """
    from scipy import integrate, linalg, optimize

    basis, rho = linalg.orth(nu), start  # Reactions cannot leave this subspace.
    for _ in range(12):
        solution = integrate.solve_ivp(
            lambda _, y: slope(y),
            (0, span),
            rho,
            "LSODA",
            np.linspace(span / 2, span, 40),
            rtol=1e-5,
            atol=1e-12 * scale,
        )
        if not solution.success:
            return None
        path = solution.y
        rho, middle, span = path[:, -1], path.mean(axis=1), 4 * span
        if (size := middle.sum()) < 1e-9 * scale:
            return np.zeros(len(start))
        found = optimize.root(
            lambda z, m=middle, s=size: basis.T @ slope(m + s * basis @ z) / s,
            np.zeros(basis.shape[1]),
            tol=1e-12,
        )
        root = np.maximum(middle + size * basis @ found.x, 0)
        distances = np.abs(path - root[:, None]).sum(axis=0)
        circles = np.count_nonzero(np.diff(np.sign(np.diff(distances)))) > 2
        if (
            np.abs(found.fun).max() * span < 1e-6
            and root.any()
            and (distances[-1] < 1e-2 * size or circles)
        ):
            return np.asarray(np.where(root > 1e-9 * size, root, 0))
    return None
