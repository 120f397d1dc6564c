"""Where a run would not begin with quite what it was given."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
from scipy import special

from dkrun.checks.amounts import check_amounts
from dkrun.config import Config, Framework
from dkrun.formula.syntax import Expression
from dkrun.formula.term import Term
from dkrun.models.amounts import written_formulas
from dkrun.models.building import build_equation
from dkrun.models.cell_values import cell_means, misplaced, on_cells
from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import Grid
from dkrun.solvers.choice import Choice
from dkrun.starts.files import are_cell_centres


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
        as_written, formulas = config.initial.amounts == "as_written", written_formulas(config)
        used = [each.name for each in equation.species if each.share or as_written]
        for term in dict.fromkeys(formulas[name] for name in used if name in formulas):
            yield from _check_formula(term, equation.grid, as_written=as_written)
    yield from check_amounts(config, equation, stored)
    if stored and "length" not in stored and are_cell_centres(stored["density"], equation.grid):
        yield (
            f"the density in {config.initial.path} equals the cell centres x. If these are "
            "positions, the file's column of densities is missing"
        )
    if stored and "length" in stored:
        yield from _check_run(config, framework, stored, "positions" in initial)
    drawn = kind.takes_shot_noise and initial.get("sampling") == "independent"
    for species in equation.species if (kind.whole_particles or drawn) and settings.N else ():
        if (
            0 < (expected := species.share * (settings.N or 0)) < 10
            and abs(expected - round(expected)) > 0.05 * expected
        ):
            yield f"{species.name} starts with {expected:.2g} particles, rounded; raise N"
    negative = -np.minimum(initial["density"], 0).sum() / (initial["density"].sum() or 1)
    if settings.N and (kind.whole_particles or drawn) and negative > 1e-6:
        yield (
            f"the start has a negative mass of {negative:.2g}. Particles cannot be drawn for that, "
            "so it is clipped to zero and the rest scaled down, while a field that is not sampled "
            "keeps it. Give a density that is nowhere negative"
        )


def check_carried(config: Config, before: Config) -> Iterator[str]:
    """For a point that starts where the point `before` it ended."""
    own, earlier = (
        (each.initial.model_dump(exclude={"file_masses"}), _expressions(each))
        for each in (config, before)
    )
    equation = build_equation(config)
    if own != earlier and config.grid.length == before.grid.length:
        scaled = ", scaled to its own mass" * equation.conserves_mass
        yield (
            "the sweep changes the start, but along `up` and `down` a point goes on from the last "
            f"one's state{scaled}. Use the branch `fresh` to start each point from its own"
        )
    swept = config.initial.path and config.shares() != before.shares()
    if swept and equation.masses == build_equation(before).masses:
        yield (
            f"the swept share has no effect, as {config.initial.path} gives each species' mass. "
            "Start from a formula, or from a file with one density for all species"
        )


def _expressions(config: Config) -> list[Expression]:
    formulas = written_formulas(config) if config.initial.kind == "formula" else {}
    return [term.expression for term in formulas.values()]


def _check_formula(term: Term, grid: Grid, *, as_written: bool) -> Iterator[str]:
    means = np.nan_to_num(np.maximum(cell_means(term(**grid.refined().coordinates()), grid), 0))
    values = on_cells(term, grid)
    share = misplaced(values, means)
    if as_written and (most := max(values.sum(), means.sum())):  # Then the total counts as well.
        share = max(share, abs(values.sum() - means.sum()) / most)
    if share > 0.02:
        yield (
            f"the grid does not resolve initial.density: its values at the cell centres misplace "
            f"{share:.0%} of the mass. Raise grid.shape"
        )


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
        cause = "the species start with other numbers of particles than it has"
        if config.initial.perturbation:
            cause = "the start is perturbed"
        elif stored["N"] != config.N:
            cause = "N differs"
        yield (
            f"the positions in {path} are not kept, as {cause}; particles are drawn anew from its "
            "density"
        )
