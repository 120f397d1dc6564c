"""Folding a job's frames into ensemble moments in the store.

Frames are folded strictly in the order of the realizations, and those that come early wait in
the store. So the bits do not depend on the workers, the slices or the restarts.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dkrun.checks.step import SHORTENED, SPOILED
from dkrun.config.timeline import build_timeline
from dkrun.models.building import build_equation
from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array, Record
from dkrun.numerics.moments import Moments
from dkrun.observables.base import Observable
from dkrun.runner.planning.plan import Job
from dkrun.runner.results.realization import Realization, summed_counts
from dkrun.storage.checkpoint import Store
from dkrun.storage.codec import from_json, nest_all, to_json, unnest_all

#: Samples are stored in blocks of this many.
BLOCK = 128
#: The parts of a snapshot whose first axis runs over the particles.
PER_PARTICLE = frozenset(["positions", "images", "particle_species", "particle_id", "heading"])
#: Among the totals, the realizations that an observable has ended.
_STOPS = "stops"
#: Among the totals, how many steps each bound on dt has set.
_BOUNDS = "bounds"


@dataclass
class Progress:
    """Where a job stands."""

    end: float
    #: pending, running, complete or failed.
    status: str = "pending"
    cause: str = ""
    #: The realizations before this one are wholly folded, and this one as far as it has come.
    head: int = 0
    steps: int = 0
    samples: int = 0
    snapshots: int = 0
    #: The most particles in a snapshot.
    particles: int = 0
    #: How many segments wait, by realization.
    parked: dict[str, int] = field(default_factory=dict)
    measures: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @property
    def finished(self) -> bool:
        return self.status in ("complete", "failed")


class Ensemble:
    """A job's records in the store, which its observables read as `Measured`."""

    def __init__(self, job: Job, store: Store) -> None:
        self.job = job
        self.store = store
        self.timeline = build_timeline(job.config)
        record = store.get(self.key("progress"))
        self.progress = Progress(**to_json(record)) if record else Progress(job.config.time.end)

    @functools.cached_property
    def equation(self) -> Equation:
        return build_equation(self.job.config)

    @functools.cached_property
    def observables(self) -> list[Observable]:
        return self.job.observables(self.equation)

    def stored_arrays(self) -> tuple[str, ...]:
        """The names of the arrays in the solver's stored states; none before there are any."""
        keys = iter(self.store.sizes(self.key("carry", "")))
        return tuple(Realization.unpack(self.store[key]).state) if (key := next(keys, "")) else ()

    @property
    def realizations_begun(self) -> int:
        """How many have some of their samples folded."""
        head = self.progress.head
        return head + (head < self.job.realizations and self.saved(head) is not None)

    @property
    def sample_count(self) -> int:
        """A complete series has every sample time, also where all realizations have stopped."""
        complete = self.progress.status == "complete"
        return len(self.timeline.samples) if complete else self.progress.samples

    def key(self, *parts: object) -> str:
        return "/".join(map(str, (self.job.id, *parts)))

    def save(self) -> None:
        self.store.put(self.key("progress"), from_json(vars(self.progress)))

    def saved(self, realization: int) -> Realization | None:
        record = self.store.get(self.key("carry", realization))
        return Realization.unpack(record) if record else None

    def is_over(self, saved: Realization) -> bool:
        return bool(saved.cause) or saved.stopped or saved.samples == len(self.timeline.samples)

    def snapshot(self, index: int) -> Record:
        """The first realization's frame; with several, also their mean and m2 or variance."""
        return self.store[self.key("snapshot", index)]

    def counts(self) -> Iterator[tuple[int, Array]]:
        """How many realizations are behind each sample, in the blocks of `history`."""
        return ((start, sums["count"].astype(np.int64)) for start, sums in self._sample_sums())

    def history(self, row: str) -> Iterator[tuple[int, Array]]:
        for start, sums in self._sample_sums():
            if row in sums:
                yield start, (sums[row].T / sums["count"]).T

    def rows_of_each(self, row: str) -> Iterator[Array]:
        for realization in range(self.realizations_begun):
            yield (self.store.get(self.key("each", realization)) or {}).get(row, np.zeros(0))

    def stop_times(self) -> Array:
        times = np.full(self.progress.head, np.nan)
        if stops := self._totals().get(_STOPS):
            times[stops["realization"]] = stops["time"]
        return times

    def total(self, name: str) -> Record:
        if self.progress.head:
            return self._totals().get(name, {})
        first = self.saved(0)
        if first is None or first.stopped or first.window != self.timeline.window:
            return {}
        return self._folded({}, first).get(name, {})

    def ensemble_at(self, snapshot: int) -> tuple[Array, Array | None] | None:
        if snapshot >= self.progress.snapshots:
            return None
        record = self.snapshot(snapshot)
        if "m2" in record:
            return record["mean"], Moments.unpack(record).variance
        return record["mean" if "mean" in record else "density"], record.get("variance")

    def accept(self, realization: int, saved: Record, segment: Record) -> None:
        """Take in a slice of one realization. `settle` must follow before a commit."""
        progress = self.progress
        progress.status = "running"
        self.store.put(self.key("carry", realization), saved)
        if realization == progress.head:
            self._fold(segment)
        elif len(segment) > 1:
            waiting = progress.parked.get(str(realization), 0)
            self.store.put(self.key("parked", realization, waiting), segment)
            progress.parked[str(realization)] = waiting + 1

    def settle(self) -> None:
        """Move the head past the realizations that are over, and so perhaps finish the job."""
        progress = self.progress
        while not progress.finished:
            for index in range(progress.parked.pop(str(progress.head), 0)):
                key = self.key("parked", progress.head, index)
                self._fold(self.store[key])
                self.store.delete(key)
            saved = self.saved(progress.head)
            if saved is None or not self.is_over(saved):
                break
            if saved.cause:
                which = f"realization {progress.head + 1}: " if self.job.realizations > 1 else ""
                self.fail(which + saved.cause)
            else:
                self._close(saved)
        self.save()

    def fail(self, cause: str) -> None:
        """Keep what is folded. Later realizations go, as how far they got is down to timing."""
        progress = self.progress
        progress.status, progress.cause, progress.parked = "failed", cause, {}
        for key in self.store.sizes(self.key("")):
            _, kind, *indices = key.split("/")
            if kind in ("carry", "parked") and int(indices[0]) > progress.head:
                self.store.delete(key)
        self.save()

    def extend(self) -> None:
        """If the end has moved, send every realization on from where it stopped."""
        old, end = self.progress, self.job.config.time.end
        if old.end != end:
            kept = {
                name: getattr(old, name) for name in ("samples", "snapshots", "particles", "parked")
            }
            self.progress = Progress(end, "running", **kept)
            self.save()

    def _close(self, saved: Realization) -> None:
        totals = self._totals()
        totals[_BOUNDS] = summed_counts(totals.get(_BOUNDS, {}), saved.bounds)
        if saved.stopped:  # It has no whole window.
            stop, earlier = (
                {"realization": [self.progress.head], "time": [saved.time]},
                totals.get(_STOPS, {}),
            )
            totals[_STOPS] = {
                n: np.concatenate([earlier[n], v] if earlier else [v]) for n, v in stop.items()
            }
        self.store.put(
            self.key("window"), nest_all(totals if saved.stopped else self._folded(totals, saved))
        )
        if saved.spoiled and SPOILED not in self.progress.warnings:
            self.progress.warnings.append(SPOILED)
        self.progress.steps += saved.steps
        self.progress.head += 1
        if self.progress.head == self.job.realizations:
            self._conclude()

    def _conclude(self) -> None:
        progress = self.progress
        progress.status = "complete"
        totals = self._totals()
        whole = _STOPS not in totals
        if steps := totals.get(_BOUNDS):
            progress.measures["dt_bound"] = max(sorted(steps), key=lambda name: int(steps[name]))
            given = self.job.config.time.step_for(self.job.framework)
            if given and steps.keys() - {"given", "output times"}:
                progress.warnings.append(SHORTENED)
        for observable in self.observables:
            summary = observable.summarise(self).items() if whole or observable.can_stop else ()
            progress.measures |= {name: value for name, value in summary if value is not None}
            progress.warnings += observable.warnings(self)

    def _sample_sums(self) -> Iterator[tuple[int, Record]]:
        for start in range(0, self.progress.samples, BLOCK):
            yield start, self.store[self.key("samples", start)]

    def _totals(self) -> dict[str, Record]:
        return unnest_all(self.store[self.key("window")]) if self.progress.head else {}

    def _folded(self, totals: dict[str, Record], saved: Realization) -> dict[str, Record]:
        return totals | {
            each.name: each.fold(totals.get(each.name, {}), state)
            for each in self.observables
            if (state := saved.running.get(each.name))
        }

    def _fold(self, segment: Record) -> None:
        first_sample, first_snapshot = map(int, segment["first"])
        parts = unnest_all(segment)
        if rows := parts.get("samples"):
            count = len(next(iter(rows.values())))
            self._fold_samples(first_sample, {**rows, "count": np.ones(count)})
        if rows := parts.get("each"):
            key = self.key("each", self.progress.head)
            known = self.store.get(key) or {}
            self.store.put(
                key, {n: np.concatenate([known.get(n, v[:0]), v]) for n, v in rows.items()}
            )
        frames = parts.get("snapshots", {})
        for offset in range(len(frames.get("density", ()))):
            frame = {name: stack[offset] for name, stack in frames.items()}
            self._fold_snapshot(first_snapshot + offset, frame)

    def _fold_samples(self, first: int, rows: Record) -> None:
        last = first + len(rows["count"])
        for start in range(first - first % BLOCK, last, BLOCK):
            low, high = max(first, start), min(last, start + BLOCK)
            key = self.key("samples", start)
            parts = {name: values[low - first : high - first] for name, values in rows.items()}
            self.store.put(key, _added(self.store.get(key) or {}, parts, low - start))
        self.progress.samples = max(self.progress.samples, last)

    def _fold_snapshot(self, index: int, frame: Record) -> None:
        record = frame
        if "positions" in frame:  # A slice pads its frames, and slices are down to timing.
            record = unpadded(frame)
            self.progress.particles = max(self.progress.particles, len(record["positions"]))
        if self.progress.head:
            record = self.snapshot(index) if index < self.progress.snapshots else {}
        if self.job.realizations > 1:
            moments = Moments.unpack(record)
            moments.add(frame["density"])
            record = record | moments.pack()
            if moments.count == self.job.realizations:
                del record["count"], record["m2"]
                record["variance"] = moments.variance
        self.store.put(self.key("snapshot", index), record)
        self.progress.snapshots = max(self.progress.snapshots, index + 1)


def unpadded(frame: Record) -> Record:
    """A snapshot of particles, without the rows that hold none."""
    count = int(np.isfinite(frame["positions"][:, 0]).sum())
    return frame | {name: frame[name][:count] for name in frame.keys() & PER_PARTICLE}


def _added(sums: Record, rows: Record, first: int) -> Record:
    """The sums with rows added from an index on. A row that either side lacks there becomes NaN."""
    known, last = len(sums.get("count", ())), first + len(rows["count"])
    for name, like in (sums | rows).items():
        total = sums.get(name, np.full((known, *like.shape[1:]), np.nan))
        if last > known:
            total = np.concatenate([total, np.zeros((last - known, *like.shape[1:]))])
        total[first:last] += rows.get(name, np.nan)
        sums[name] = total
    return sums
