"""A mixture's run as one run for each species, which the figures then set side by side."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from dkrun.plotting.runs import Run
from dkrun.storage.result import Series

#: These are of the total alone.
_HIDDEN = ("ensemble_mean", "ensemble_variance", "polarisation")


class _OneSpecies(Series):
    """The datasets of one species, under the names of the totals."""

    def __init__(self, whole: Series, index: int) -> None:
        vars(self).update(vars(whole))
        self._whole, self._index = whole, index

    def __contains__(self, name: str) -> bool:
        return name not in _HIDDEN and name in self._whole

    def frame(self, name: str, index: int | slice) -> NDArray[Any]:
        whole, own = self._whole, f"species_{name}"
        if name == "positions":
            kinds = whole.frame("particle_species", index)
            return whole.frame(name, index).compress(kinds == self._index, axis=0)
        if own not in whole:
            return whole.frame(name, index)
        if whole.axes(own)[0] == "species":
            return whole.frame(own, self._index)[index]
        axis = int(isinstance(index, slice))
        return whole.frame(own, index).take([self._index], axis).squeeze(axis)


def by_species(runs: Sequence[Run]) -> list[Run]:
    apart = []
    for run in runs:
        names = run.equation.names
        if len(names) == 1:
            apart.append(run)
        else:
            apart += [
                Run(run.path, _OneSpecies(run.series, s), name) for s, name in enumerate(names)
            ]
    return apart
