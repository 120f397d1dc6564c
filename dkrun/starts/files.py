"""From what `initial.path` holds to each species' density and mass."""

from collections.abc import Mapping

import numpy as np

from dkrun.config import Config
from dkrun.errors import InputError
from dkrun.models.building import build_equation
from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import Grid


def with_file_masses(config: Config, stored: Mapping[str, Array] | None) -> Config:
    """The config of a run from this file, which then gives the right equation without the file."""
    if not stored:
        return config
    config = _noting(config, None)
    equation = build_equation(config)
    masses = tuple(masses_from_file(config, equation, stored).tolist())
    same = np.allclose(masses, equation.masses, rtol=1e-12, atol=0)
    return config if same else _noting(config, masses)


def _noting(config: Config, masses: tuple[float, ...] | None) -> Config:
    """The config with these `initial.file_masses`."""
    initial = config.initial.model_copy(update={"file_masses": masses})
    return config.model_copy(update={"initial": initial})


def masses_from_file(config: Config, equation: Equation, stored: Mapping[str, Array]) -> Array:
    """What each species starts with.

    Unless the amounts are as written, a model that conserves mass has a total of 1. Its species
    then have their shares, or where no share is given, the proportions of the earlier run.
    """
    masses = masses_in_file(config, equation, stored)
    if config.initial.amounts == "as_written" or not equation.conserves_mass:
        return masses
    if not masses.any():
        return masses
    if "species_density" in stored and not config.has_shares:
        return np.asarray(masses / masses.sum())
    return np.array(list(config.shares().values()))


def masses_in_file(config: Config, equation: Equation, stored: Mapping[str, Array]) -> Array:
    """A run from another box keeps its mass, unless its density is to be taken as written."""
    grid, as_written = equation.grid, config.initial.amounts == "as_written"
    volume = grid.volume if as_written else np.prod(stored.get("length", grid.length))
    densities = file_densities(config, equation, stored)
    if len(densities) == len(equation.species):
        return np.array([each.mean() * volume for each in densities])
    if as_written and densities[0].any():
        raise InputError(
            f"initial.path: {config.initial.path} holds one density, but `amounts: as_written` "
            f"needs one for each of {', '.join(equation.names)}. Save them as one array with the "
            "species along its first axis, or remove initial.amounts to share this one out"
        )
    return np.array([share * densities[0].mean() * volume for share in config.shares().values()])


def file_densities(config: Config, equation: Equation, stored: Mapping[str, Array]) -> list[Array]:
    """Each species' density, or only their total if that is all that the file has."""
    grid, source, names = equation.grid, f"initial.path: {config.initial.path}", equation.names
    given = stored["density"]
    if "species_density" in stored and len(names) > 1:
        theirs = dict(zip(stored["species"].tolist(), stored["species_density"], strict=True))
        as_written = config.initial.amounts == "as_written"
        if not (theirs.keys() <= set(names) if as_written else theirs.keys() == set(names)):
            hint = "; with `initial.amounts: as_written` the others start empty"
            raise InputError(
                f"{source} has the species {', '.join(theirs)}, not {', '.join(names)}"
                + hint * (theirs.keys() < set(names))
            )
        return [_checked(theirs.get(name, 0 * given), grid, source) for name in names]
    by_species = len(names) > 1 and given.shape == (len(names), *grid.shape)
    return [_checked(each, grid, source) for each in (given if by_species else [given])]


def are_cell_centres(values: Array, grid: Grid) -> bool:
    """Whether a column of a file holds the x of a 1D grid's cells, to a hundredth of a cell."""
    is_line = grid.dimension == 1 and values.shape == grid.shape
    return is_line and np.allclose(values, grid.centres()[0], rtol=0, atol=0.01 * grid.spacing[0])


def _checked(density: Array, grid: Grid, source: str) -> Array:
    if density.shape == (*grid.shape, 2) and grid.dimension == 1:
        if not are_cell_centres(density[:, 0], grid):
            centres = grid.centres()[0]
            raise InputError(
                f"{source} has two columns, but the first is not the cell centres {centres[0]:g}, "
                f"{centres[1]:g}, … {centres[-1]:g}. Give those, or the density alone with a "
                "point for its decimals"
            )
        density = density[:, 1]
    if density.shape != grid.shape:
        raise InputError(
            f"{source} holds a density of shape {list(density.shape)}, but grid.shape is "
            f"{list(grid.shape)}; make them the same"
        )
    if density.dtype.kind not in "fiub" or not np.all(np.isfinite(density)):
        raise InputError(f"{source} must hold real, finite numbers")
    density = np.ascontiguousarray(density, float)
    # A noisy field has some negative cells; a wave around zero is not a density at all.
    if density.any() and not density.sum() > 0.1 * np.abs(density).sum():
        raise InputError(f"{source} is not a density: too much of it is zero or negative")
    return density
