"""Measuring a solver's state at the output times."""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from dkrun.errors import Diverged
from dkrun.models.grid import Array, Grid
from dkrun.observables.moments import Moments
from dkrun.observables.structure import StructureFunction
from dkrun.runner.carry import Carry
from dkrun.runner.timeline import Timeline
from dkrun.solvers.base import Solver
from dkrun.storage.codec import Record, nest


class Sampler:
    """Collects a realization's frames for one slice, and keeps its carry's counts and window."""

    def __init__(self, solver: Solver, grid: Grid, timeline: Timeline) -> None:
        self._solver = solver
        self._timeline = timeline
        self._cell_volume = grid.cell_volume
        self._keeps_profile = grid.dimension == 1
        self._structure = StructureFunction(grid) if grid.periodic else None
        self._sample_times = (*timeline.samples, math.inf)
        self._snapshot_times = (*timeline.snapshots, math.inf)

    def begin(self, carry: Carry, keep_positions: bool) -> None:
        """Start a slice from the solver's present state."""
        self._carry = carry
        self._keeps_positions = keep_positions
        self._first = np.array([carry.samples, carry.snapshots])
        self._samples: dict[str, list[Any]] = defaultdict(list)
        self._snapshots: dict[str, list[Any]] = defaultdict(list)
        self.bytes = 0
        if carry.window != self._timeline.window:
            # An extension has moved the window, at the earliest to the sample at the old end.
            carry.window, carry.density, carry.structure = (
                self._timeline.window,
                Moments(),
                Moments(),
            )
            if carry.samples > carry.window:
                density = self._solver.density()
                self._average(density, self._structure_now(density))

    def next_time(self) -> float:
        """The next output time; infinite once the end has been taken."""
        carry = self._carry
        return min(self._sample_times[carry.samples], self._snapshot_times[carry.snapshots])

    def take(self, time: float) -> None:
        """Take the sample, the snapshot or both that fall at this time."""
        carry, density = self._carry, self._solver.density()
        mass = np.add.reduce(density, None) * self._cell_volume
        if not math.isfinite(mass):
            raise Diverged(f"the density is no longer finite at t = {time:.6g}; reduce time.dt")
        if time == self._sample_times[carry.samples]:
            negative = abs(np.add.reduce(np.minimum(density, 0.0), None)) * self._cell_volume
            self._samples["mass"].append(mass)
            self._samples["negative_mass"].append(negative)
            if (structure := self._structure_now(density)) is not None:
                self._keep(self._samples["structure"], structure)
            if self._keeps_profile:
                self._keep(self._samples["profile"], density)
            if carry.samples >= carry.window:
                self._average(density, structure)
            carry.samples += 1
        if time == self._snapshot_times[carry.snapshots]:
            self._keep(self._snapshots["density"], density)
            if self._keeps_positions and (positions := self._solver.positions()) is not None:
                self._keep(self._snapshots["positions"], np.array(positions))
            carry.snapshots += 1

    def segment(self) -> Record:
        """The slice's frames, with the indices of its first sample and first snapshot."""
        return {
            "first": self._first,
            **nest("samples", {name: np.array(rows) for name, rows in self._samples.items()}),
            **nest("snapshots", {name: np.array(rows) for name, rows in self._snapshots.items()}),
        }

    def _keep(self, rows: list[Any], row: Array) -> None:
        rows.append(row)
        self.bytes += row.nbytes

    def _structure_now(self, density: Array) -> Array | None:
        if self._structure is None:
            return None
        if (positions := self._solver.positions()) is not None:
            return self._structure.of_positions(positions)
        return self._structure.of_density(density)

    def _average(self, density: Array, structure: Array | None) -> None:
        self._carry.density.add(density)
        if structure is not None:
            self._carry.structure.add(structure)
