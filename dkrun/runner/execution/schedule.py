"""Which work comes next, and what becomes of its outcome."""

import heapq
from collections import defaultdict
from dataclasses import dataclass, field

from dkrun.runner.execution.task import Outcome, Start, Task
from dkrun.runner.planning.plan import Job, Plan
from dkrun.runner.planning.resources import state_bytes
from dkrun.runner.results.ensemble import Ensemble
from dkrun.runner.results.realization import Realization
from dkrun.storage.checkpoint import Store

SLICE_SECONDS = 0.5
SHORTEST_SLICE = 0.002
#: A large state takes long to copy, so its slices last a second for each this many bytes.
BYTES_PER_SLICE_SECOND = 5e6

_BLOCKED = "not run, as it follows"


@dataclass
class _Open:
    """A job under way."""

    ensemble: Ensemble
    #: The first realization that has not been handed out, and a heap of those that came back.
    unseen: int
    state_bytes: int
    returned: list[int] = field(default_factory=list)
    batch: int = 1

    @property
    def ready(self) -> int:
        return len(self.returned) + self.ensemble.job.realizations - self.unseen

    def pop(self) -> int:
        if self.returned:
            return heapq.heappop(self.returned)
        self.unseen += 1
        return self.unseen - 1


class Schedule:
    """Hands out tasks, opening no more jobs than it takes to keep the workers busy."""

    def __init__(self, plan: Plan, store: Store) -> None:
        self._plan = plan
        self._store = store
        self._open: dict[str, _Open] = {}
        self._children: dict[Job, list[Job]] = defaultdict(list)
        self._rank: dict[Job, tuple[int, int]] = {}
        self._waiting: list[tuple[tuple[int, int], str]] = []
        #: Work in realizations: in all, and so far for each job.
        self.total = sum(job.realizations for job in plan.jobs.values())
        self.done = 0.0
        self._credit: dict[str, float] = defaultdict(float)
        for position, job in reversed(list(enumerate(plan.jobs.values()))):
            # Long chains cannot be shared out, so they start first.
            below = min((self._rank[child][0] for child in self._children[job]), default=0)
            self._rank[job] = below - 1, position
            if job.parent:
                self._children[job.parent].append(job)
        for job in plan.jobs.values():
            self._take_stock(Ensemble(job, store))

    @property
    def finished(self) -> bool:
        return not (self._open or self._waiting)

    @property
    def ready(self) -> int:
        """How many realizations could start now; of waiting jobs, only so many are counted."""
        waiting = (self._plan.jobs[job].realizations for _, job in self._waiting[:256])
        return sum(job.ready for job in self._open.values()) + sum(waiting)

    def next_task(self, capacity: int) -> Task | None:
        """A task that can start now, sized so that `capacity` of them can share what is left."""
        for job in self._open.values():
            if task := self._draw(job, capacity):
                return task
        while self._waiting:
            ensemble = Ensemble(self._plan.jobs[heapq.heappop(self._waiting)[1]], self._store)
            size = state_bytes(ensemble.job, ensemble.observables)
            job = _Open(ensemble, ensemble.progress.head, size)
            self._open[ensemble.job.id] = job
            if not self._settle(ensemble) and (task := self._draw(job, capacity)):
                return task
        return None

    def accept(self, task: Task, outcome: Outcome) -> None:
        if (job := self._open.get(task.job)) is None:
            return  # An earlier realization has failed meanwhile.
        ensemble, reached = job.ensemble, len(outcome.advances)
        for start, advance in zip(task.starts, outcome.advances, strict=False):
            ensemble.accept(*advance)
            saved = Realization.unpack(advance.saved)
            self._count(ensemble.job, saved, 1)
            if start.saved:
                self._count(ensemble.job, Realization.unpack(start.saved), -1)
            if not ensemble.is_over(saved):
                heapq.heappush(job.returned, start.realization)
            elif start.realization == ensemble.progress.head and self._settle(ensemble):
                return
        for start in task.starts[reached:]:
            heapq.heappush(job.returned, start.realization)
        job.batch = max(1, int(reached * 0.8 / max(outcome.spent, 0.2)))
        ensemble.save()

    def _take_stock(self, ensemble: Ensemble) -> None:
        """Count the work that is there already, and queue the job if it can start."""
        job = ensemble.job
        if ensemble.progress.finished:
            self._add(job, job.realizations)
            return
        if ensemble.progress.status == "running":
            for key in self._store.sizes(ensemble.key("carry", "")):
                self._count(job, Realization.unpack(self._store[key]), 1)
        if job.parent is None or Ensemble(job.parent, self._store).progress.finished:
            heapq.heappush(self._waiting, (self._rank[job], job.id))

    def _draw(self, open_job: _Open, capacity: int) -> Task | None:
        ensemble, job = open_job.ensemble, open_job.ensemble.job
        size = max(1, min(open_job.batch, open_job.ready // capacity))
        starts: list[Start] = []
        while open_job.ready and len(starts) < size:
            realization = open_job.pop()
            if saved := self._store.get(ensemble.key("carry", realization)):
                if not ensemble.is_over(Realization.unpack(saved)):
                    starts.append(Start(realization, saved))
            elif job.parent:
                before = self._store[Ensemble(job.parent, self._store).key("carry", realization)]
                starts.append(Start(realization, origin=Realization.unpack(before).final))
            else:
                starts.append(Start(realization))
        if not starts:
            return None
        seconds = max(SLICE_SECONDS, open_job.state_bytes / BYTES_PER_SLICE_SECOND)
        seconds = min(seconds, max(job.config.output.checkpoint_interval / 4, SHORTEST_SLICE))
        fresh = any(not (start.saved or start.origin) for start in starts)
        stored = self._plan.initial_files.get(job.framework) if fresh else None
        return Task(
            job.id,
            job.config,
            job.framework,
            tuple(starts),
            seconds,
            stored,
            self._plan.stored_arrays[job],
            new_shares=job.has_new_shares,
        )

    def _settle(self, ensemble: Ensemble) -> bool:
        """Fold what can be folded. If that finishes the job, close it and queue its children."""
        job = ensemble.job
        if job.parent and ensemble.progress.status == "pending":
            before = Ensemble(job.parent, self._store).progress
            if before.status == "failed":
                own = f"{_BLOCKED} {job.parent.label}, which failed"
                ensemble.fail(before.cause if before.cause.startswith(_BLOCKED) else own)
        ensemble.settle()
        if not ensemble.progress.finished:
            return False
        self._store.flush(ensemble.key(""))
        self._add(job, job.realizations - self._credit[job.id])
        del self._open[job.id]
        for child in self._children[job]:
            heapq.heappush(self._waiting, (self._rank[child], child.id))
        return True

    def _count(self, job: Job, saved: Realization, sign: int) -> None:
        time = job.config.time
        share = 1 if saved.stopped else (saved.time - time.start) / (time.end - time.start)
        self._add(job, sign * share)

    def _add(self, job: Job, work: float) -> None:
        self._credit[job.id] += work
        self.done += work
