"""Initial densities. Every framework and realization starts from the same one."""

import math
from collections.abc import Mapping, Sequence
from typing import assert_never

import numpy as np

from dkrun.config import Config, Framework
from dkrun.errors import InputError
from dkrun.formula.term import Term
from dkrun.models.building import build_equation
from dkrun.models.cell_values import on_cells
from dkrun.models.equation import Equation
from dkrun.numerics import streams
from dkrun.numerics.buffers import Array, Record
from dkrun.numerics.grid import AXES, Grid
from dkrun.starts.sampling import parts_of, sampling_of
from dkrun.theory import exact
from dkrun.theory.linear import pattern_wavelength

#: ρ ∝ exp(contrast·Σ cos k·x) makes the clusters of a hexagonal start about six times the mean.
_HEXAGONAL_CONTRAST = 0.8


def initial_state(
    config: Config,
    framework: Framework,
    stored: Mapping[str, Array] | None = None,
    equation: Equation | None = None,
) -> Record:
    """The `density` at `time.start`, its `sampling`, and any `positions` as fractions of the box.

    `stored` holds what was read from the file that `initial.path` names, and `equation` is the
    config's, if the caller has it.
    """
    equation = equation or build_equation(config)
    grid, shares = equation.grid, np.array([species.share for species in equation.species])
    state = sampling_of(config, stored or {})
    if stored and config.initial.kind == "file":
        profiles, masses = _from_file(config, equation, stored)
        if not equation.conserves_mass:
            state["mass"], shares = np.array(masses.sum()), masses / masses.sum()
    elif config.initial.kind == "formula":
        formulas = formulas_of(config, equation)
        profiles = [_from_formula(each, grid) for each in formulas]
    else:
        profiles = [_profile(config, equation)] * len(shares)
    if amplitude := config.initial.perturbation:
        generator = streams.perturbation(config.seed or 0, *origin_of(config, stored))
        profiles = [grid.normalised(perturbed(each, amplitude, generator)) for each in profiles]
    state |= with_shares(profiles, shares)
    if framework == "particles" and stored and "positions" in stored and not amplitude:
        there = np.isfinite(stored["positions"][:, 0])
        kinds = stored.get("particle_species", np.zeros(len(there)))[there].astype(int)
        numbers = np.bincount(kinds, minlength=len(shares))
        if numbers.tolist() == [part.number for part in parts_of(state, grid, config.N or 0)]:
            state["positions"] = (stored["positions"][there] - stored["origin"]) / stored["length"]
            state["numbers"] = numbers
    return state


def with_shares(profiles: Sequence[Array], shares: Array) -> Record:
    """The `density`, and for several species `species_density`, from profiles of unit mass."""
    parts = np.array([share * each for share, each in zip(shares, profiles, strict=True)])
    return {"density": parts.sum(axis=0)} | ({"species_density": parts} if len(parts) > 1 else {})


def perturbed(density: Array, amplitude: float, generator: np.random.Generator) -> Array:
    # Uniform numbers of unit variance; a bounded factor can be kept from going negative.
    noise = generator.uniform(-math.sqrt(3), math.sqrt(3), density.shape)
    return np.asarray(density * np.maximum(1 + amplitude * noise, 0))


def _from_file(
    config: Config, equation: Equation, stored: Mapping[str, Array]
) -> tuple[list[Array], Array]:
    """Each species' profile and mass. A file that has only their total is shared out as N is."""
    grid, source, names = equation.grid, f"initial.path: {config.initial.path}", equation.names
    volume, given = np.prod(stored.get("length", grid.length)), stored["density"]
    if "species_density" in stored and len(names) > 1:
        if sorted(theirs := stored["species"].tolist()) != sorted(names):
            raise InputError(
                f"{source} has the species {', '.join(theirs)}, not {', '.join(names)}"
            )
        given = stored["species_density"][[theirs.index(name) for name in names]]
    elif len(names) == 1 or given.shape != (len(names), *grid.shape):
        shares = np.array([species.share for species in equation.species])
        return [_checked(given, grid, source)] * len(names), shares * _fitted(
            given, grid, ""
        ).mean() * volume
    total = _checked(given.sum(axis=0), grid, source)
    profiles = [_checked(each, grid, source) if each.any() else total for each in given]
    return profiles, given.reshape(len(names), -1).mean(axis=1) * volume


def origin_of(config: Config, stored: Mapping[str, Array] | None) -> list[str]:
    """What sets the random numbers of a start from a file apart from those that made the file."""
    return [stored["digest"].item()] if stored and not config.began_in_format else []


def _profile(config: Config, equation: Equation) -> Array:
    grid = equation.grid
    match config.initial.kind:
        case "uniform":
            return np.full(grid.shape, 1 / grid.volume)
        case "gaussian":
            return exact.gaussian(grid, config.initial.width or min(grid.length) / 10)
        case "barenblatt":
            return _barenblatt(equation, config.time.start)
        case "steady":
            if (density := exact.steady_profile(equation)) is None:
                raise InputError(
                    "initial.kind: steady needs independent particles with a positive diffusivity "
                    "and a known steady state, as in model I; choose another kind"
                )
            return density
        case "hexagonal":
            return _hexagonal(grid, config.initial.wavelength or pattern_wavelength(equation))
        case "formula" | "file":
            raise ValueError("this kind needs its formulas, or the file's contents")
        case unknown:
            assert_never(unknown)


