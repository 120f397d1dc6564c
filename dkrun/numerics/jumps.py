"""Where a function is not continuous."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dkrun.numerics.buffers import Array

#: A closer look cuts three intervals into this many. The last look spans about 1e-6 of the first.
_PARTS, _LOOKS = 24, 8
#: This many stretches are looked at together.
_AT_ONCE = 4096


def find_jumps(function: Callable[[Array], Array], x: Array) -> tuple[list[float], list[float]]:
    """The places of finite jumps, and of poles or undefined values, among increasing points x.

    The highest point is a pole if it keeps rising under a closer look.
    Every interval is narrowed onto its steeper half until rounding; what stays steep is a jump.
    """
    values = function(x)
    if not np.all(np.isfinite(values)):
        return [], x[~np.isfinite(values)].tolist()
    largest = np.abs(values).max()
    near, heights = x, np.abs(values)
    for _ in range(12):
        top = int(np.argmax(heights))
        near = np.linspace(near[max(top - 1, 0)], near[min(top + 1, near.size - 1)], 41)
        heights = np.abs(function(near))
        if not heights.max() <= 2 * largest:
            return [], [float(near[np.argmax(heights)])]
    steep = np.flatnonzero(np.abs(np.diff(values)) > 1e-9 * largest)
    low, high, below, above = x[steep], x[steep + 1], values[steep], values[steep + 1]
    for _ in range(50):
        middle = (low + high) / 2
        there = function(middle)
        with np.errstate(invalid="ignore"):
            left = ~(np.abs(there - below) <= np.abs(above - there))
        low, below = np.where(left, low, middle), np.where(left, below, there)
        high, above = np.where(left, middle, high), np.where(left, there, above)
    pole = ~(np.maximum(np.abs(below), np.abs(above)) <= 3 * largest)
    found = low[~pole][np.abs(above[~pole] - below[~pole]) > 1e-6 * largest].tolist()
    jumps = [b for a, b in itertools.pairwise([-1.0, *found]) if b > a * (1 + 1e-12)]
    return jumps, low[pole].tolist()


class Fault(NamedTuple):
    is_pole: bool
    place: Array

    def __str__(self) -> str:
        return ", ".join(f"{name} = {x:.4g}" for name, x in zip("xyz", self.place, strict=False))


def find_fault(function: Callable[..., Array], axes: Sequence[Array]) -> Fault | None:
    """A pole or a jump of function(x, y, …), anywhere on the grid of these points.

    A step that is complete within about a 20th of the points' distance counts as a jump.
    """
    values = function(*np.ix_(*axes))
    largest = np.abs(values[np.isfinite(values)]).max(initial=0)
    near, heights = list(axes), np.abs(values)
    for _ in range(24):  # The highest point is a pole if it keeps rising under a closer look.
        top = tuple(map(int, np.unravel_index(np.argmax(heights), heights.shape)))
        if not heights[top] <= 2 * largest:
            return Fault(True, np.array([x[i] for x, i in zip(near, top, strict=True)]))
        ends = (
            (x[max(i - 1, 0)], x[min(i + 1, x.size - 1)]) for x, i in zip(near, top, strict=True)
        )
        near = [np.linspace(low, high, 9) for low, high in ends]
        heights = np.abs(function(*np.ix_(*near)))
    least = 1e-6 * np.ptp(values) + 1e-12 * largest
    for axis, x in enumerate(axes):
        # A jump is a peak of the third difference, whatever slope or curvature it lies on.
        third = np.moveaxis(np.diff(values, 3, axis=axis), axis, -1)
        turns = np.diff(third, prepend=0, append=0)
        peaks = (turns[..., :-1] * turns[..., 1:] <= 0) & (np.abs(third) > least)
        index = np.nonzero(np.moveaxis(peaks, -1, axis))
        points = np.array([each[i] for each, i in zip(axes, index, strict=True)])
        width = x[index[axis] + 3] - points[axis]
        for start in range(0, width.size, _AT_ONCE):
            some = slice(start, start + _AT_ONCE)
            if fault := _look_closer(function, points[:, some], axis, width[some], least, largest):
                return fault
    return None


def _look_closer(
    function: Callable[..., Array],
    points: Array,
    axis: int,
    width: Array,
    least: float,
    largest: float,
) -> Fault | None:
    """Narrow each stretch, from a point on along an axis, onto its roughest three parts.

    They hold a jump if they have nearly all of the stretch's rise beyond its typical slope. A kink
    or a cusp spreads that rise over the stretch at every scale, unless it lies near an end. So a
    step near an end, as at a wall, counts only if it has kept its height through all the looks.
    """
    height = np.zeros(width.size)
    for look in range(_LOOKS):
        places = list(points[:, :, None])
        places[axis] = places[axis] + width[:, None] * np.linspace(0, 1 - 1e-12, _PARTS + 1)
        values, rows, last = function(*places), np.arange(len(width)), look == _LOOKS - 1
        with np.errstate(invalid="ignore"):
            third, rises = np.abs(np.diff(values, 3)), np.diff(values)
            first = np.argmax(third, axis=1)
            excess = rises - np.median(rises, axis=1, keepdims=True)
            step = np.abs(sum(excess[rows, first + part] for part in range(3)))
        points[axis], width = places[axis][rows, first], 3 * width / _PARTS
        poles = ~(np.abs(values).max(axis=1) <= (2 * largest if last else np.finfo(float).max))
        jumps = step > np.maximum(0.97 * np.abs(excess).sum(axis=1), least)
        central = np.abs(first + 1.5 - _PARTS / 2) < _PARTS / 4
        jumps &= (central & (look > 0)) | (last & (step > height / 2))
        if poles.any() or jumps.any():
            worst = np.argmax(poles if poles.any() else jumps * step)
            points[axis] += width / 2
            return Fault(bool(poles.any()), points[:, worst])
        if not (rough := third[rows, first] > least).any():
            break
        points, width, height = points[:, rough], width[rough], np.maximum(height, step)[rough]
    return None
