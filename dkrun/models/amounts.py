"""How much of each species a run starts with: its share of N, or what its formula gives."""

import math
from functools import lru_cache

import numpy as np

from dkrun.config import Config
from dkrun.config.sections import MAX_SCALE
from dkrun.errors import InputError
from dkrun.formula.term import Term
from dkrun.models.cell_values import on_cells
from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import AXES, Grid


def starting_masses(config: Config, grid: Grid) -> tuple[float, ...]:
    """∫ρ dx of each species at time.start."""
    initial, shares = config.initial, config.shares()
    if initial.file_masses and len(initial.file_masses) == len(shares):
        return initial.file_masses
    if initial.kind == "formula":
        given = written_formulas(config)
        if initial.amounts == "as_written":
            return tuple(
                formula_mass(given[name], grid) if name in given else 0.0 for name in shares
            )
        if given.keys() == shares.keys() and all(each.expression == 0 for each in given.values()):
            return (0.0,) * len(shares)  # An empty box cannot be scaled to a mass of 1.
    return tuple(shares.values())


def expected_particles(config: Config, equation: Equation) -> int:
    """About how many particles the start and the reservoirs put in the box by the end."""
    grid, duration = equation.grid, config.time.end - config.time.start
    masses = list(equation.masses)
    for axis, pair in enumerate(equation.walls):
        for inwards, wall in zip((1, -1), pair, strict=True):
            for s, density in enumerate(wall.densities):
                species = equation.species[s]
                speed = inwards * species.on_grid(species.drift.get(axis)).mean()
                speed += np.abs(species.on_grid(species.speed)).mean() / 2
                depth = math.sqrt(4 / math.pi * abs(species.uniform_response[0]) * duration)
                depth = np.nan_to_num(depth + max(speed, 0) * duration, posinf=0)
                masses[s] += density * grid.volume * float(depth) / grid.length[axis]
    return round((config.N or 0) * min(sum(masses), equation.expected_mass, MAX_SCALE))


def written_formulas(config: Config) -> dict[str, Term]:
    """The formulas of `initial.density` by species. A single one serves them all."""
    given, constants = config.initial.density, config.constants()
    texts = given if isinstance(given, dict) else dict.fromkeys(config.shares(), str(given))
    return {name: Term.parse("density", text, AXES, constants) for name, text in texts.items()}


@lru_cache(maxsize=256)
def formula_mass(term: Term, grid: Grid) -> float:
    return float(formula_density(term, grid).mean() * grid.volume)


def formula_density(term: Term, grid: Grid) -> Array:
    """A start formula in each cell; InputError if it is no density."""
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
    return np.asarray(np.maximum(density, 0))
