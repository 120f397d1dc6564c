"""`linear_theory`: what is known of a config's uniform state without running it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dkrun.config import load_config
from dkrun.config.loading import Source
from dkrun.errors import InputError
from dkrun.models.building import build_equation
from dkrun.models.family import families
from dkrun.numerics.buffers import Array
from dkrun.numerics.shells import Shells
from dkrun.theory import linear
from dkrun.theory.threshold import Threshold, find_threshold


@dataclass(frozen=True)
class LinearTheory:
    k: Array
    growth_rate: Array
    #: s(k), which is NaN where the uniform state is unstable; None without N.
    structure_function: Array | None
    #: The wavelength that turns unstable first, if there is one.
    wavelength: float | None
    threshold: Threshold | None


def linear_theory(config: Source, k: ArrayLike | None = None) -> LinearTheory:
    """Growth rates and s(k), by default on the shells of the result's `k`.

    A config's sweep is left aside. Raises InputError if the model has no uniform state.
    """
    loaded = load_config(config)
    equation = build_equation(loaded)
    wavenumbers = (
        Shells(equation.grid.periodic_part if equation.grid.periodic_axes else equation.grid).k
        if k is None
        else np.asarray(k, float)
    )
    if (rates := linear.growth_rate(equation, wavenumbers)) is None:
        raise InputError(
            "linear theory needs a uniform state, which this model or its walls disturb"
        )
    s = linear.structure_function(equation, loaded.N, wavenumbers) if loaded.N else None
    wavelength, threshold = linear.pattern_wavelength(equation), find_threshold(families(loaded))
    return LinearTheory(wavenumbers, rates, s, wavelength, threshold)
