"""Neighbours of cells in a flat array, for any dimension.

Along an axis, neighbours lie `stride` apart, and the pattern repeats every `span` cells.
"""

import math

import numpy as np

from dkrun.models.grid import Array, Grid
from dkrun.solvers.compiled import copy, kernel

#: Cells per pass, so that a pass's temporaries stay in the nearest cache.
BLOCK = 1024


def layout(grid: Grid) -> Array:
    """The stride and the span of each axis."""
    spans = [math.prod(grid.shape[axis:]) for axis in range(grid.dimension + 1)]
    return np.array([[spans[axis + 1], spans[axis]] for axis in range(grid.dimension)])


@kernel
def neighbours(out: Array, field: Array, start: int, axis: Array, sign: int) -> None:
    """out[j] = the field in the next (sign 1) or previous (sign −1) cell from start + j, wrapping."""
    stride, span, stop = axis[0], axis[1], start + out.size
    shift = stride if sign > 0 else span - stride
    for base in range(start - start % span, stop, span):
        turn = base + span - shift
        low, high = max(base, start), min(turn, stop)
        if low < high:
            copy(out, low - start, field, low + shift, high - low)
        low, high = max(turn, start), min(base + span, stop)
        if low < high:
            copy(out, low - start, field, low + shift - span, high - low)


@kernel
def close_walls(out: Array, start: int, axis: Array, sign: int) -> None:
    """out[j] = 0 where cell start + j has a wall on that side."""
    stride, span, stop = axis[0], axis[1], start + out.size
    for wall in range(start - start % span + (span - stride if sign > 0 else 0), stop, span):
        out[max(wall - start, 0) : max(wall + stride - start, 0)] = 0
