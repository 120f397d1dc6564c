"""The time that one realization takes, from short stretches of its real steps."""

import contextlib
import math
import time
from typing import NamedTuple

import numpy as np

from dkrun.config import Config
from dkrun.config.timeline import build_timeline
from dkrun.errors import Diverged, InputError
from dkrun.numerics.buffers import Record
from dkrun.runner.execution.sampling import Sampler
from dkrun.runner.planning.plan import Job
from dkrun.runner.results.realization import Realization
from dkrun.solvers.base import Solver
from dkrun.solvers.choice import make_solver
from dkrun.starts.profiles import initial_state
from dkrun.theory import exact
from dkrun.theory.linear import fastest_growth

PROBE_SECONDS = 0.25


class Cost(NamedTuple):
    seconds: float
    rough: bool


def probe(job: Job, stored: Record | None, threads: int) -> Cost:
    """Time the first steps, and count the rest by how dt is likely to follow the state."""
    config, timeline = job.config, build_timeline(job.config)
    start, end = config.time.start, config.time.end
    solver = make_solver(config, job.framework, threads)
    initial = initial_state(config, job.framework, stored, solver.equation)
    sampler = Sampler(solver, job.observables(solver.equation), timeline)
    for _ in range(2):  # The first round loads kernels.
        began = time.perf_counter()
        solver.start(initial, start, 0)
        started = time.perf_counter()
        sampler.begin(Realization(start), keep_positions=False)
        sampler.take(start)
        fixed = started - began + (time.perf_counter() - started) * len(timeline.samples)
        _time_steps(solver, start + (end - start) * 1e-6, 0)
    per_step = _time_steps(solver, end, PROBE_SECONDS)
    taken = solver.steps
    left, rough = _steps_left(job, solver) if solver.time < end else (0.0, False)
    return Cost(
        fixed + per_step * max(taken + left, len(timeline.samples), len(timeline.snapshots)), rough
    )


def _time_steps(solver: Solver, until: float, seconds: float) -> float:
    """Step for about this long, and return the time per step."""
    began, first, chunk = time.perf_counter(), solver.steps, 1
    with contextlib.suppress(Diverged):  # The run itself will report that.
        while True:
            solver.advance(until, chunk)
            chunk *= 2
            if solver.time >= until or time.perf_counter() - began > seconds * 2 / 3:
                break
    return (time.perf_counter() - began) / max(solver.steps - first, 1)


def _steps_left(job: Job, solver: Solver) -> tuple[float, bool]:
    config = job.config
    now, dt, span = solver.time, solver.dt, config.time.end - solver.time
    if config.time.step_for(job.framework) or solver.equation.linear or not dt > 0:
        return span / dt if dt > 0 else 0.0, False
    if config.initial.kind != "uniform" and exact.barenblatt_front(solver.equation, span):
        return _steps_while_spreading(config, solver), config.initial.kind != "barenblatt"
    if (onset := _onset(config, solver, job.framework != "deterministic")) is None:
        return span / dt, config.initial.kind != "uniform"
    calm = 0.0 if job.parent else min(max(config.time.start + onset - now, 0), span)
    if calm == span:
        return span / dt, True
    return calm / dt + (span - calm) / min(dt, _step_in_pattern(job, solver)), True


def _steps_while_spreading(config: Config, solver: Solver) -> float:
    """∫dt/step, where the step grows as it does along the Barenblatt solution."""
    now, dt, span = solver.time, solver.dt, config.time.end - solver.time
    peak = solver.density().max()
    ages = np.geomspace(span * 1e-6, span * 1e3, 64)
    profiles = ((age, exact.barenblatt(solver.equation, age)) for age in ages)
    age = next((t for t, rho in profiles if rho is not None and rho.max() <= peak), None)
    if age is None:
        return span / dt
    ages, rates = np.geomspace(age, age + span, 12), []
    for later in ages:
        solver.start({"density": np.asarray(exact.barenblatt(solver.equation, later))}, now, 0)
        _time_steps(solver, config.time.end, PROBE_SECONDS / 25)
        rates.append(1 / solver.dt)
    return float(np.trapezoid(rates, ages))


def _onset(config: Config, solver: Solver, noisy: bool) -> float | None:
    """How long the fastest wave takes to grow into a pattern; None if none grows."""
    if not (rate := fastest_growth(solver.equation)):
        return None
    if config.initial.kind != "uniform":
        return 0.0
    power = config.initial.perturbation**2 / solver.grid.size + (
        1 / (config.N or 1) if noisy else 0
    )
    return max(math.log(1e-3 / power), 0) / (2 * rate) if power else math.inf


def _step_in_pattern(job: Job, solver: Solver) -> float:
    """The step after a ready-made pattern has had a moment to sharpen."""
    try:
        config = job.config.updated({"initial": {"kind": "hexagonal"}})
        solver.start(initial_state(config, job.framework), config.time.start, 0)
    except InputError:
        return math.inf
    _time_steps(solver, config.time.end, 2 * PROBE_SECONDS)
    return solver.dt
