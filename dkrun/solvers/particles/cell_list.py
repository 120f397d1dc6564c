"""Exact pair sums on cell lists, through as many periodic images as the cutoff reaches.

Particles are sorted into small cells. Those of the cells around one cell are copied side by side,
so the inner loops run over contiguous arrays. Under a top hat, cells wholly inside it are counted
without a look at their particles.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from dkrun.models.equation import Equation
from dkrun.models.radial import RadialFunction
from dkrun.numerics.buffers import Array, zeros
from dkrun.numerics.compiled import fma, inline, inner, kernel
from dkrun.numerics.grid import Grid
from dkrun.numerics.threads import Threads
from dkrun.solvers.particles.mesh import Mesh, mesh_with_spacing

#: Pairs are dropped where the force, or the kernel, has fallen to this fraction of its largest.
CUTOFF_ERROR = 1e-6
_TABLE_POINTS = 16384
#: Neighbours held side by side at once.
_BUFFER = 2048
_PARTICLES_PER_CELL = 24


class Bins(NamedTuple):
    """Particles in cell order, always in three dimensions: missing axes come first, of size 1."""

    missing: int
    shape: Array
    length: Array
    #: Rows of (offset along axis 0, along axis 1, first and last along axis 2, wholly inside).
    runs: Array
    cell: Array
    first: Array
    order: Array
    sorted_x: Array
    #: For each part, neighbours' coordinates and one row of squared distances.
    buffers: Array
    cutoff: float
    #: −W′ or G at equal steps up to the cutoff; for a top hat, only its height.
    table: Array


@kernel
def _sort(bins: Bins, x: Array) -> None:
    missing, cell, first = bins.missing, bins.cell, bins.first
    cell[:], first[:] = 0, 0
    for axis in range(len(x)):
        size = bins.shape[missing + axis]
        scale = size / bins.length[missing + axis]
        for i in range(cell.size):
            cell[i] = cell[i] * size + min(max(int(x[axis, i] * scale), 0), size - 1)
    for i in range(cell.size):
        first[cell[i] + 2] += 1
    for c in range(2, first.size):
        first[c] += first[c - 1]
    for i in range(cell.size):
        place = first[cell[i] + 1]
        first[cell[i] + 1] += 1
        bins.order[place] = i
        for axis in range(len(x)):
            bins.sorted_x[missing + axis, place] = x[axis, i]


@inline
def _wrap(index: int, size: int) -> tuple[int, int]:
    """The periodic image and the index within it, without a division where none is needed."""
    return (0, index) if 0 <= index < size else divmod(index, size)


@kernel
def _sum_pairs(bins: Bins, forces: bool, out: Array, part: int, lo: int, hi: int) -> None:
    """Sum for the cells whose first particle is among lo to hi."""
    (n0, n1, n2), first, buffer = bins.shape, bins.first, bins.buffers[part]
    for cell in range(n0 * n1 * n2):
        begin, end = first[cell], first[cell + 1]
        if begin == end or not lo <= begin < hi:
            continue
        c0, c1, c2, filled, inside = cell // (n1 * n2), cell // n2 % n1, cell % n2, 0, 0
        for run in bins.runs:
            (image0, a), (image1, b) = _wrap(c0 + run[0], n0), _wrap(c1 + run[1], n1)
            row, along, stop = (a * n1 + b) * n2, c2 + run[2], c2 + run[3] + 1
            while along < stop:
                image2, c = _wrap(along, n2)
                cells = min(stop - along, n2 - c)
                source, last = first[row + c], first[row + c + cells]
                along += cells
                if run[4]:
                    inside += last - source
                    continue
                while source < last:
                    count = min(last - source, _BUFFER - filled)
                    for axis in range(bins.missing, 3):
                        shift = (image0, image1, image2)[axis] * bins.length[axis]
                        target, origin = buffer[axis][filled:], bins.sorted_x[axis][source:]
                        for j in range(count):
                            target[j] = origin[j] + shift
                    source, filled = source + count, filled + count
                    if filled == _BUFFER:
                        _add_pairs(bins, buffer, filled, 0, begin, end, forces, out)
                        filled = 0
        _add_pairs(bins, buffer, filled, inside, begin, end, forces, out)


@inner
def _add_pairs(
    bins: Bins,
    buffer: Array,
    count: int,
    inside: int,
    begin: int,
    end: int,
    forces: bool,
    out: Array,
) -> None:
    xs, ys, zs, squares = buffer[0], buffer[1], buffer[2], buffer[3]
    table, limit = bins.table, bins.cutoff**2
    scale = (table.size - 2) / bins.cutoff
    for place in range(begin, end):
        i = bins.order[place]
        x, y, z = bins.sorted_x[0, place], bins.sorted_x[1, place], bins.sorted_x[2, place]
        if table.size == 1:
            near = inside
            if bins.missing:
                for j in range(count):
                    near += fma(y - ys[j], y - ys[j], (z - zs[j]) ** 2) <= limit
            else:
                for j in range(count):
                    near += (x - xs[j]) ** 2 + (y - ys[j]) ** 2 + (z - zs[j]) ** 2 <= limit
            out[0, i] += near * table[0]
            continue
        for j in range(count):
            squares[j] = (x - xs[j]) ** 2 + (y - ys[j]) ** 2 + (z - zs[j]) ** 2
        total = fx = fy = fz = 0.0
        for j in range(count):
            if squares[j] < limit:
                r = np.sqrt(squares[j])
                below = int(r * scale)
                value = table[below] + (r * scale - below) * (table[below + 1] - table[below])
                total += value
                if forces and r > 0:
                    value /= r
                    fx, fy, fz = (
                        fx + value * (x - xs[j]),
                        fy + value * (y - ys[j]),
                        fz + value * (z - zs[j]),
                    )
        sums = (fx, fy, fz if forces else total)
        for row in range(len(out)):
            out[row, i] += sums[3 - len(out) + row]


def tabulate(function: RadialFunction, *, forces: bool) -> tuple[float, Array]:
    """The cutoff, and the force or the function itself up to it."""

    def values(reach: float) -> Array:
        r = np.arange(_TABLE_POINTS + 2) * (reach / _TABLE_POINTS)
        return -function.slope(r) if forces else function(np.minimum(r, reach))

    if function.is_top_hat:
        return function.reach, function(np.zeros(1))
    size = np.abs(values(function.reach))
    last = np.flatnonzero(size >= CUTOFF_ERROR * size.max())[-1]
    cutoff = function.reach * min((last + 1) / _TABLE_POINTS, 1.0)
    return float(cutoff), values(cutoff)


def _bins(function: RadialFunction, box: Grid, count: int, parts: int, *, forces: bool) -> Bins:
    cutoff, table = tabulate(function, forces=forces)
    d = box.dimension
    edge = max((_PARTICLES_PER_CELL * box.volume / count) ** (1 / d), cutoff / (64, 16, 6)[d - 1])
    length = np.array([1.0] * (3 - d) + list(box.length))
    shape = np.array([1] * (3 - d) + [max(int(side / edge), 1) for side in box.length])
    sides = (length / shape)[3 - d :]
    reach = [0] * (3 - d) + [math.ceil(cutoff / side) for side in sides]

    def kind(offset: tuple[int, ...]) -> int | None:
        """1 for a cell wholly inside a top hat, 0 for one to look at, None for one out of reach."""
        steps = np.abs(offset[3 - d :])
        if math.hypot(*(np.maximum(steps - 1, 0) * sides)) > cutoff:
            return None
        return int(table.size == 1 and math.hypot(*((steps + 1) * sides)) < cutoff * (1 - 1e-9))

    runs = []
    for a, b in itertools.product(*(range(-n, n + 1) for n in reach[:2])):
        row = [(kind((a, b, c)), c) for c in range(-reach[2], reach[2] + 1)]
        for inside, group in itertools.groupby(row, key=lambda cell: cell[0]):
            offsets = [c for _, c in group]
            if inside is not None:
                runs.append([a, b, offsets[0], offsets[-1], inside])
    return Bins(
        3 - d,
        shape,
        length,
        np.array(runs),
        np.zeros(count, np.int64),
        np.zeros(shape.prod() + 2, np.int64),
        np.zeros(count, np.int64),
        np.zeros((3, count)),
        zeros(parts, 4, _BUFFER + 8),
        cutoff,
        table / count,
    )


class CellList:
    """Fills rows of `out` for each particle: the pair force's components, then ρ_G."""

    def __init__(self, equation: Equation, count: int, threads: int) -> None:
        box, pair = equation.grid, equation.sole.pair_potential
        # A particle is far more work here than on the mesh, so threads pay much sooner.
        self._threads = Threads(count, threads, cost=30)
        self._sums = [
            (_bins(function, box, count, self._threads.parts, forces=forces), forces, rows)
            for function, forces, rows in (
                (pair, True, slice(box.dimension)),
                (equation.kernel, False, slice(-1, None)),
            )
            if function
        ]
        self._mesh, self._two_body_rate = None, 0.0
        if pair:
            spacing = max(pair.radius / 3, (box.volume / 2**18) ** (1 / box.dimension))
            self._mesh = Mesh(equation, mesh_with_spacing(box, spacing), count, threads)
            self._two_body_rate = 4 * float(np.abs(self._sums[0][0].table).max()) * pair.wavenumber

    def update(self, x: Array, out: Array) -> None:
        out[:] = 0
        for bins, forces, rows in self._sums:
            _sort(bins, x)
            self._threads.each(_sum_pairs, bins, forces, out[rows])

    def pair_rate(self, x: Array) -> float:
        """The fastest rate of the pair interaction, from a coarse mesh or from one close pair."""
        if self._mesh is None:
            return 0.0
        self._mesh.deposit(x)
        return max(self._mesh.pair_rate(x), self._two_body_rate)
