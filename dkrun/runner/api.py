"""`simulate` and `sweep`. A single run is a sweep of one point."""

import contextlib
import functools
import logging
import numbers
import secrets
from typing import TYPE_CHECKING, NamedTuple

from dkrun import terminal
from dkrun.config import Config, load_config
from dkrun.config.loading import Source, locating
from dkrun.errors import DkrunError, InputError, RunError, Stopped
from dkrun.numerics.machine import available_cores
from dkrun.runner.execution.cluster import Cluster
from dkrun.runner.execution.coordinator import Coordinator
from dkrun.runner.execution.executor import Executor, Inline
from dkrun.runner.execution.pool import Pool
from dkrun.runner.execution.schedule import Schedule
from dkrun.runner.execution.stopping import Stop
from dkrun.runner.planning.plan import Job, Plan
from dkrun.runner.planning.resources import (
    Needs,
    affordable_workers,
    check_disk,
    needs_of,
)
from dkrun.runner.planning.resume import asks_nothing_new, continued_plan
from dkrun.runner.planning.review import condense, review_plan
from dkrun.runner.results.destination import Destination
from dkrun.runner.results.ensemble import Ensemble
from dkrun.runner.results.publishing import publish
from dkrun.storage.checkpoint import Store, remove_checkpoint
from dkrun.storage.lock import run_lock
from dkrun.storage.output_file import Location
from dkrun.storage.result import Result, open_result

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger("dkrun")


class _Options(NamedTuple):
    workers: int | None
    resume: bool
    force: bool
    quiet: bool
    stop: Stop
    scheduler: "str | Client | None"


def simulate(
    config: Source,
    output: Location | None = None,
    *,
    workers: int | None = None,
    resume: bool = False,
    force: bool = False,
    quiet: bool = False,
    max_wall_time: float | str | None = None,
    scheduler: "str | Client | None" = None,
) -> Result:
    """Run a config in each of its frameworks, and return the open result.

    `output` defaults to the config's name with .h5, or to result.h5. `workers` defaults to the
    cores that this process may use. `max_wall_time` is in seconds, or text such as "90m". With
    `scheduler`, a Dask client or the address of a scheduler, its workers do the work.

    Raises InputError before anything is changed, RunError if a framework diverges or the disk
    fills, and Stopped after a signal or the time limit; `resume` then goes on.
    """
    options = _Options(workers, resume, force, quiet, Stop(max_wall_time), scheduler)
    single = load_config(config).single_run()
    with locating(config):
        return _run(single, Destination(output, config, single), options)


def sweep(
    config: Source,
    output: Location | None = None,
    *,
    workers: int | None = None,
    resume: bool = False,
    force: bool = False,
    quiet: bool = False,
    max_wall_time: float | str | None = None,
    scheduler: "str | Client | None" = None,
) -> Result:
    """Run every point and branch of a config's sweep, as `simulate` runs one."""
    options = _Options(workers, resume, force, quiet, Stop(max_wall_time), scheduler)
    loaded = load_config(config)
    if loaded.sweep is None:
        raise InputError(
            "the config has no sweep section; add one, such as "
            "`sweep: {parameters: {N: [1000, 2000]}}`, or use `dkrun simulate`"
        )
    with locating(config):
        return _run(loaded, Destination(output, config, loaded), options)


def _run(config: Config, destination: Destination, options: _Options) -> Result:
    _check_options(options)
    terminal.fill_closed_streams()
    with run_lock(destination.path), contextlib.ExitStack() as stack:
        if not (options.resume or options.force):
            destination.refuse_if_taken()
        earlier = destination.earlier_header() if options.resume else None
        plan = continued_plan(earlier, config) if earlier else Plan(_seeded(config))
        if earlier and earlier.get("status") == "complete" and asks_nothing_new(plan, earlier):
            return open_result(destination.name)
        needs = needs_of(plan)
        executor = stack.enter_context(contextlib.closing(_executor(plan, needs, options)))
        check_disk(needs, destination.path.parent, destination.bytes_used())
        # The review must know the solvers that fit what a resumed run has stored.
        store = destination.open_store(plan, stack, resuming=True) if earlier else None
        try:
            said = review_plan(plan)
        except BaseException:
            if store:
                destination.abandon(store)
            raise
        for warning in condense(said):
            log.warning("%s", warning)
        if config.seed is None and not (earlier or options.quiet):
            print(f"No seed was given; drew seed: {plan.config.seed}", file=terminal.errors())
        stack.enter_context(options.stop.catching_signals())
        store = store or destination.open_store(plan, stack, resuming=False)
        _execute(plan, store, executor, destination, options, said)
        return open_result(destination.name)


def _check_options(options: _Options) -> None:
    if options.resume and options.force:
        raise InputError("--resume continues the output and --force replaces it; choose one")
    workers = options.workers
    if workers is not None and not (isinstance(workers, numbers.Integral) and workers >= 1):
        raise InputError(f"--workers must be a whole number from 1, not {workers!r}")
    if options.workers and options.scheduler:
        log.warning("--workers has no effect with --scheduler: all of the cluster is used")


def _seeded(config: Config) -> Config:
    return config.updated({"seed": secrets.randbits(48)}) if config.seed is None else config


def _executor(plan: Plan, needs: Needs, options: _Options) -> Executor:
    cores = available_cores()
    wanted = min(options.workers or cores, plan.width)
    workers = affordable_workers(needs, wanted)
    if options.scheduler:
        return Cluster(options.scheduler)
    if workers < wanted:
        log.warning("memory allows only %d of %d workers", workers, wanted)
    if workers == 1:
        return Inline(min(options.workers or cores, cores), options.stop.requested)
    return Pool(workers, None if options.workers else Inline(1, options.stop.requested))


def _execute(
    plan: Plan,
    store: Store,
    executor: Executor,
    destination: Destination,
    options: _Options,
    said: list[tuple[Job, str]],
) -> None:
    """Do what is left of the plan, warning of what was not `said`. Raise unless it is complete."""
    for job in plan.jobs.values():
        Ensemble(job, store).extend()
    store.commit()
    show = functools.partial(publish, plan, store, destination.path)
    if options.resume:
        show("running")
    schedule = Schedule(plan, store)
    interval = plan.config.output.checkpoint_interval
    coordinator = Coordinator(schedule, executor, store.commit, lambda: show("running"), interval)
    coordinator.run(options.stop, options.quiet)
    store.commit()

    progress = [(job, Ensemble(job, store).progress) for job in plan.jobs.values()]
    old = set(said)
    found = ((job, text) for job, each in progress for text in each.warnings)
    for warning in condense(each for each in found if each not in old):
        log.warning("%s", warning)
    if not schedule.finished:
        show("interrupted")
        raise _interruption(coordinator.error, options.stop, schedule.done / schedule.total)
    failures = [(job, each.cause) for job, each in progress if each.status == "failed"]
    show("failed" if failures else "complete")
    store.close()
    remove_checkpoint(destination.checkpoint)
    if failures:
        kept = f"{destination.name} keeps what was written up to then, and all that finished"
        raise RunError("\n".join([*condense(failures), kept]))


def _interruption(error: BaseException | None, stop: Stop, share: float) -> BaseException:
    remedy = f"{share:.0%} is done and checkpointed; repeat the command with --resume to go on"
    if stop.requested():
        return Stopped(f"{stop.reason} ended the run early. {remedy}", stop.signal)
    if isinstance(error, MemoryError):
        return RunError(f"out of memory; use fewer --workers. {remedy}")
    if isinstance(error, DkrunError | None):
        return RunError(f"{error}. {remedy}")
    return error
