"""Measuring a solver's state at the output times."""

import math
from collections import defaultdict

import numpy as np

from dkrun.errors import Diverged
from dkrun.models.grid import Array
from dkrun.observables.structure import StructureFunction
from dkrun.runner.carry import Carry, WindowSums
from dkrun.runner.timeline import Timeline
from dkrun.solvers.base import Solver
from dkrun.storage.codec import Record, nest

#: Small densities are measured together, up to this many bytes: each NumPy call has a fixed cost.
BATCH_BYTES = 128 << 10


class Sampler:
    """Collects a realization's frames for one slice, and keeps its carry's counts and window."""

    def __init__(self, solver: Solver, timeline: Timeline) -> None:
        self._solver = solver
        self._grid = grid = solver.grid
        self._window = timeline.window
        self._structure = StructureFunction(grid) if grid.periodic else None
        self._sample_times = (*timeline.samples, math.inf)
        self._snapshot_times = (*timeline.snapshots, math.inf)
        self._batch_size = max(1, BATCH_BYTES // (8 * grid.size))

    def begin(self, carry: Carry, keep_positions: bool) -> None:
        """Start a slice from the solver's present state."""
        self._carry = carry
        self._keeps_positions = keep_positions
        self._first = np.array([carry.samples, carry.snapshots])
        self._batch: dict[str, list[Array]] = defaultdict(list)
        self._frames: dict[str, list[Array]] = defaultdict(list)
        self.bytes = 0
        if carry.window != self._window:
            # An extension has moved the window, at the earliest to the sample at the old end.
            carry.window, carry.density, carry.structure = self._window, WindowSums(), WindowSums()
            if carry.samples > carry.window:
                self._observe(self._solver.density())
                self._average()

    def next_time(self) -> float:
        """The next output time; infinite once the end has been taken."""
        carry = self._carry
        return min(self._sample_times[carry.samples], self._snapshot_times[carry.snapshots])

    def take(self, time: float) -> None:
        """Take the sample, the snapshot or both that fall at this time."""
        carry, density = self._carry, self._solver.density()
        snapshot = time == self._snapshot_times[carry.snapshots]
        # Solvers watch each step themselves; this keeps a run from ever ending on a bad state.
        if snapshot and not math.isfinite(density.sum()):
            raise Diverged(f"the density is no longer finite at t = {time:.6g}; reduce time.dt")
        if time == self._sample_times[carry.samples]:
            self._observe(density)
            carry.samples += 1
            if len(self._batch["density"]) == self._batch_size:
                self._measure_batch()
        if snapshot:
            self._keep("snapshots/density", density[None])
            if self._keeps_positions and (positions := self._solver.positions()) is not None:
                self._keep("snapshots/positions", np.array([positions]))
            carry.snapshots += 1

    def end(self) -> Record:
        """The slice's frames, with the indices of its first sample and first snapshot."""
        if self._batch:
            self._measure_batch()
        frames = {name: np.concatenate(parts) for name, parts in self._frames.items()}
        self._frames.clear()
        return {"first": self._first, **frames}

    def _observe(self, density: Array) -> None:
        self._batch["density"].append(density)
        if self._structure is None:
            return
        if (positions := self._solver.positions()) is None:
            self._batch["structure"].append(self._structure.of_density(density))
        else:
            self._batch["structure"].append(self._structure.of_positions(positions))

    def _average(self) -> Record:
        """Add to the window's sums what lies within it, and hand over the batch."""
        carry, batch = self._carry, {name: np.array(rows) for name, rows in self._batch.items()}
        self._batch.clear()
        early = max(carry.window - (carry.samples - len(batch["density"])), 0)
        carry.density.add(batch["density"][early:])
        if "structure" in batch:
            carry.structure.add(batch["structure"][early:])
        return batch

    def _measure_batch(self) -> None:
        rows = self._average()
        density = rows.pop("density").reshape(-1, self._grid.size)
        rows["mass"] = density.sum(axis=1) * self._grid.cell_volume
        rows["negative_mass"] = abs(np.minimum(density, 0).sum(axis=1)) * self._grid.cell_volume
        if self._grid.dimension == 1:
            rows["profile"] = density
        for name, values in nest("samples", rows).items():
            self._keep(name, values)

    def _keep(self, name: str, frames: Array) -> None:
        self._frames[name].append(frames)
        self.bytes += frames.nbytes
