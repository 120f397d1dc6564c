"""The unit of work: advance some realizations of a job for a slice of wall time.

All that a task needs is in its argument and all that it does is in its result, so it can run
anywhere, and again if its worker dies.
"""

import dataclasses
import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import dkrun
from dkrun.config import Config, Framework
from dkrun.config.timeline import build_timeline
from dkrun.errors import DkrunError, RunError
from dkrun.numerics.buffers import Record
from dkrun.numerics.streams import realization_key
from dkrun.observables.registry import observables_for
from dkrun.runner.execution.sampling import Sampler
from dkrun.runner.results.realization import Realization, summed_counts
from dkrun.solvers.choice import choose, solver_bytes
from dkrun.starts.carried import carried_state
from dkrun.starts.profiles import initial_state, origin_of

#: A task ends early once its frames take this much memory.
FRAME_BYTES = 4 << 20
#: The solver is asked for about this much work between looks at the clock.
CHUNK_SECONDS = 0.03
KEPT_ENGINES = 4
SMALL_ENGINE_BYTES = 32 << 20

_workplace = threading.local()


class Start(NamedTuple):
    """A realization that goes on from its saved state, or else from its parent's final state."""

    realization: int
    saved: Record | None = None
    origin: Record | None = None


@dataclass(frozen=True)
class Task:
    job: str
    config: Config
    framework: Framework
    starts: tuple[Start, ...]
    seconds: float
    initial_file: Record | None = None
    #: The arrays of the states that the job had stored when it was resumed, which its solver fits.
    stored_arrays: tuple[str, ...] = ()
    #: Whether the species' shares differ from those at the last point of the branch.
    new_shares: bool = False
    version: str = dataclasses.field(default_factory=lambda: dkrun.__version__)


class Advance(NamedTuple):
    """How far a realization got, and the frames that it took on the way."""

    realization: int
    saved: Record
    segment: Record


class Outcome(NamedTuple):
    """The starts that a task reached, in order, and the share of its allowance that it used."""

    advances: list[Advance]
    spent: float


def run_task(task: Task, threads: int = 1, stopping: Callable[[], bool] = bool) -> Outcome:
    """Take the starts in turn until time or memory is used up. Some work is always done."""
    if task.version != dkrun.__version__:
        raise RunError(
            f"a worker has dkrun {dkrun.__version__}, but the run uses {task.version}; "
            "install the same version everywhere"
        )
    engine = _engine_for(task, threads)
    began, held = time.perf_counter(), 0

    def spent() -> float:
        elapsed = (time.perf_counter() - began) / task.seconds
        return 1.0 if stopping() else max(elapsed, (held + engine.sampler.bytes) / FRAME_BYTES)

    advances = []
    for start in task.starts:
        advances.append(engine.advance(task, start, spent))
        if (share := spent()) >= 1:
            break
        held += engine.sampler.bytes
    return Outcome(advances, share)


def release_engines() -> None:
    """Free the solvers that this thread keeps between tasks."""
    vars(_workplace).clear()


def _engine_for(task: Task, threads: int) -> "_Engine":
    """Jobs take turns on a worker, so the last few engines are kept, if they are small."""
    engines: list[_Engine] = vars(_workplace).setdefault("engines", [])
    key = task.config, task.framework, threads, task.stored_arrays
    engines.sort(key=lambda engine: engine.key == key)
    if not engines or engines[-1].key != key:
        engines[:] = [engine for engine in engines[1 - KEPT_ENGINES :] if engine.small]
        engines.append(_Engine(*key))
    return engines[-1]


class _Engine:
    """A job's solver and sampler, which serve one realization after another."""

    def __init__(
        self, config: Config, framework: Framework, threads: int, stored: tuple[str, ...]
    ) -> None:
        self.key = config, framework, threads, stored
        self._config = config
        self._framework = framework
        self._solver = choose(config, framework, threads, stored=stored).build()
        self.small = solver_bytes(config, framework, self._solver.equation) < SMALL_ENGINE_BYTES
        observables = observables_for(config, framework, self._solver.equation)
        self.sampler = Sampler(self._solver, observables, build_timeline(config))
        self._chunk = 1
        self._initial: tuple[Record | None, Record] | None = None

    def advance(self, task: Task, start: Start, spent: Callable[[], float]) -> Advance:
        solver, sampler = self._solver, self.sampler
        saved = Realization(self._config.time.start)
        if start.saved:
            saved = Realization.unpack(start.saved)
            solver.restore(saved.state)
        sampler.begin(saved, keep_positions=start.realization == 0)
        saved.state, saved.final = {}, {}
        try:
            if not start.saved:
                origin = origin_of(self._config, None if start.origin else task.initial_file)
                seed = self._config.seed or 0
                key = realization_key(seed, self._framework, start.realization, *origin)
                solver.start(self._initial_state(task, start), saved.time, key)
            self._integrate(spent, min(CHUNK_SECONDS, task.seconds / 2))
            sampler.flush()
        except DkrunError as error:
            saved.cause = str(error)
        else:
            saved.time, saved.steps = float(solver.time), int(solver.steps)
            saved.state = solver.state()
            saved.bounds = summed_counts(saved.bounds, solver.steps_by_bound())
            saved.spoiled |= solver.spoiled_an_output()
            if sampler.next_time() == math.inf:
                saved.final = solver.final()
        segment = sampler.end()
        return Advance(start.realization, saved.pack(), segment)

    def _initial_state(self, task: Task, start: Start) -> Record:
        config, equation = self._config, self._solver.equation
        if start.origin:
            return carried_state(
                config, self._framework, equation, start.origin, new_shares=task.new_shares
            )
        stored = task.initial_file
        if self._initial is None or self._initial[0] is not stored:
            self._initial = stored, initial_state(config, self._framework, stored, equation)
        return self._initial[1]

    def _integrate(self, spent: Callable[[], float], seconds: float) -> None:
        solver, sampler = self._solver, self.sampler
        while (target := sampler.next_time()) != math.inf:
            began = time.perf_counter()
            if solver.time < target:
                solver.advance(target, self._chunk)
            if solver.time >= target:
                sampler.take(target)
            else:
                growth = seconds / (time.perf_counter() - began + 1e-9)
                self._chunk = max(1, int(self._chunk * min(growth, 8)))
            if spent() >= 1:
                return
