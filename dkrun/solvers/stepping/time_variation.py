"""How short steps must be to follow terms that change in time."""

import functools
import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from dkrun.formula.syntax import Expression, parts_in
from dkrun.formula.term import values_of
from dkrun.models.currents import Counted
from dkrun.models.equation import Equation
from dkrun.models.landmarks import landmarks
from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import AXES, IRRATIONALS

#: A step may change a term by this share of the range that it has swept since the start.
_OF_RANGE = 0.05
#: Where a step holds a term fixed, it may also change it by only this share of its size.
_OF_SIZE = 0.01
#: Between two output times the terms are scanned twice: at many points and moments, and at few
#: points but many more moments. A quarter of the first scan's moments also sample the past.
_POINTS, _MOMENTS = 128, 128
_FEW_POINTS, _MANY_MOMENTS = 4, 4096


class Scan(NamedTuple):
    """How the terms change between two output times."""

    #: For each of the two scans: moments, and how many steps the terms need up to each.
    needs: list[tuple[Array, Array]]

    def longest_step(self, time: float) -> float:
        step = math.inf
        for moments, steps in self.needs:
            allowed = np.interp(time, moments, steps) + 1
            if allowed < steps[-1]:
                step = min(step, float(np.interp(allowed, steps, moments)) - time)
        return max(step, 1e3 * math.ulp(time))

    def steps_until(self, time: float) -> float:
        """How many steps the terms need from the first output time to this moment."""
        return max((float(np.interp(time, *each)) for each in self.needs), default=0.0)


class TimeVariation:
    """`between` depends on its three times alone, so a resumed run takes the same steps.

    `second_order` holds the keys of the terms whose change within a step the solver allows for.
    A counted current's vector is one of those, as it is taken at the middle of each step.
    """

    def __init__(
        self, equation: Equation, counted: Counted, second_order: Collection[str] = ()
    ) -> None:
        self._equation, self._second_order = equation, {*second_order, "currents"}
        self.terms = equation.changing_terms + counted.changing_terms
        self.between = functools.lru_cache(maxsize=4096)(self._scan)

    @functools.cached_property
    def _watched(self) -> list[tuple[str, Expression, list[dict[str, Array]]]]:
        """Each term with its key and the points of each scan, which include its landmarks.

        Its parts of t alone are watched too, as they may act only elsewhere or at other densities.
        """
        grid, watched = self._equation.grid, []
        for key, term in self.terms:
            marks = dict(zip(AXES, landmarks(term.expression, grid), strict=False))
            points = [
                {
                    x: np.append(at, marks[x])
                    for x, at in grid.scattered(count).items()
                    if x in term.variables
                }
                for count in (_POINTS, _FEW_POINTS)
            ]
            watched.append((key, term.expression, points))
            if term.variables != {"t"}:
                watched += [("part", part, [{}, {}]) for part in parts_in(term.expression, "t")]
        return watched

    def _scan(self, start: float, begin: float, end: float) -> Scan:
        if not (self.terms and end > begin):
            return Scan([])
        start = begin if start == -math.inf else start
        moments = [
            np.unique(begin + (end - begin) * _uneven(count)) for count in (_MOMENTS, _MANY_MOMENTS)
        ]
        needs = self._needs(start, moments)
        # A second look pins down the moments at which a term jumps.
        finer = list(map(_finer, moments, needs))
        if any(new.size > old.size for new, old in zip(finer, moments, strict=True)):
            moments, needs = finer, self._needs(start, finer)
        return Scan([_summed(*each) for each in zip(moments, needs, strict=True)])

    def _needs(self, start: float, moments: list[Array]) -> list[Array]:
        """For each scan, how many steps the terms need between its successive moments."""
        begin, end = moments[0][[0, -1]]
        # A switch at an output time belongs to the interval that follows it.
        times = [
            np.maximum(each - 4 * math.ulp(begin) - 4 * math.ulp(end), start) for each in moments
        ]
        past, needs = (
            begin - (begin - start) * _uneven(_MOMENTS // 4),
            [np.zeros(t.size - 1) for t in times],
        )
        for key, expression, points in self._watched:
            coarse, fine, before = (
                self._values(key, expression, at, t)
                for at, t in zip([*points, points[0]], [*times, past], strict=True)
            )
            swept = max(np.ptp(each, axis=0).max() for each in (np.vstack([before, coarse]), fine))
            share = _OF_RANGE if key in self._second_order else _OF_SIZE
            sizes = [np.abs(values).max(axis=1) for values in (coarse, fine)]
            mean = max(np.trapezoid(*each) for each in zip(sizes, times, strict=True)) / (
                end - begin
            )
            for need, values, size in zip(needs, (coarse, fine), sizes, strict=True):
                # A term's size is its present one, but no less than its mean between the outputs.
                size = np.maximum(np.maximum(size[1:], size[:-1]), mean)
                allowed = _OF_RANGE * np.maximum(swept, 1e-6 * size)
                allowed = allowed if key == "part" else np.minimum(allowed, share * size)
                change = np.abs(np.diff(values, axis=0)).max(axis=1)
                np.maximum(need, change / (allowed + 1e-300), out=need)
        return needs

    def _values(self, key: str, expression: Expression, at: dict[str, Array], t: Array) -> Array:
        """With the axes (moment, point)."""
        equation = self._equation
        # A species that is absent at the start may come later.
        densities = {
            name: rho or 1 / equation.grid.volume for name, rho in equation.uniform.items()
        }
        values = values_of(expression, {**densities, **at, "t": t[:, None]})
        if key == "external_potential":  # Only differences of U matter.
            values = values - values[:, :1]
        return np.asarray(np.nan_to_num(values, posinf=0, neginf=0))


def _finer(moments: Array, needs: Array) -> Array:
    """The moments, with 32 parts for each of the first 64 intervals that need several steps."""
    steep = np.flatnonzero(needs > 2)[:64]
    parts = moments[steep, None] + np.diff(moments)[steep, None] * _uneven(32)[1:-1]
    return np.unique(np.append(moments, parts))


def _summed(moments: Array, needs: Array) -> tuple[Array, Array]:
    """The moments and the running sum of the needs, kept wherever that passes half a step.

    Steps shrink towards a sudden change, and grow after it, by half of their length each. A long
    step that merely touched the change would feel it for all of its length.
    """
    # So the step at t is the least of own(s) + |t − s|/2 over all s, which two running minima give.
    spans, slope = np.diff(moments), (moments[1:] + moments[:-1] - 2 * moments[0]) / 4
    own = spans / np.maximum(needs, 1e-100)
    after = np.minimum.accumulate(own - slope) + slope
    before = np.minimum.accumulate((own + slope)[::-1])[::-1] - slope
    steps = np.append(0, np.cumsum(spans / np.maximum(np.minimum(after, before), 1e-9 * spans)))
    passes = np.flatnonzero(np.diff(np.floor(2 * steps)))
    kept = np.unique(np.concatenate([[0, needs.size], passes, passes + 1]))
    return moments[kept], steps[kept]


@functools.cache
def _uneven(count: int) -> Array:
    """The ends of `count` unequal intervals from 0 to 1, which no period of a term can fit."""
    inner = np.arange(1, count)
    return np.concatenate(
        [[0], (inner + 0.5 * (inner**2 * IRRATIONALS[0] % 1) - 0.25) / count, [1]]
    )
