"""The uniform steady state that the reactions lead to from the start."""

import contextlib
import math
import warnings
from collections.abc import Callable

import numpy as np

from dkrun.formula.term import Term
from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array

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


def steady_densities(equation: Equation) -> Array | None:
    """Each species' density at the fixed point that the rate equations approach or circle.

    None where the population dies out or explodes.
    """
    start = np.array([s.share for s in equation.species]) / equation.grid.volume
    nu = stoichiometry(equation)
    flux, calls = fluxes(equation, start, start), [0]
    if not np.all(np.isfinite(flux)):
        return None
    if np.all(np.abs(nu @ flux) <= 1e-12 * (np.abs(nu) @ np.abs(flux))):
        return np.asarray(start)

    def slope(rho: Array) -> Array:
        calls[0] += 1
        if calls[0] > _MOST_EVALUATIONS or not np.abs(rho).sum() < 1e12 * start.sum():
            raise _GaveUp
        return np.asarray(nu @ fluxes(equation, *[np.maximum(rho, 0)] * 2))

    with contextlib.suppress(_GaveUp, ValueError), warnings.catch_warnings(action="ignore"):
        return _follow(slope, start, nu, 30 * start.sum() / (np.abs(nu) @ np.abs(flux)).sum())
    return None


def _follow(slope: Callable[[Array], Array], start: Array, nu: Array, span: float) -> Array | None:
    """Integrate dρ/dt = slope(ρ) over ever longer spans, until ρ nears or circles a root."""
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
            atol=1e-12 * start.sum(),
        )
        if not solution.success:
            return None
        path = solution.y
        rho, middle, span = path[:, -1], path.mean(axis=1), 4 * span
        if (size := middle.sum()) < 1e-9 * start.sum():
            return None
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
