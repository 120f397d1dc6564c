"""Showing a solver's state to the observables at the output times."""

import contextlib
import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from dkrun.config.timeline import Timeline
from dkrun.errors import Diverged
from dkrun.numerics.buffers import Array, Record, stacked
from dkrun.numerics.spectrum import Spectrum
from dkrun.observables.base import Observable, Samples
from dkrun.runner.results.realization import Realization
from dkrun.solvers.base import Solver

#: Small states are measured together, up to this many bytes: each NumPy call has a fixed cost.
BATCH_BYTES = 128 << 10


class Sampler:
    """Collects a realization's frames for one slice, and keeps its counts and running states."""

    def __init__(self, solver: Solver, observables: Sequence[Observable], timeline: Timeline):
        self._solver = solver
        self._observables = observables
        self._needs_positions = any(each.needs_positions for each in observables)
        self._probes = {each.name: each.probe for each in observables if each.probe}
        self._stoppers = [each for each in observables if each.can_stop]
        self._spectrum = Spectrum(solver.grid)
        self._window = timeline.window
        self._sample_times = (*timeline.samples, math.inf)
        self._snapshot_times = (*timeline.snapshots, math.inf)

    def begin(self, realization: Realization, keep_positions: bool) -> None:
        """Start a slice from the solver's present state."""
        self._realization = realization
        self._keeps_positions = keep_positions
        self._first = np.array([realization.samples, realization.snapshots])
        self._frames: dict[str, list[Array]] = defaultdict(list)
        self.bytes = 0
        self._new_batch()
        if realization.window != self._window:
            # An extension has moved the window, at the earliest to the sample at the old end.
            realization.window, realization.running = self._window, {}
            if realization.samples > realization.window and not realization.stopped:
                self._observe(self._solver.density())
                self._measure_batch()

    def next_time(self) -> float:
        """The next output time; infinite once the end has been taken."""
        taken = self._realization
        if taken.stopped:
            return math.inf
        return min(self._sample_times[taken.samples], self._snapshot_times[taken.snapshots])

    def take(self, time: float) -> None:
        """Take the sample, the snapshot or both that fall at this time."""
        taken, density = self._realization, self._solver.density()
        snapshot = time == self._snapshot_times[taken.snapshots]
        # Solvers watch each step themselves; this keeps a run from ever ending on a bad state.
        if snapshot and not math.isfinite(density.sum()):
            raise Diverged(f"the density is no longer finite at t = {time:.6g}; reduce time.dt")
        if time == self._sample_times[taken.samples]:
            self._observe(density)
            taken.samples += 1
            if self._stoppers or self._batch_bytes + density.nbytes > BATCH_BYTES:
                rows = self._keep_batch()
                taken.stopped = any(each.stops(time, rows) for each in self._stoppers)
        if snapshot:
            frame = {"density": density} | (
                self._solver.snapshot() if self._keeps_positions else {}
            )
            self._keep("snapshots", {name: array[None] for name, array in frame.items()})
            taken.snapshots += 1

    def flush(self) -> None:
        """Measure what is waiting, which completes the running states."""
        if self._densities:
            self._keep_batch()

    def end(self) -> Record:
        """The slice's frames, with the indices of its first sample and first snapshot."""
        with contextlib.suppress(Diverged):  # Only a realization that has failed has any left.
            self.flush()
        frames = {name: stacked(parts) for name, parts in self._frames.items()}
        self._frames.clear()
        return {"first": self._first, **frames}

    def _new_batch(self) -> None:
        self._densities: list[Array] = []
        self._positions: list[Array] = []
        self._by_species: list[Array] = []
        self._probed: dict[str, list[object]] = defaultdict(list)
        self._batch_bytes = 0

    def _observe(self, density: Array) -> None:
        self._densities.append(density)
        self._batch_bytes += density.nbytes
        if len(self._solver.equation.species) > 1:
            self._by_species.append(self._solver.densities())
            self._batch_bytes += self._by_species[-1].nbytes
        if self._needs_positions and (positions := self._solver.positions()) is not None:
            self._positions.append(positions)
            self._batch_bytes += positions.nbytes
        for name, probe in self._probes.items():
            self._probed[name].append(probe(self._solver))

    def _measure_batch(self) -> Record:
        """Give the running states what lies within the window, and return all rows."""
        taken, count = self._realization, len(self._densities)
        times = self._sample_times[taken.samples - count : taken.samples]
        densities = np.array(self._densities)
        samples = Samples(
            times,
            densities,
            np.array(self._by_species) if self._by_species else densities[:, None],
            self._positions,
            self._probed,
            self._spectrum,
            self._solver.settings.N or 1,
        )
        self._new_batch()
        early = max(taken.window - (taken.samples - count), 0)
        found: Record = {}
        for observable in self._observables:
            rows, name = observable.measure(samples), observable.name
            if early < count:
                within = {row: values[early:] for row, values in rows.items()}
                taken.running[name] = observable.accumulate(taken.running.get(name, {}), within)
            found |= rows
        return found

    def _keep_batch(self) -> Record:
        rows = self._measure_batch()
        for observable in self._observables:
            self._keep("samples", {row: rows[row] for row in observable.history})
            self._keep("each", {row: rows[row] for row in observable.each})
        return rows

    def _keep(self, kind: str, rows: Record) -> None:
        for name, frames in rows.items():
            self._frames[f"{kind}/{name}"].append(frames)
            self.bytes += frames.nbytes
