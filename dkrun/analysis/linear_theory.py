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
from dkrun.starts.files import with_file_masses
from dkrun.storage.initial_file import read_initial
from dkrun.theory import linear, scope
from dkrun.theory.threshold import Threshold, find_threshold
from dkrun.theory.uniform import uniform_state


@dataclass(frozen=True)
class LinearTheory:
    k: Array
    #: The leading eigenvalue. It is complex if any wave travels or oscillates.
    growth_rate: Array
    #: s(k), which is NaN where the uniform state is unstable; None without N.
    structure_function: Array | None
    #: The wavelength that turns unstable first, if there is one.
    wavelength: float | None
    threshold: Threshold | None
    #: Each species' density in the uniform steady state.
    densities: dict[str, float]
    #: With the axes (species, other species, k); None without N.
    partial_structure_function: Array | None


def linear_theory(config: Source, k: ArrayLike | None = None) -> LinearTheory:
    """Growth rates and s(k), by default on the shells of the result's `k`.

    A config's sweep is left aside. Raises InputError if the model has a term that linear theory
    does not know, or no uniform steady state.
    """
    loaded = load_config(config)
    if (path := loaded.initial.path) and (path.exists() or loaded.initial.amounts == "as_written"):
        loaded = with_file_masses(loaded, read_initial(path, loaded.framework[0]))
    equation = build_equation(loaded)
    wavenumbers = (
        Shells(equation.grid.periodic_part if equation.grid.periodic_axes else equation.grid).k
        if k is None
        else np.asarray(k, float)
    )
    if unknown := " or ".join(equation.terms_beyond(scope.LINEAR)):
        raise InputError(f"linear theory of a uniform steady state does not cover {unknown}")
    if (state := uniform_state(equation)) is None:
        raise InputError(
            "linear theory needs a uniform steady state, which this model's terms, walls or "
            "reactions do not leave it"
        )
    rates = state.eigenvalue(wavenumbers)
    partial = state.partial_structure(loaded.N, wavenumbers) if loaded.N else None
    return LinearTheory(
        wavenumbers,
        rates if rates.imag.any() else rates.real,
        None if partial is None else partial.sum(axis=(-2, -1)),
        linear.pattern_wavelength(equation),
        find_threshold(families(loaded)),
        dict(zip(equation.names, state.densities.tolist(), strict=True)),
        None if partial is None else np.moveaxis(partial, (-2, -1), (0, 1)),
    )
