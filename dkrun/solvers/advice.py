"""What to refuse, and what to warn of, before a run starts."""

import math
from collections.abc import Iterator, Mapping

from dkrun.config import Config, Framework
from dkrun.errors import InputError
from dkrun.models.equation import Equation, build_equation
from dkrun.models.grid import Array
from dkrun.models.soundness import check_terms
from dkrun.solvers.select import make_solver, method_name

#: Below this many particles a cell, over 1% of the cells of a Gaussian field are negative.
_FEW_PER_CELL = 5
#: A radius needs this many cells; under the second number the grid cannot see it at all.
_CELLS_PER_RADIUS, _INVISIBLE = 4, 0.25
_MOST_STEPS = 1e13


def review(config: Config, framework: Framework, initial: Mapping[str, Array]) -> list[str]:
    """The warnings for one framework's run; an InputError if it cannot give a right answer."""
    equation = build_equation(config)
    method = method_name(config, framework)
    pointwise = framework == "particles" or method in ("spectral", "published")
    warnings = check_terms(equation, initial["density"], pointwise_forces=pointwise)
    warnings += _resolution(equation, framework)
    if framework == "dk" and method != "lattice":
        warnings += _occupancy(config.N or 1, equation)
    solver = make_solver(config, framework)
    solver.start(initial, config.time.start, 0)
    given = config.time.step_for(framework)
    if given is None:
        return warnings
    if given > solver.stable_dt:
        raise InputError(
            f"time.dt = {given:g} is unstable for {framework} from the start; the largest stable "
            f"step is {_rounded_down(solver.stable_dt):g}. Use that or less, or dt: auto"
        )
    if (steps := (config.time.end - config.time.start) / given) > _MOST_STEPS:
        raise InputError(f"time.dt = {given:g} would take {steps:.0e} steps; use dt: auto")
    return warnings + list(_accuracy(config, framework, initial, given))


def _accuracy(
    config: Config, framework: Framework, initial: Mapping[str, Array], given: float
) -> Iterator[str]:
    """Particles take any step without blowing up, so nothing else would show a bad one."""
    if framework == "particles":
        automatic = make_solver(config.updated({"time.dt": "auto", "time.dt_scale": 1}), framework)
        automatic.start(initial, config.time.start, 0)
        if given > 10 * automatic.dt:
            yield (
                f"time.dt = {given:g} is over ten times the step that dt: auto starts with for "
                "particles, and may bias the results. Compare with half the step, or use dt: auto"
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
