"""The uniform state that a run is in, which its config alone does not tell.

Reactions can have several steady states, and a run may reach any of them: along a branch, from a
file, or by noise. So the theory of a run starts the rate equations from the measured masses.
"""

import numpy as np
from numpy.typing import ArrayLike

from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array
from dkrun.theory.uniform import uniform_state

#: Masses that differ by less than this share belong to the same state.
SAME_STATE = 0.1
#: A species with less than this share of the mass is absent: the rate equations cannot follow it.
_ABSENT = 1e-11


def mass_row(equation: Equation) -> str:
    """The name of the row, and of the dataset, that holds the history of each species' mass."""
    return "species_mass" if equation.is_mixture else "mass"


def with_measured_masses(equation: Equation, history: Array, N: int | None) -> Equation:
    """The equation with the mean of a history of masses, whose axes are (time, species).

    Samples that are not finite are left out. Conserved masses stay those of the equation, unless
    they differ by more than the rounding to whole particles.
    """
    history = history.reshape(-1, len(equation.species))
    if not len(history := history[np.isfinite(history).all(axis=1)]):
        return equation
    masses = np.maximum(history.mean(axis=0), 0)
    rounding = 1e-6 * equation.mass + (1 / N if N else 0)
    if equation.conserves_mass and np.abs(masses - equation.masses).max() <= rounding:
        return equation
    masses[masses < _ABSENT * masses.sum()] = 0
    return equation.with_masses(tuple(masses.tolist()))


def is_nearly_uniform(density: Array, one_particle: float) -> bool:
    """Whether a density varies by at most the share `SAME_STATE` of its mean, beyond shot noise.

    `one_particle` is the density of a cell that holds one particle, and 0 without noise. The shot
    noise's variance is allowed five standard errors.
    """
    mean = float(density.mean())
    shot_noise = mean * one_particle * (1 + 5 * np.sqrt(2 / density.size))
    return bool(density.var() <= (SAME_STATE * mean) ** 2 + shot_noise)


def is_near(one: ArrayLike, other: ArrayLike, share: float = SAME_STATE) -> bool:
    """Whether two sets of masses or densities differ by at most a share of the larger total."""
    total = max(np.abs(one).sum(), np.abs(other).sum())
    return bool(np.abs(np.subtract(one, other)).sum() <= share * total)


def steady_masses(equation: Equation) -> Array | None:
    """Each species' mass in the uniform steady state, if there is one."""
    state = uniform_state(equation)
    return state.densities * equation.grid.volume if state else None


def is_steady(equation: Equation, share: float = SAME_STATE) -> bool:
    """Whether the equation's own masses are those of its uniform steady state, within a share."""
    steady = steady_masses(equation)
    return steady is not None and is_near(steady, equation.masses, share)