def formulas_of(config: Config, equation: Equation) -> list[Term]:
    """Each species' initial density. A species that `initial.density` leaves out is uniform."""
    given, constants = config.initial.density, config.model.constants()
    texts = [
        given.get(name, "1") if isinstance(given, dict) else str(given) for name in equation.names
    ]
    pairs = zip(texts, equation.species, strict=True)
    return [
        Term.parse("density", text if each.share else "1", AXES, constants) for text, each in pairs
    ]


def _from_formula(term: Term, grid: Grid) -> Array:
    density = on_cells(term, grid)
    wrong = ~(np.isfinite(density) & (density >= -1e-12 * np.nanmax(np.abs(density), initial=0)))
    if wrong.any():
        cell = np.unravel_index(wrong.argmax(), grid.shape)
        place = ", ".join(
            f"{n} = {x[i]:.4g}" for n, x, i in zip(AXES, grid.centres(), cell, strict=False)
        )
        raise InputError(
            f"initial.density: {term.text!r} is {density[cell]:.4g} at {place}; it must be finite "
            "and not negative in the whole box"
        )
    if not density.sum() > 0:
        raise InputError(
            f"initial.density: {term.text!r} is 0 in every cell; widen it, or raise grid.shape"
        )
    return grid.normalised(np.maximum(density, 0))


def _barenblatt(equation: Equation, start: float) -> Array:
    if (density := exact.barenblatt(equation, start)) is None:
        raise InputError(
            "initial.kind: barenblatt needs time.start ≥ 0 and a model whose only term is a "
            "diffusivity c·rho**n, as in model II; choose another kind, such as gaussian"
        )
    radius = exact.barenblatt_front(equation, start) or 0.0
    if radius > min(equation.grid.length) / 2:
        raise InputError(
            f"initial.kind: at time.start = {start:g} the Barenblatt profile is {2 * radius:.3g} "
            "wide and does not fit the box; start earlier or enlarge grid.length"
        )
    return density


def _hexagonal(grid: Grid, wavelength: float | None) -> Array:
    """The triad of box modes nearest to an equilateral one: peaks in 1D, columns in 3D."""
    if wavelength is None:
        raise InputError(
            "initial.kind: hexagonal needs initial.wavelength, as this model selects none itself"
        )
    if not 2 * max(grid.spacing[:2]) < wavelength <= 2 * min(grid.length[:2]):
        raise InputError(
            f"initial.kind: a hexagonal wavelength of {wavelength:.3g} does not fit the grid; "
            "set initial.wavelength between two cells and the box's side"
        )
    sides = np.array(grid.length[:2])
    if grid.dimension == 1:
        modes = np.maximum(np.rint(sides / wavelength), 1)[None, :]
    else:
        angles = np.linspace(0, 2 * np.pi / 3, 720)[:, None] + [0, 2 * np.pi / 3]
        pairs = np.rint(np.stack([np.cos(angles), np.sin(angles)], axis=-1) * sides / wavelength)
        triads = np.concatenate([pairs, -pairs.sum(axis=1, keepdims=True)], axis=1)
        misfit = np.linalg.norm(triads / sides, axis=-1) * wavelength - 1
        modes = triads[np.argmin((misfit**2).sum(axis=1))]
    x = [each - low for each, low in zip(grid.coordinates().values(), grid.corner, strict=True)]
    waves = sum(
        np.cos(
            sum(
                2 * np.pi * m / side * x[axis]
                for axis, (m, side) in enumerate(zip(mode, sides, strict=True))
            )
        )
        for mode in modes
    )
    return grid.normalised(np.broadcast_to(np.exp(_HEXAGONAL_CONTRAST * waves), grid.shape))


def _fitted(density: Array, grid: Grid, source: str) -> Array:
    if density.shape == (*grid.shape, 2) and grid.dimension == 1:
        if not np.allclose(density[:, 0], grid.centres()[0], rtol=0, atol=0.01 * grid.spacing[0]):
            raise InputError(
                f"{source} has two columns, but the first is not the cell centres. Give the "
                "density alone, with a point for its decimals"
            )
        density = density[:, 1]
    if density.shape != grid.shape:
        raise InputError(
            f"{source} holds a density of shape {list(density.shape)}, but grid.shape is "
            f"{list(grid.shape)}; make them the same"
        )
    return density


def _checked(density: Array, grid: Grid, source: str) -> Array:
    density = _fitted(density, grid, source)
    if density.dtype.kind not in "fiub" or not np.all(np.isfinite(density)):
        raise InputError(f"{source} must hold real, finite numbers")
    density = np.ascontiguousarray(density, float)
    # A noisy field has some negative cells; a wave around zero is not a density at all.
    if not density.sum() > 0.1 * np.abs(density).sum():
        raise InputError(f"{source} is not a density: too much of it is zero or negative")
    return grid.normalised(density)
