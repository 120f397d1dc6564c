"""Whether the time step can do the run."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from dkrun.config import Config, Framework
from dkrun.config.timeline import build_timeline
from dkrun.errors import Diverged, InputError
from dkrun.numerics.buffers import Array
from dkrun.solvers.base import Solver
from dkrun.solvers.choice import Choice, choose
from dkrun.solvers.stepping.time_variation import TimeVariation

_MOST_STEPS, _MOST_FLYING = 1e12, 1e8
#: A given dt is warned of at this many times a bound of dt: auto, or one of second order.
_TOO_LONG, _TOO_LONG_AT_SECOND_ORDER = 10, 3
#: Each step is rounded as it is added to the time.
_FEWEST_ULPS = 1e4
#: A noisy field is warned of a given dt above this many times its bounds `stability` or `swimming`.
_NEAR_THE_LIMIT = 2
#: Said before a run and after it, where the solver does not keep to a given dt.
SHORTENED = (
    "time.dt is above the stability limit for some or all steps, which are shortened to those of "
    "dt: auto. Steps just below the limit are inaccurate, so use a shorter one, or dt: auto"
)
#: Said after a run whose unstable steps were too few to stop it.
SPOILED = (
    "time.dt was unstable for a while, so errors have grown in some samples. Use a shorter one, "
    "or dt: auto"
)


def check_step(
    config: Config, framework: Framework, choice: Choice, initial: Mapping[str, Array]
) -> Iterator[str]:
    on_lattice = framework == "dk" and choice.kind.whole_particles
    if on_lattice and "levy" in choice.equation.uses and (config.N or 0) > _MOST_FLYING:
        raise InputError(
            f"the lattice takes model.levy particle by particle, and so only up to "
            f"N = {_MOST_FLYING:.0e}. Use scheme: finite_volume"
        )

    def started(choice: Choice) -> Solver:
        solver = choice.build()
        # Shot noise lifts the bound on the step for moments only, which a run allows for.
        try:
            solver.start(
                {n: v for n, v in initial.items() if n != "sampling"}, config.time.start, 0
            )
        except Diverged as error:
            raise InputError(str(error)) from None
        return solver

    solver, given, start = started(choice), config.time.step_for(framework), config.time.start
    near_the_limit = list(_check_stability(config, framework, solver, given)) if given else []
    yield from near_the_limit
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
    if config.time.dt_scale != 1 and all(map(config.time.step_for, config.framework)):
        yield "time.dt_scale has no effect, as it acts on dt: auto alone. Shorten time.dt itself"
    yield from _check_log_spacing(config, solver.dt, bool(given))
    if given and (variation := TimeVariation(solver.equation, solver.settings.counted)).terms:
        scan = variation.between(start, start, config.time.end)
        if (ratio := scan.steps_until(config.time.end) / steps) > _TOO_LONG:
            yield (
                f"time.dt = {given:g} does not follow the terms of t, which need about "
                f"{ratio:.0f} times as many steps. Use a shorter one, or dt: auto"
            )
    # Particles and implicit steps stay bounded at any dt, so nothing else would show a bad one.
    if not given or near_the_limit:
        return
    automatic = config.updated({"time.dt": "auto", "time.dt_scale": 1})
    solver = started(choose(automatic, framework, equation=choice.equation))
    second_order = solver.second_order_bounds(solver.equation)
    steep = [getattr(each, name) for each in solver.first_bounds() for name in second_order]
    if given > min(_TOO_LONG * solver.dt, _TOO_LONG_AT_SECOND_ORDER * min(steep, default=math.inf)):
        yield (
            f"time.dt = {given:g} is {given / solver.dt:.0f} times the step that dt: auto starts "
            "with, and may bias the results. Compare with half the step, or use dt: auto"
        )


def _check_stability(
    config: Config, framework: Framework, solver: Solver, given: float
) -> Iterator[str]:
    bounds, interval = solver.first_bounds(), np.diff(build_timeline(config).samples).max()
    if given > solver.stable_dt:
        if any(given > max(each.unstable_from, each.shortened_up_to) for each in bounds):
            raise InputError(
                f"time.dt = {given:g} is unstable for {framework} from the start; the largest "
                f"stable step is {_rounded_down(solver.stable_dt):g}. Use that or less, or dt: auto"
            )
        if solver.dt < interval:
            yield SHORTENED
        return
    safe = min(min(each.stability, each.swimming) for each in bounds)
    if framework == "dk" and min(given, interval) > _NEAR_THE_LIMIT * safe:
        yield (
            f"time.dt = {given:g} is stable, but so long that the variance of short waves may be "
            f"far off. Use {_rounded_down(safe):g} or less, or dt: auto"
        )


def _check_log_spacing(config: Config, dt: float, given: bool) -> Iterator[str]:
    start, first, *later = build_timeline(config).samples
    finest = min(first - start, later[0] - first if given and later else math.inf)
    if config.output.spacing == "log" and finest < dt < math.inf:
        yield (
            f"output.spacing: log begins with intervals of {finest:.2g}, finer than the step of "
            f"{dt:.2g}. Steps are shortened to hit them, and after so few the fluctuations are not "
            "yet accurate. Raise output.first_time, or use fewer output.samples or a shorter step"
        )


def _rounded_down(value: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return math.floor(value / unit * (1 - 1e-12)) * unit
