"""Where a function is not continuous."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dkrun.numerics.buffers import Array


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

    A rise that stays within a 64th of the points' distance counts as a jump.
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
    for axis, x in enumerate(axes):
        rise = np.abs(np.diff(values, axis=axis))
        # A jump stands out from the rises beside it; the ends have a neighbour on one side only.
        beside = np.minimum(np.roll(rise, 1, axis), np.roll(rise, -1, axis))
        index = np.nonzero(rise > np.maximum(1.2 * beside, 1e-6 * np.ptp(values) + 1e-13 * largest))
        points = np.array([each[i] for each, i in zip(axes, index, strict=True)])
        low, high, below = x[index[axis]], x[index[axis] + 1], values[index]
        above = np.roll(values, -1, axis)[index]
        for _ in range(6):
            points[axis] = (low + high) / 2
            there = function(*points)
            left = ~(np.abs(there - below) <= np.abs(above - there))
            low, below = np.where(left, low, points[axis]), np.where(left, below, there)
            high, above = np.where(left, points[axis], high), np.where(left, there, above)
        if (steep := ~(np.abs(above - below) <= 0.3 * rise[index])).any():
            worst = np.argmax(np.where(steep, np.abs(above - below), 0))
            return Fault(not abs(above[worst] - below[worst]) <= 2 * largest, points[:, worst])
    return None
