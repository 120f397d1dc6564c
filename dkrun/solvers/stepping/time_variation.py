"""How short steps must be to follow terms that change in time."""

import functools
import math
from typing import NamedTuple

import numpy as np

from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import AXES

#: In one step no term changes by more than this share of its size.
_CHANGE = 0.01
#: The numbers of points and of moments at which the terms are evaluated between two output times.
_SCANS = ((128, 128), (4, 4096))
#: Multiples of these, less their whole parts, fill a cube evenly and fit no period.
_IRRATIONALS = (0.8191725133961645, 0.6710436067037893, 0.5497004779019703)


class Scan(NamedTuple):
    """How the terms change between two output times."""

    #: For each of `_SCANS`: its moments, and the terms' relative change, summed up to each moment.
    changes: list[tuple[Array, Array]]
    #: The times at which each term is at its largest, and at its smallest.
    extremes: tuple[float, ...]

    def longest_step(self, time: float) -> float:
        step = math.inf
        for moments, changed in self.changes:
            allowed = np.interp(time, moments, changed) + _CHANGE
            if allowed < changed[-1]:
                step = min(step, float(np.interp(allowed, changed, moments)) - time)
        return max(step, 1e3 * math.ulp(time))


class TimeVariation:
    """`between` depends on its two output times alone, so a resumed run takes the same steps."""

    def __init__(self, equation: Equation) -> None:
        self._equation = equation
        self.between = functools.lru_cache(maxsize=256)(self._scan)

    def _scan(self, begin: float, end: float) -> Scan:
        if not (self._equation.changes_in_time and end > begin):
            return Scan([], ())
        moments = [begin + (end - begin) * _uneven(count) for _, count in _SCANS]
        changes = [np.zeros(count) for _, count in _SCANS]
        extremes = set()
        for key, term in self._equation.changing_terms:
            scans = [
                term(**self._points(points), t=times[:, None], **self._equation.uniform)
                for (points, _), times in zip(_SCANS, moments, strict=True)
            ]
            if key == "external_potential":  # Only differences of U matter.
                scans = [values - values[:, :1] for values in scans]
            scans = [np.nan_to_num(values, posinf=0, neginf=0) for values in scans]
            sizes = [np.abs(values).max(axis=1) for values in scans]
            extremes |= {moments[0][sizes[0].argmax()], moments[0][sizes[0].argmin()]}
            if sizes[1].max() > 2 * sizes[0].max():
                extremes.add(moments[1][sizes[1].argmax()])
            size = max(each.max() for each in sizes) or 1.0
            for change, values in zip(changes, scans, strict=True):
                np.maximum(change, np.abs(np.diff(values, axis=0)).max(axis=1) / size, out=change)
        totals = (np.append(0, np.cumsum(change)) for change in changes)
        return Scan(list(zip(moments, totals, strict=True)), tuple(sorted(map(float, extremes))))

    def _points(self, count: int) -> dict[str, Array]:
        grid, numbers = self._equation.grid, np.arange(1, count + 1)
        axes = zip(AXES, grid.corner, grid.length, _IRRATIONALS, strict=False)
        return {name: low + side * (numbers * step % 1) for name, low, side, step in axes}


@functools.cache
def _uneven(count: int) -> Array:
    """The ends of `count` unequal intervals from 0 to 1, which no period of a term can fit."""
    inner = np.arange(1, count)
    return np.concatenate(
        [[0], (inner + 0.5 * (inner**2 * _IRRATIONALS[0] % 1) - 0.25) / count, [1]]
    )
