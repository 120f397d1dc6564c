"""Currents of a field, from what has crossed the faces between its cells."""

import numpy as np

from dkrun.models.species import Species
from dkrun.numerics.buffers import zeros
from dkrun.solvers.discretisation.cell_store import CellStore
from dkrun.solvers.processes.base import SharedProcess


class ChangingCurrents(SharedProcess[CellStore]):
    """Weighs each step's crossings with f at the middle of the step, where f depends on t.

    Any other current needs no process, as its weights can be applied to the sum of all steps.
    """

    @classmethod
    def acts_on(cls, store: CellStore, species: Species) -> bool:
        return bool(store.settings.counted.changing_terms)

    def __init__(self, store: CellStore, index: int) -> None:
        super().__init__(store, index)
        self._before = zeros(*store.face_counts.crossed.shape)
        self.state["crossed_before"] = self._before

    def step(self, key: int, dt: float) -> None:
        counts = self.store.face_counts
        moved = np.subtract(counts.crossed, self._before, out=self._before)
        counts.add_step(moved, self.store.time + dt / 2)
        self._before[:] = counts.crossed
