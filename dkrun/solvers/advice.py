"""What to refuse, and what to warn of, before a run starts."""

import math
from collections.abc import Iterator, Mapping

from dkrun.config import Config, Framework
from dkrun.errors import InputError
from dkrun.models.equation import Equation, build_equation
from dkrun.models.grid import Array
from dkrun.models.radial import RadialFunction
from dkrun.models.soundness import check_terms
from dkrun.solvers.base import Solver
from dkrun.solvers.mesh import FORCE_ERROR, force_resolution
from dkrun.solvers.select import make_solver, method_name

#: Below this many particles a cell, over 1% of the cells of a Gaussian field are negative.
_FEW_PER_CELL = 5
#: A radius needs this many cells; under the second number the grid cannot see it at all.
_CELLS_PER_RADIUS, _INVISIBLE = 4, 0.25
_MOST_STEPS = 1e12
#: Each step is rounded as it is added to the time.
_FEWEST_ULPS = 1e4


def review(config: Config, framework: Framework, initial: Mapping[str, Array]) -> list[str]:
    """The warnings for one framework's run; an InputError if it cannot give a right answer."""
    equation = build_equation(config)
    method = method_name(config, framework)
    pointwise = framework == "particles" or method in ("spectral", "published")
    warnings = check_terms(equation, initial["density"], pointwise_forces=pointwise)
    warnings += _resolution(equation, framework)
    if framework == "dk" and method != "lattice":
        warnings += _occupancy(config.N or 1, equation)
    if method.endswith("mesh") and (pair := equation.pair_potential):
        warnings += _mesh_error(pair)
    return [*warnings, *_step(config, framework, initial)]


def _step(config: Config, framework: Framework, initial: Mapping[str, Array]) -> Iterator[str]:
    def started(config: Config) -> Solver:
        solver = make_solver(config, framework)
        solver.start(initial, config.time.start, 0)
        return solver

    solver, given, start = started(config), config.time.step_for(framework), config.time.start
    if given and given > solver.stable_dt:
        raise InputError(
            f"time.dt = {given:g} is unstable for {framework} from the start; the largest stable "
            f"step is {_rounded_down(solver.stable_dt):g}. Use that or less, or dt: auto"
        )
    if solver.dt < _FEWEST_ULPS * math.ulp(start):
        raise InputError(
            f"steps of {solver.dt:.2g} would be lost to rounding at time.start = {start:g}; "
            "start nearer to 0"
        )
    if (steps := (config.time.end - start) / solver.dt) > _MOST_STEPS:
        message = (
            f"at its first step of {solver.dt:.2g}, the run would take {steps:.0e} steps. Check "
            "time.end, time.dt and the units of the model"
        )
        if given or solver.equation.linear:
            raise InputError(message)
        yield message
    # Particles and implicit steps stay bounded at any dt, so nothing else would show a bad one.
    if given and given > 10 * started(config.updated({"time.dt": "auto", "time.dt_scale": 1})).dt:
        yield (
            f"time.dt = {given:g} is over ten times the step that dt: auto starts with, and may "
            "bias the results. Compare with half the step, or use dt: auto"
        )


def _mesh_error(pair: RadialFunction) -> Iterator[str]:
    if (error := force_resolution(pair)[1]) > FORCE_ERROR:
        yield (
            f"{pair.term} is too sharp for a mesh, whose forces will be off by {error:.1%} or "
            "more. Use interactions: direct"
        )


def _resolution(equation: Equation, framework: Framework) -> Iterator[str]:
    grid = equation.grid
    for function in equation.radial_functions:
        cells = function.radius / max(grid.spacing)
        if cells >= _CELLS_PER_RADIUS * (1 - 1e-9):
            continue
        shape = [
            math.ceil(side * _CELLS_PER_RADIUS / function.radius - 1e-6) for side in grid.length
        ]
        message = (
            f"the grid does not resolve the range R of {function.term}: its radius "
            f"{function.radius:.3g} spans {cells:.2g} cells. Raise grid.shape to {shape} or more"
        )
        if cells < _INVISIBLE and framework != "particles":
            raise InputError(message)
        yield message


def _occupancy(N: int, equation: Equation) -> Iterator[str]:
    per_cell = N / equation.grid.size
    if per_cell < _FEW_PER_CELL:
        yield (
            f"there are only {per_cell:.3g} particles per cell, so the Gaussian noise will make "
            "the density negative in places. Use scheme: lattice, a larger N or a coarser grid"
        )


def _rounded_down(value: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return math.floor(value / unit * (1 - 1e-12)) * unit
