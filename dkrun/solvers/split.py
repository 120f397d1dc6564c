"""Operator splitting: a solver whose step is made of processes that act one after another."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from dkrun.numerics.buffers import Array, Record
from dkrun.solvers.base import Solver
from dkrun.solvers.discretisation.store import Store
from dkrun.solvers.processes.base import AddedDiffusion, Process
from dkrun.solvers.stepping import clock
from dkrun.solvers.stepping.bounds import Bounds


class SplitSolver(Solver):
    """A solver that knows no term by name. A subclass hands its store to `_set_up`."""

    #: The kinds of process that it can have, in the order in which they act.
    kinds: ClassVar[Sequence[type[Process[Any]]]]

    def _set_up(self, store: Store) -> None:
        self._sense, self.face_counts = store.sense, store.face_counts
        self._state |= store.face_counts.state
        self.processes = [process for kind in self.kinds for process in kind.of(store)]
        for process in self.processes:
            self._state |= process.state

    def _load_processes(self, initial: Mapping[str, Array]) -> None:
        for process in self.processes:
            process.load(initial, self.key)

    def _bounds(self, until: float) -> tuple[Bounds, ...]:
        self._sense()
        return tuple([process.bounds(until) for process in self.processes])

    def _split_step(self, until: float) -> None:
        """One step of every process, with the coefficients of the last `_bounds`."""
        if not self.clock[clock.FAULT] and (dt := clock.next_step(self.clock, until)):
            for process in self.processes:
                process.step(self.key, dt)
            clock.tick(self.clock, until, dt)

    def final(self) -> Record:
        final = super().final()
        for process in self.processes:
            final |= process.final()
        return final

    def snapshot(self) -> Record:
        frame = super().snapshot()
        for process in self.processes:
            for name, array in process.snapshot().items():
                frame[name] = frame[name] + array if name in frame else array
        return frame

    def added_diffusion(self) -> AddedDiffusion:
        found = [process.added_diffusion() for process in self.processes]
        return AddedDiffusion(*np.max(found, axis=0))
