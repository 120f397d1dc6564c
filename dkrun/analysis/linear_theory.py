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
from dkrun.numerics.grid import Grid
from dkrun.numerics.shells import Shells
from dkrun.starts.files import with_file_masses
from dkrun.storage.initial_file import read_initial
from dkrun.theory import linear, scope
from dkrun.theory.directions import Drifts, Wavevectors
from dkrun.theory.threshold import Threshold, find_threshold
from dkrun.theory.uniform import Waves, uniform_state, wavenumbers


@dataclass(frozen=True)
class LinearTheory:
    k: Array
    #: The leading eigenvalue. It is complex if any wave travels or oscillates. Where the direction
    #: of a wave matters and is not given, it is that of the least stable direction.
    growth_rate: Array
    #: s(k), which is NaN where the uniform state is unstable; None without N, and for given
    #: wavenumbers where the direction of a wave matters.
    structure_function: Array | None
    #: The wavelength that turns unstable first, if there is one.
    wavelength: float | None
    threshold: Threshold | None
    #: Each species' density in the uniform steady state.
    densities: dict[str, float]
    #: With the axes (species, other species, k); None as `structure_function` is. It is the real
    #: part, except for given wavevectors, where different drifts make it complex.
    partial_structure_function: Array | None


def linear_theory(
    config: Source, k: ArrayLike | None = None, *, wavevectors: ArrayLike | None = None
) -> LinearTheory:
    """Growth rates and s(k), by default on the shells of the result's `k`.

    Give either the wavenumbers `k`, or `wavevectors` with a last axis for their components.

    A config's sweep is left aside. Raises InputError if the model has a term that linear theory
    does not know, or no uniform steady state.
    """
    loaded = load_config(config)
    if (path := loaded.initial.path) and (path.exists() or loaded.initial.amounts == "as_written"):
        loaded = with_file_masses(loaded, read_initial(path, loaded.framework[0]))
    equation = build_equation(loaded)
    waves = _waves(equation.grid, k, wavevectors)
    if unknown := " or ".join(equation.terms_beyond(scope.LINEAR)):
        raise InputError(f"linear theory of a uniform steady state does not cover {unknown}")
    if obstacle := Drifts(equation).obstacle:
        raise InputError(f"linear theory does not cover {obstacle}")
    if (state := uniform_state(equation)) is None:
        raise InputError(
            "linear theory needs a uniform steady state, which this model's terms, walls or "
            "reactions do not leave it"
        )
    rates, partial = state.eigenvalue(waves), None
    if loaded.N and wavevectors is not None:
        partial = state.partial_structure(loaded.N, waves)
    elif loaded.N and k is None and state.drifts.anisotropic:
        partial = linear.partial_structure_on_shells(equation, loaded.N)
    elif loaded.N:
        partial = linear.partial_structure(equation, loaded.N, waves)
    return LinearTheory(
        wavenumbers(waves),
        rates if rates.imag.any() else rates.real,
        None if partial is None else partial.real.sum(axis=(-2, -1)),
        linear.pattern_wavelength(equation),
        find_threshold(families(loaded)),
        dict(zip(equation.names, state.densities.tolist(), strict=True)),
        None if partial is None else np.moveaxis(partial, (-2, -1), (0, 1)),
    )


def _waves(grid: Grid, k: ArrayLike | None, wavevectors: ArrayLike | None) -> Waves:
    if wavevectors is None:
        torus = grid.periodic_part if grid.periodic_axes else grid
        return Shells(torus).k if k is None else np.asarray(k, float)
    if k is not None:
        raise InputError("give either k or wavevectors, not both")
    components = np.asarray(wavevectors, float)
    if components.shape[-1:] != (grid.dimension,):
        raise InputError(
            f"wavevectors needs a last axis of length {grid.dimension}, one entry for each axis of "
            f"the box, but has the shape {components.shape}"
        )
    return Wavevectors(components)
