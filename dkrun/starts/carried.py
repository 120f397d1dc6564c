"""The start of a point on a branch, which is where the last one ended."""

from dkrun.config import Config, Framework
from dkrun.models.building import build_equation
from dkrun.numerics.buffers import Record
from dkrun.starts.profiles import initial_state
from dkrun.starts.sampling import sampling_of
from dkrun.theory.linear import fastest_growth

#: A density that varies by less than this share of its mean has lost its perturbation.
FLAT = 1e-6


def carried_state(config: Config, framework: Framework, origin: Record) -> Record:
    """The last point's final state, perturbed anew if it could not leave an unstable one.

    Without noise, stable points damp the perturbation down to rounding, and the branch would
    then stay uniform far past the threshold.
    """
    density = origin["density"]
    flat = framework == "deterministic" and density.std() < FLAT * density.mean()
    if not (flat and fastest_growth(build_equation(config))):
        return origin | sampling_of(config, origin)
    if config.initial.kind != "uniform":
        config = config.updated({"initial": {"kind": "uniform"}})
    return initial_state(config, framework)
