"""The start of a point on a branch, which is where the last one ended."""

import numpy as np

from dkrun.config import Config, Framework
from dkrun.models.equation import Equation
from dkrun.numerics import streams
from dkrun.numerics.buffers import Record
from dkrun.starts.profiles import initial_state, perturbed, with_shares
from dkrun.starts.sampling import sampling_of
from dkrun.theory.linear import fastest_growth

#: A density that varies by less than this share of its mean has lost its perturbation.
FLAT = 1e-6


def carried_state(
    config: Config, framework: Framework, equation: Equation, origin: Record
) -> Record:
    """The last point's final state, perturbed anew if it could not leave an unstable one.

    Without noise, stable points damp the perturbation down to rounding, and the branch would
    then stay uniform far past the threshold.
    """
    state = origin | sampling_of(config, origin)
    parts = origin.get("species_density", origin["density"][None])
    flat = framework == "deterministic" and all(each.std() <= FLAT * each.mean() for each in parts)
    if flat and fastest_growth(equation):
        uniform = (
            config
            if config.initial.kind == "uniform"
            else config.updated({"initial": {"kind": "uniform"}})
        )
        if equation.conserves_mass:
            return initial_state(uniform, framework, equation=equation)
        parts = perturbed(
            parts, uniform.initial.perturbation, streams.perturbation(config.seed or 0)
        )
        return {"mass": origin["mass"], "density": parts.sum(axis=0), "species_density": parts}
    if len(parts) > 1 and equation.conserves_mass:  # The shares may be what is swept.
        profiles = [
            equation.grid.normalised(each if each.sum() > 0 else origin["density"])
            for each in parts
        ]
        state |= with_shares(profiles, np.array([species.share for species in equation.species]))
    return state
