"""Where the uniform state is unstable, and what that means for a state that is carried there."""

from dkrun.config import Config, Framework
from dkrun.models import theory
from dkrun.models.equation import build_equation
from dkrun.models.initial import initial_state
from dkrun.models.shells import Shells
from dkrun.storage.codec import Record

#: A density that varies by less than this share of its mean has lost its perturbation.
FLAT = 1e-6


def fastest_growth(config: Config) -> float:
    """The growth rate of the box's most unstable wave on the uniform state; 0 if none grows."""
    grid = build_equation(config).grid
    rates = theory.growth_rate(config, Shells(grid).k) if grid.periodic else None
    return 0.0 if rates is None else max(float(rates.max()), 0.0)


def carried_state(config: Config, framework: Framework, origin: Record) -> Record:
    """The last point's final state, perturbed anew if it could not leave an unstable one.

    Without noise, stable points damp the perturbation down to rounding, and the branch would
    then stay uniform far past the threshold.
    """
    density = origin["density"]
    flat = framework == "deterministic" and density.std() < FLAT * density.mean()
    if not (flat and fastest_growth(config)):
        return origin
    if config.initial.kind != "uniform":
        config = config.updated({"initial": {"kind": "uniform"}})
    return initial_state(config, framework)
