"""Every check of one framework's run."""

from collections.abc import Mapping

from dkrun.checks.aliasing import check_aliasing
from dkrun.checks.occupancy import check_occupancy
from dkrun.checks.particle_grid import grid_uses
from dkrun.checks.resolution import (
    check_forces_at_centres,
    check_measured_scales,
    check_mesh,
    check_pair_forces,
    check_ranges,
)
from dkrun.checks.step import check_step
from dkrun.checks.swimmers import check_swimmers
from dkrun.checks.terms import check_terms
from dkrun.config import Config, Framework
from dkrun.models.building import build_observer
from dkrun.numerics.buffers import Array
from dkrun.solvers.choice import Choice, choose
from dkrun.solvers.sensing.summation import summation
from dkrun.starts.sampling import parts_of


def review(
    config: Config, framework: Framework, initial: Mapping[str, Array], choice: Choice | None = None
) -> list[str]:
    """The warnings for the run; an InputError if it cannot give a right answer."""
    kind, equation, settings = choice = choice or choose(config, framework)
    densities = [part.density for part in parts_of(initial, equation.grid, 0)]
    uses = list(grid_uses(config, equation)) if framework == "particles" else None
    warnings = check_terms(
        equation, densities, config.time.end, pointwise_forces=kind.pointwise_forces, uses=uses
    )
    if framework == "particles":
        check_pair_forces(equation)
    warnings += check_ranges(equation, uses)
    if equation.kernel is None:
        warnings += check_ranges(build_observer(config, equation), None)
    if uses is not None:
        warnings += check_measured_scales(config, equation, uses)
    if kind.pointwise_forces and framework != "particles":
        warnings += check_forces_at_centres(equation)
    for species in equation.species:
        if species.speed and framework != "particles":
            centred, noisy = not kind.whole_particles, bool(settings.N)
            warnings += check_swimmers(species, centred=centred, noisy=noisy)
    if settings.N and not kind.whole_particles:
        warnings += check_occupancy(settings.N, equation)
    if framework == "particles" and summation(equation, settings) == "mesh":
        warnings += check_mesh(equation)
    warnings += check_aliasing(config, equation)
    return [*warnings, *check_step(config, framework, choice, initial)]
