"""Initial densities. Every framework and realization starts from the same one."""

import math
from collections.abc import Mapping, Sequence
from typing import assert_never

import numpy as np

from dkrun.config import Config, Framework
from dkrun.config.schema import MAX_PARTICLES
from dkrun.config.sections import MAX_SCALE, MIN_SCALE
from dkrun.errors import InputError
from dkrun.models.amounts import formula_density, written_formulas
from dkrun.models.building import build_equation
from dkrun.models.equation import Equation, total_mass
from dkrun.numerics import streams
from dkrun.numerics.buffers import Array, Record
from dkrun.numerics.grid import Grid
from dkrun.starts.files import file_densities, masses_from_file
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

    The density integrates to 1. If the run's mass is another, or a result, it is the entry `mass`.
    `stored` holds what was read from the file that `initial.path` names, and `equation` is the
    config's, if the caller has it.
    """
    equation = equation or build_equation(config)
    grid, masses = equation.grid, np.array(equation.masses)
    state = sampling_of(config, stored or {})
    if stored and config.initial.kind == "file":
        masses = masses_from_file(config, equation, stored)
        densities = file_densities(config, equation, stored)
        profiles = [shape_of(each, grid) for each in densities] * (len(masses) // len(densities))
    elif config.initial.kind == "formula":
        profiles = _from_formulas(config, equation)
    else:
        profiles = [_profile(config, equation)] * len(masses)
    if equation.conserves_mass and not masses.any():
        raise InputError(
            f"initial.{'path' if stored else 'density'}: the start is 0 in every cell, and the "
            "model has no source or reservoir to fill the box"
        )
    _check_count(config.N if framework != "deterministic" else None, masses.sum(), equation)
    if amplitude := config.initial.perturbation:
        generator = streams.perturbation(config.seed or 0, *origin_of(config, stored))
        profiles = [grid.normalised(perturbed(each, amplitude, generator)) for each in profiles]
    state |= scaled_state(profiles, masses)
    if framework == "particles" and stored and "positions" in stored and not amplitude:
        numbers = [part.number for part in parts_of(state, grid, config.N or 0)]
        state |= _kept_positions(stored, equation.names, numbers)
    return state


def scaled_state(profiles: Sequence[Array], masses: Array) -> Record:
    """The `density`, `mass` and for several species `species_density`, from unit profiles."""
    total = total_mass(masses.tolist())
    parts = np.array([m / (total or 1) * each for m, each in zip(masses, profiles, strict=True)])
    state = {"density": parts.sum(axis=0), "mass": np.array(total)}
    return state | ({"species_density": parts} if len(parts) > 1 else {})


def _check_count(N: int | None, mass: float, equation: Equation) -> None:
    if not (mass == 0 or MIN_SCALE <= mass <= MAX_SCALE):
        raise InputError(
            f"initial: the start has a mass of {mass:.3g}; choose units in which it lies between "
            f"{MIN_SCALE:g} and {MAX_SCALE:g}"
        )
    if N and (round(N * mass) > MAX_PARTICLES or (equation.conserves_mass and not round(N * mass))):
        raise InputError(
            f"initial: a mass of {mass:.4g} with N = {N} is {N * mass:.3g} particles, but there "
            f"must be 1 to {MAX_PARTICLES:.0e}. A density is in units of N particles per volume"
        )


def _kept_positions(stored: Mapping[str, Array], names: list[str], numbers: list[int]) -> Record:
    """A run's particles in the order of these species, if there are just so many of each."""
    there = np.isfinite(stored["positions"][:, 0])
    kinds = np.zeros(there.sum(), int)
    if "particle_species" in stored and len(names) > 1:
        ours = np.array([names.index(name) for name in stored["species"].tolist()])
        kinds = ours[stored["particle_species"][there].astype(int)]
    if np.bincount(kinds, minlength=len(names)).tolist() != numbers:
        return {}
    positions = stored["positions"][there][np.argsort(kinds, kind="stable")]
    fractions = (positions - stored["origin"]) / stored["length"]
    return {"positions": fractions, "numbers": np.array(numbers)}


def shape_of(density: Array, grid: Grid) -> Array:
    """The density scaled to unit mass. An empty one stands in as uniform."""
    return grid.normalised(density) if density.sum() > 0 else np.full(grid.shape, 1 / grid.volume)


def perturbed(density: Array, amplitude: float, generator: np.random.Generator) -> Array:
    # Uniform numbers of unit variance; a bounded factor can be kept from going negative.
    noise = generator.uniform(-math.sqrt(3), math.sqrt(3), density.shape)
    return np.asarray(density * np.maximum(1 + amplitude * noise, 0))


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


def _from_formulas(config: Config, equation: Equation) -> list[Array]:
    """Each species' profile. A species with a share but no formula is uniform."""
    grid, formulas, profiles = equation.grid, written_formulas(config), []
    for species in equation.species:
        term = formulas.get(species.name) if species.share else None
        density = np.ones(grid.shape) if term is None else formula_density(term, grid)
        if term and not density.any():
            raise InputError(
                f"initial.density: {term.text!r} is 0 in every cell, so it cannot be scaled to a "
                f"mass of {species.share:.4g}. To start empty, set `initial.amounts: as_written`"
                + "; otherwise widen it, or raise grid.shape"
                * bool(term.variables)
            )
        profiles.append(grid.normalised(density))
    return profiles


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
