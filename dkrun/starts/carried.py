"""The start of a point on a branch, which is where the last one ended."""

import numpy as np

from dkrun.config import Config, Framework
from dkrun.config.sections import UNIFORM_PERTURBATION
from dkrun.models.equation import Equation
from dkrun.numerics import streams
from dkrun.numerics.buffers import Record
from dkrun.numerics.grid import Grid
from dkrun.starts.profiles import perturbed, scaled_state, shape_of
from dkrun.starts.sampling import parts_of, sampling_of
from dkrun.theory.linear import fastest_growth

#: A density that varies by less than this share of its mean has lost its perturbation.
FLAT = 1e-6


def carried_state(
    config: Config, framework: Framework, equation: Equation, origin: Record, *, new_shares: bool
) -> Record:
    """The last point's final state, perturbed anew if it could not leave an unstable one.

    Without noise, stable points damp the perturbation down to rounding, and the branch would
    then stay uniform far past the threshold.

    Each species keeps its profile. It is scaled to this point's starting mass if masses are
    conserved, or if the point has `new_shares`.
    """
    state, grid = origin | sampling_of(config, origin), equation.grid
    parts = origin.get("species_density", origin["density"][None])
    rescaled = equation.conserves_mass or new_shares
    masses = np.array(equation.masses if rescaled else _masses_of(origin, grid))
    flat = framework == "deterministic" and all(each.std() <= FLAT * each.mean() for each in parts)
    if flat and fastest_growth(equation.with_masses(tuple(masses.tolist()))):
        initial, generator = config.initial, streams.perturbation(config.seed or 0)
        amplitude = initial.perturbation if initial.kind == "uniform" else UNIFORM_PERTURBATION
        uniform = np.full(grid.shape, 1 / grid.volume)
        profiles = [grid.normalised(perturbed(uniform, amplitude, generator)) for _ in parts]
        return scaled_state(profiles, masses)
    if not rescaled:
        return state
    if len(parts) == 1:
        return state | {"mass": np.array(equation.mass)}
    profiles = [shape_of(each if each.sum() > 0 else origin["density"], grid) for each in parts]
    return state | scaled_state(profiles, masses)


def _masses_of(state: Record, grid: Grid) -> list[float]:
    return [float(part.density.sum() * grid.cell_volume) for part in parts_of(state, grid, 0)]
