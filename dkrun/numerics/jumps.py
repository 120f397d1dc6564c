"""Where a function of one variable is not continuous."""

import itertools
from collections.abc import Callable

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
