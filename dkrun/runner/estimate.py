"""`dkrun check`: everything that a run would refuse or warn of, and what it would cost."""

import math
from dataclasses import dataclass
from pathlib import Path

from dkrun.config import Config, Framework
from dkrun.config.timeline import build_timeline
from dkrun.errors import InputError
from dkrun.models.building import build_equation
from dkrun.numerics.machine import available_cores
from dkrun.runner.planning.plan import Job, Plan
from dkrun.runner.planning.resources import (
    affordable_workers,
    check_disk,
    needs_of,
)
from dkrun.runner.planning.review import condense, review_plan
from dkrun.runner.timing import Cost, probe
from dkrun.solvers.choice import choose, make_solver
from dkrun.starts.profiles import initial_state

#: At most this many of a framework's points are timed; the others go by the nearest.
PROBED_POINTS = 5
#: Setting a series up and writing it takes about this long.
SERIES_SECONDS = 0.03
#: To store one snapshot and write it to the result file.
SNAPSHOT_SECONDS = 1e-4
#: About how long workers take to import the libraries and load the kernels.
WORKER_START_SECONDS = 1.2


@dataclass(frozen=True)
class CheckReport:
    warnings: list[str]
    #: Wall time on this machine with `workers` workers, after start-up; None if not timed.
    seconds: float | None
    #: Whether the step follows a state that can only be guessed, or not every point was timed.
    rough: bool
    workers: int
    memory_bytes: int
    #: The result file's size. Up to three times as much is in use while the run lasts.
    disk_bytes: int
    #: The method and the first step of each framework, at a sweep's first point.
    methods: dict[Framework, str]
    dt: dict[Framework, float]
    #: The name of the bound that sets that step.
    bounds: dict[Framework, str]
    #: The config of the first series, which has the masses of a start from a file.
    first: Config


def check(config: Config, timed: bool = True) -> CheckReport:
    """Validate every point without running it. With `timed`, time a short stretch of steps."""
    plan = Plan(config)
    needs, cores = needs_of(plan), available_cores()
    workers = affordable_workers(needs, min(cores, plan.width))
    warnings = condense(review_plan(plan))
    try:
        check_disk(needs, Path.cwd())
    except InputError as error:
        warnings.append(str(error))
    firsts = [entry.job for entry in plan.entries[: len(config.framework)]]
    steps = {job.framework: _first_step(plan, job) for job in firsts}
    seconds, rough = _wall_time(plan, workers, cores) if timed else (None, False)
    return CheckReport(
        warnings,
        seconds,
        rough,
        workers,
        needs.memory(workers),
        needs.file,
        {job.framework: choose(job.config, job.framework).method for job in firsts},
        {framework: dt for framework, (dt, _) in steps.items()},
        {framework: bound for framework, (_, bound) in steps.items()},
        firsts[0].config,
    )


def _first_step(plan: Plan, job: Job) -> tuple[float, str]:
    solver, stored = make_solver(job.config, job.framework), plan.initial_files.get(job.framework)
    initial = initial_state(job.config, job.framework, stored, solver.equation)
    solver.start(initial, job.config.time.start, 0)
    timeline = build_timeline(job.config)
    return solver.first_step(min(timeline.samples[1], timeline.snapshots[1]))


def _wall_time(plan: Plan, workers: int, cores: int) -> tuple[float, bool]:
    """The work shared among the workers, or the longest chain if that takes longer."""
    costs: dict[Job, Cost] = {}
    for framework in plan.config.framework:
        jobs = sorted((j for j in plan.jobs.values() if j.framework == framework), key=_bulk)
        last = len(jobs) - 1
        chosen = {round(i * last / (PROBED_POINTS - 1)) for i in range(PROBED_POINTS)}
        stored, threads = plan.initial_files.get(framework), cores if workers == 1 else 1
        probed = {index: probe(jobs[index], stored, threads) for index in sorted(chosen)}
        for index, job in enumerate(jobs):
            nearest = min(probed, key=lambda other: abs(other - index))
            seconds, rough = probed[nearest]
            scale = _bulk(job) / _bulk(jobs[nearest])
            costs[job] = Cost(seconds * scale, rough or nearest != index)
    chains: dict[Job | None, float] = {None: 0.0}
    for job in plan.jobs.values():
        chains[job] = chains[job.parent] + costs[job].seconds * max(job.realizations / workers, 1)
    work = sum(cost.seconds * job.realizations for job, cost in costs.items())
    shared = max(work / workers, *chains.values()) + WORKER_START_SECONDS
    snapshots = sum(entry.config.output.snapshots for entry in plan.entries)
    seconds = min(work, shared) + SERIES_SECONDS * len(plan.entries) + SNAPSHOT_SECONDS * snapshots
    return seconds, any(cost.rough for cost in costs.values())


def _bulk(job: Job) -> float:
    """What a realization's cost is roughly in proportion to."""
    config = job.config
    size = math.prod(config.grid.shape)
    if job.framework == "particles":
        size = build_equation(config).typical_count(config.N or 0)
    return size * (config.time.end - config.time.start) / (config.time.step_for(job.framework) or 1)
