"""Spreading fronts: where they are, and how much noise speeds them up."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from dkrun.models.grid import Grid


class PowerLaw(NamedTuple):
    """y = prefactor·x^exponent, with the exponent's standard error (NaN from two points)."""

    exponent: float
    prefactor: float
    error: float


def front_position(
    mean_density: NDArray[np.float64], grid: "Grid", threshold: float
) -> NDArray[np.float64]:
    """How far right of the box centre the last cell with density ≥ threshold is; NaN if none.

    Cells run along the last axis.
    """
    reached = mean_density >= threshold
    offsets = grid.centres()[0] - grid.length[0] / 2
    last = offsets[::-1][reached[..., ::-1].argmax(axis=-1)]
    return np.where(reached.any(axis=-1), last, np.nan)


def at_wall(front: float, grid: "Grid") -> bool:
    """Whether a front position says no more than that the density fills the box."""
    return front >= min(0.97 * grid.length[0] / 2, grid.length[0] / 2 - grid.spacing[0])


def effective_diffusivity(mean: NDArray[np.float64], variance: NDArray[np.float64]) -> float:
    """D̂, the least-squares slope through the origin of ⟨ρ²⟩ = mean² + variance against mean²."""
    return float(1 + np.sum(mean**2 * variance) / np.sum(mean**4))


def reaches_wall(
    first_profile: NDArray[np.float64], later_profile: NDArray[np.float64], threshold: float
) -> bool:
    """Whether a side of the box that was all below the threshold no longer is."""
    return any(
        first_profile.take(side, axis).max() < threshold <= later_profile.take(side, axis).max()
        for axis in range(first_profile.ndim)
        for side in (0, -1)
    )


def fit_power_law(x: ArrayLike, y: ArrayLike) -> PowerLaw | None:
    """Fit a line to log y against log x where both are positive; None without two such x."""
    pairs = np.array([x, y], dtype=np.float64)
    log_x, log_y = np.log(pairs[:, (pairs > 0).all(axis=0)])
    if np.unique(log_x).size < 2:
        return None
    centred = log_x - log_x.mean()
    exponent = centred @ log_y / (centred @ centred)
    residual = log_y - log_y.mean() - exponent * centred
    freedom = log_x.size - 2
    error = np.sqrt(residual @ residual / freedom / (centred @ centred)) if freedom else np.nan
    prefactor = np.exp(log_y.mean() - exponent * log_x.mean())
    return PowerLaw(float(exponent), float(prefactor), float(error))


def fit_front(time: NDArray[np.float64], front: NDArray[np.float64]) -> PowerLaw | None:
    """The front's power law in time, without the first tenth, which remembers the start."""
    later = time >= time[0] + 0.1 * (time[-1] - time[0])
    return fit_power_law(time[later], front[later])
