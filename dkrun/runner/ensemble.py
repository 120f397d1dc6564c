"""Folding a job's frames into ensemble moments in the store.

Frames are folded strictly in the order of the realizations, and those that come early wait in
the store. So the bits do not depend on the workers, the slices or the restarts.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dkrun.observables.moments import Moments
from dkrun.runner.carry import Carry
from dkrun.runner.plan import Job
from dkrun.runner.timeline import build_timeline
from dkrun.storage.checkpoint import Store
from dkrun.storage.codec import Record, from_json, nest, to_json, unnest

#: Samples are stored in blocks of this many.
BLOCK = 128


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
    #: How many segments wait, by realization.
    parked: dict[str, int] = field(default_factory=dict)
    measures: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @property
    def finished(self) -> bool:
        return self.status in ("complete", "failed")


class Ensemble:
    """A job's records in the store."""

    def __init__(self, job: Job, store: Store) -> None:
        self.job = job
        self.store = store
        self.timeline = build_timeline(job.config)
        record = store.get(self.key("progress"))
        self.progress = Progress(**to_json(record)) if record else Progress(job.config.time.end)

    def key(self, *parts: object) -> str:
        return "/".join(map(str, (self.job.id, *parts)))

    def save(self) -> None:
        self.store.put(self.key("progress"), from_json(vars(self.progress)))

    def carry(self, realization: int) -> Carry | None:
        record = self.store.get(self.key("carry", realization))
        return Carry.unpack(record) if record else None

    def is_over(self, carry: Carry) -> bool:
        return bool(carry.cause) or carry.samples == len(self.timeline.samples)

    def snapshot(self, index: int) -> Record:
        """The first realization's frame; with several, also their mean and m2 or variance."""
        return self.store[self.key("snapshot", index)]

    def sample_means(self) -> Iterator[tuple[int, Record]]:
        """Each block's first index, and its means with the `count` of realizations behind them."""
        for start in range(0, self.progress.samples, BLOCK):
            sums = self.store[self.key("samples", start)]
            means = {name: (total.T / sums["count"]).T for name, total in sums.items()}
            yield start, {**means, "count": sums["count"].astype(np.int64)}

    def window(self) -> tuple[Moments, Moments]:
        """Moments of the density over window and realizations, and of each one's mean s(k)."""
        record = self.store[self.key("window")] if self.progress.head else {}
        density, structure = (unpack_moments(unnest(n, record)) for n in ("density", "structure"))
        return density, structure

    def accept(self, realization: int, carry: Record, segment: Record) -> None:
        """Take in a slice of one realization. `settle` must follow before a commit."""
        progress = self.progress
        progress.status = "running"
        self.store.put(self.key("carry", realization), carry)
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
            carry = self.carry(progress.head)
            if carry is None or not self.is_over(carry):
                break
            if carry.cause:
                which = f"realization {progress.head + 1}: " if self.job.realizations > 1 else ""
                self.fail(which + carry.cause)
            else:
                self._close(carry)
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
            self.progress = Progress(
                end, "running", samples=old.samples, snapshots=old.snapshots, parked=old.parked
            )
            self.save()

    def _close(self, carry: Carry) -> None:
        density, structure = self.window()
        density.merge(carry.density.moments())
        if carry.structure.record:
            structure.add(carry.structure.moments().mean)
        record = nest("density", pack_moments(density)) | nest("structure", pack_moments(structure))
        self.store.put(self.key("window"), record)
        self.progress.steps += carry.steps
        self.progress.head += 1
        if self.progress.head == self.job.realizations:
            self.progress.status = "complete"

    def _fold(self, segment: Record) -> None:
        first_sample, first_snapshot = map(int, segment["first"])
        if rows := unnest("samples", segment):
            self._fold_samples(first_sample, {**rows, "count": np.ones(len(rows["mass"]))})
        frames = unnest("snapshots", segment)
        for offset in range(len(frames.get("density", ()))):
            frame = {name: stack[offset] for name, stack in frames.items()}
            self._fold_snapshot(first_snapshot + offset, frame)

    def _fold_samples(self, first: int, rows: Record) -> None:
        last = first + len(rows["count"])
        for start in range(first - first % BLOCK, last, BLOCK):
            low, high = max(first, start), min(last, start + BLOCK)
            key = self.key("samples", start)
            sums = self.store.get(key) or {}
            for name, values in rows.items():
                part = values[low - first : high - first]
                if self.progress.head:
                    sums[name][low - start : high - start] += part
                else:
                    sums[name] = np.concatenate([sums.get(name, part[:0]), part])
            self.store.put(key, sums)
        self.progress.samples = max(self.progress.samples, last)

    def _fold_snapshot(self, index: int, frame: Record) -> None:
        record = self.snapshot(index) if self.progress.head else frame
        if self.job.realizations > 1:
            moments = unpack_moments(record)
            moments.add(frame["density"])
            record = record | pack_moments(moments)
            if moments.count == self.job.realizations:
                del record["count"], record["m2"]
                record["variance"] = moments.variance
        self.store.put(self.key("snapshot", index), record)
        self.progress.snapshots = max(self.progress.snapshots, index + 1)


def pack_moments(moments: Moments) -> Record:
    return {"count": np.array(moments.count), "mean": moments.mean, "m2": moments.m2}


def unpack_moments(record: Record) -> Moments:
    if "count" not in record:
        return Moments()
    return Moments(int(record["count"]), record["mean"], record["m2"])
