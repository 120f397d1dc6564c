"""Neighbours of cells in a flat array, for any dimension.

A cell has 2d ways out: way 2·axis leads to the next cell along that axis, and way 2·axis + 1 to
the previous one.
"""

import math

import numpy as np

from dkrun.numerics.buffers import Array
from dkrun.numerics.compiled import copy, inline, inner
from dkrun.numerics.grid import Grid


def layout(grid: Grid) -> Array:
    """A row for each way: stride, the span after which the pattern repeats, shift, wall.

    The last is where in the span the cells beside the wall lie, or −1 where there is no wall.
    """
    ways = []
    for axis in range(grid.dimension):
        span, stride = math.prod(grid.shape[axis:]), math.prod(grid.shape[axis + 1 :])
        high, low = (-1, -1) if grid.periodic[axis] else (span - stride, 0)
        ways += [[stride, span, stride, high], [stride, span, span - stride, low]]
    return np.array(ways)


@inline
def _wrapped_stretch(way: Array, cell: int, stop: int) -> tuple[int, int, bool]:
    """`stretch` as if the box were periodic, and whether those cells have a wall this way."""
    span, shift = way[1], way[2]
    place = cell % span if cell >= span else cell
    first = place < span - shift
    end, offset = (span - shift, shift) if first else (span, shift - span)
    return min(cell - place + end, stop), offset, way[3] == (0 if first else span - shift)


@inline
def stretch(way: Array, cell: int, stop: int) -> tuple[int, int]:
    """The run of cells from `cell` on whose neighbours this way lie at one offset in the array.

    Returns the end of the run, which is at most `stop`, and the offset, which is 0 at a wall.
    """
    end, offset, at_wall = _wrapped_stretch(way, cell, stop)
    return end, 0 if at_wall else offset


@inner
def neighbours(out: Array, field: Array, start: int, way: Array) -> None:
    """out[j] = the field in the cell that lies this way from cell start + j, wrapping around."""
    cell, stop = start, start + out.size
    while cell < stop:
        end, offset, _ = _wrapped_stretch(way, cell, stop)
        copy(out, cell - start, field, cell + offset, end - cell)
        cell = end


@inner
def close_walls(out: Array, start: int, way: Array) -> None:
    """out[j] = 0 where cell start + j has a wall this way."""
    if way[3] < 0:
        return
    stride, span, stop = way[0], way[1], start + out.size
    wall = (start - start % span if start else 0) + way[3]
    while wall < stop:
        for cell in range(max(wall, start), min(wall + stride, stop)):
            out[cell - start] = 0
        wall += span
