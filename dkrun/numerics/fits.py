"""Fits to a few points."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class PowerLaw(NamedTuple):
    """y = prefactor·x^exponent, with the exponent's standard error (NaN from two points)."""

    exponent: float
    prefactor: float
    error: float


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
