"""Whether the grid and the mesh can do the run."""

import math
from collections.abc import Iterator, Sequence

from dkrun.checks.particle_grid import GridUse
from dkrun.config import Config
from dkrun.errors import InputError
from dkrun.models.equation import Equation
from dkrun.models.long_range import Spanning
from dkrun.models.radial import RadialFunction
from dkrun.solvers.discretisation.forces import MISSED_RISE, missed_rise
from dkrun.solvers.sensing.mesh import FORCE_ERROR, force_error, mesh_for
from dkrun.theory.fluctuations import RING
from dkrun.theory.linear import pattern_wavelength

#: A radius needs this many cells; under the second number the grid cannot see it at all.
_CELLS_PER_RADIUS, _INVISIBLE = 4, 0.25


def check_mesh(equation: Equation) -> Iterator[str]:
    spacing = max(mesh_for(equation).spacing)
    for pair in equation.pair_potentials:
        if (error := force_error(pair, spacing)) > FORCE_ERROR * 1.05:
            yield (
                f"{pair.term} is too sharp for a mesh, which smooths it over {spacing:.2g}: the "
                f"forces of close pairs put the total off by {error:.1%} or more. Averages are "
                "usually far closer; interactions: direct is exact, and slower"
            )


def check_pair_forces(equation: Equation) -> None:
    for pair in equation.pair_potentials:
        if isinstance(pair, RadialFunction | Spanning) and pair.jumps:
            raise InputError(
                f"{pair.term} jumps at r = {pair.jumps[0]:.4g}, where its force is singular. "
                "Smooth the step, for instance with tanh; only the fields take it as it is"
            )


def check_ranges(equation: Equation, uses: Sequence[GridUse] | None) -> Iterator[str]:
    """`uses` says where particles feel the grid, and is None for a field."""
    grid = equation.grid
    for function in equation.interactions:
        cells = function.radius / max(grid.spacing)
        felt = uses is None or any(function.term in use.terms for use in uses)
        if cells >= _CELLS_PER_RADIUS * (1 - 1e-9) or not felt:
            continue
        shape = [
            math.ceil(side * _CELLS_PER_RADIUS / function.radius - 1e-6) for side in grid.length
        ]
        message = (
            f"the grid does not resolve the range R of {function.term}: its radius "
            f"{function.radius:.3g} spans {cells:.2g} cells. Raise grid.shape to {shape} or more"
        )
        if cells < _INVISIBLE and uses is None:
            raise InputError(message)
        yield message


def check_measured_scales(
    config: Config, equation: Equation, uses: Sequence[GridUse]
) -> Iterator[str]:
    """Whether the particles' outputs reach the scale of interactions that they feel exactly."""
    grid, clusters = equation.grid, {"clusters", "bond_order"}.intersection(config.output.measure)
    for function in equation.interactions:
        if any(function.term in use.terms for use in uses):
            continue
        # Clusters are counted on cells. The pattern power needs its whole ring of modes.
        if clusters:
            what, axes = "the clusters", tuple(range(grid.dimension))
            spacing = function.radius / _CELLS_PER_RADIUS
        else:
            what, axes = "s(k) and the pattern power", grid.periodic_axes
            spacing = math.pi / (RING[1] * function.wavenumber)
        shape = list(grid.shape)
        for axis in axes:
            shape[axis] = max(shape[axis], math.ceil(grid.length[axis] / spacing - 1e-6))
        if shape != list(grid.shape) and (
            function in equation.moving_interactions or pattern_wavelength(equation)
        ):
            yield (
                f"{what} are measured on a grid too coarse to show a pattern that {function.term} "
                f"makes, at a wavenumber near {function.wavenumber:.3g}. The particles themselves "
                f"do not feel this. To measure such a pattern, raise grid.shape to {shape} or more"
            )


def check_forces_at_centres(equation: Equation) -> Iterator[str]:
    if (missed := missed_rise(equation.sole)) > MISSED_RISE:
        yield (
            f"{equation.sole.external_potential} is too steep for the spectral scheme on this "
            f"grid, which misses a rise of {missed:.2g} D between two cells. "
            "Use scheme: finite_volume, or a finer grid.shape"
        )
