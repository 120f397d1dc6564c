"""Where a run would not begin with quite what it was given."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
from scipy import special

from dkrun.config import Config, Framework
from dkrun.formula.term import Term
from dkrun.models.cell_values import cell_means, misplaced, on_cells
from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import Grid
from dkrun.solvers.choice import Choice
from dkrun.starts.profiles import formulas_of


def check_start(
    config: Config,
    framework: Framework,
    choice: Choice,
    stored: Mapping[str, Array] | None,
    initial: Mapping[str, Array],
) -> Iterator[str]:
    """`stored` is what `initial.path` holds, and `initial` what has been made of it."""
    kind, equation, settings = choice
    if config.initial.kind == "gaussian" and (width := config.initial.width):
        inside = math.prod(special.erf(side / width / math.sqrt(8)) for side in config.grid.length)
        if inside < 0.99:
            yield (
                f"the box cuts off {1 - inside:.0%} of the Gaussian start, and the rest is scaled "
                "up. Lower initial.width, or enlarge grid.length"
            )
    if config.initial.kind == "formula":
        for term in dict.fromkeys(formulas_of(config, equation)):
            yield from _check_formula(term, equation.grid)
    if stored:
        yield from _check_mass(config, stored, initial)
    if stored and "length" in stored:
        yield from _check_run(config, framework, stored, "positions" in initial)
    for species in equation.species if kind.whole_particles and settings.N and not stored else ():
        if (
            0 < (expected := species.share * (settings.N or 0)) < 10
            and abs(expected - round(expected)) > 0.05 * expected
        ):
            yield f"the share of {species.name} is {expected:.2g} particles, rounded; raise N"
    drawn = kind.takes_shot_noise and initial.get("sampling") == "independent"
    negative = -np.minimum(initial["density"], 0).sum() / initial["density"].sum()
    if settings.N and (kind.whole_particles or drawn) and negative > 1e-6:
        yield (
            f"the start has a negative mass of {negative:.2g}. Particles cannot be drawn for that, "
            "so it is clipped to zero and the rest scaled down, while a field that is not sampled "
            "keeps it. Give a density that is nowhere negative"
        )


def _check_formula(term: Term, grid: Grid) -> Iterator[str]:
    means = np.nan_to_num(np.maximum(cell_means(term(**grid.refined().coordinates()), grid), 0))
    if (share := misplaced(on_cells(term, grid), means)) > 0.02:
        yield (
            f"the grid does not resolve initial.density: its values at the cell centres misplace "
            f"{share:.0%} of the mass. Raise grid.shape"
        )


def _check_mass(
    config: Config, stored: Mapping[str, Array], initial: Mapping[str, Array]
) -> Iterator[str]:
    path = config.initial.path
    if "length" in stored and "mass" not in initial:
        mass = float(stored["density"].mean() * stored["length"].prod())
        if abs(mass - 1) > 1e-6:
            yield f"{path} has a mass of {mass:.4g}. It is scaled to 1, which this model keeps"
    elif "length" not in stored and abs((mass := float(initial.get("mass", 1))) - 1) > 1e-6:
        yield f"{path} has a mass of {mass:.4g}, not 1. It is kept, as mass is a result here"


def _check_run(
    config: Config, framework: Framework, stored: Mapping[str, Array], keeps_positions: bool
) -> Iterator[str]:
    path, source = config.initial.path, stored["framework"].item()
    if not np.allclose(stored["length"], config.grid.length, rtol=1e-9, atol=0):
        yield (
            f"{path} is from a box of length {stored['length'].tolist()}, and is stretched to "
            f"grid.length {list(config.grid.length)}"
        )
    if source != framework:
        yield f"{path} has no run of this framework, so the start is the density of its {source}"
    elif framework == "particles" and not keeps_positions:
        yield (
            f"the positions in {path} are not kept, as N differs or the start is perturbed; "
            "particles are drawn anew from its density"
        )
