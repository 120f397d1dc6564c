"""Exact pair sums on cell lists, through as many periodic images as the cutoff reaches.

Particles are sorted into small cells. Those of the cells around one cell are copied side by side,
so the inner loops run over contiguous arrays. Under a top hat, cells wholly inside it are counted
without a look at their particles. For a function that spans the box there is one cell, and each
neighbour is moved to its nearest image.
"""

import itertools
import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from dkrun.errors import InputError
from dkrun.models.equation import Equation
from dkrun.models.interaction import Interaction
from dkrun.models.long_range import Spanning
from dkrun.models.radial import RadialFunction
from dkrun.numerics.buffers import Array, zeros
from dkrun.numerics.compiled import fma, inline, inner, kernel
from dkrun.numerics.grid import Grid
from dkrun.numerics.threads import Threads
from dkrun.solvers.sensing.mesh import Mesh, mesh_with_spacing
from dkrun.solvers.sensing.table import particle_tables

#: Pairs are dropped where the force, or the kernel, has fallen to this fraction of its largest.
CUTOFF_ERROR = 1e-6
_TABLE_POINTS = 16384
#: Neighbours held side by side at once.
_BUFFER = 2048
_PARTICLES_PER_CELL = 24


class Bins(NamedTuple):
    """Cells, always in three dimensions: missing axes come first, of size 1."""

    missing: int
    shape: Array
    length: Array
    #: Rows of (offset along axis 0, along axis 1, first and last along axis 2, wholly inside).
    runs: Array
    nearest_image: bool
    #: For each part, neighbours' coordinates and one row of squared distances.
    buffers: Array
    cutoff: float
    #: W′ or G at equal steps up to the cutoff; for a top hat, only its height.
    table: Array


class Sorted(NamedTuple):
    """The particles of one species in cell order."""

    cell: Array
    first: Array
    order: Array
    x: Array


@kernel
def _sort(bins: Bins, x: Array, number: int, out: Sorted) -> None:
    missing, cell, first = bins.missing, out.cell[:number], out.first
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
        out.order[place] = i
        for axis in range(len(x)):
            out.x[missing + axis, place] = x[axis, i]


@inline
def _wrap(index: int, size: int) -> tuple[int, int]:
    """The periodic image and the index within it, without a division where none is needed."""
    return (0, index) if 0 <= index < size else divmod(index, size)


@kernel
def _sum_pairs(
    bins: Bins,
    targets: Sorted,
    sources: Sorted,
    forces: bool,
    out: Array,
    part: int,
    lo: int,
    hi: int,
) -> None:
    """Add Σ K(r)/N over the sources to each target, or with `forces` the gradient of that sum.

    This part takes the cells whose first target is among lo to hi.
    """
    (n0, n1, n2), first, buffer = bins.shape, sources.first, bins.buffers[part]
    for cell in range(n0 * n1 * n2):
        begin, end = targets.first[cell], targets.first[cell + 1]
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
                        target, origin = buffer[axis][filled:], sources.x[axis][source:]
                        for j in range(count):
                            target[j] = origin[j] + shift
                    source, filled = source + count, filled + count
                    if filled == _BUFFER:
                        _add_pairs(bins, targets, buffer, filled, 0, begin, end, forces, out)
                        filled = 0
        _add_pairs(bins, targets, buffer, filled, inside, begin, end, forces, out)


@inner
def _add_pairs(
    bins: Bins,
    targets: Sorted,
    buffer: Array,
    count: int,
    inside: int,
    begin: int,
    end: int,
    forces: bool,
    out: Array,
) -> None:
    """Sum over the `count` neighbours in the buffer, for the targets from `begin` to `end`.

    `inside` more neighbours are known to lie within a top hat.
    """
    xs, ys, zs, squares = buffer[0], buffer[1], buffer[2], buffer[3]
    table, limit = bins.table, bins.cutoff**2
    scale = (table.size - 2) / bins.cutoff
    for place in range(begin, end):
        i = targets.order[place]
        x, y, z = targets.x[0, place], targets.x[1, place], targets.x[2, place]
        if bins.nearest_image:
            for axis in range(bins.missing, 3):
                others, here, side = buffer[axis], targets.x[axis, place], bins.length[axis]
                for j in range(count):
                    others[j] -= side * np.rint((others[j] - here) / side)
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


def tabulate(function: Interaction, *, forces: bool) -> tuple[float, Array]:
    """The cutoff, and up to it the function or, with `forces`, its derivative."""
    if not isinstance(function, RadialFunction | Spanning):
        raise InputError(
            "interactions: direct does not take model.pair_transform. Use mesh or auto"
        )

    def values(reach: float) -> Array:
        r = np.arange(_TABLE_POINTS + 2) * (reach / _TABLE_POINTS)
        return function.slope(r) if forces else function(np.minimum(r, reach))

    if function.is_top_hat:
        return function.reach, function(np.zeros(1))
    size = np.abs(values(function.reach))
    last = np.flatnonzero(size >= CUTOFF_ERROR * size.max())[-1]
    cutoff = function.reach * min((last + 1) / _TABLE_POINTS, 1.0)
    return float(cutoff), values(cutoff)


def _bins(
    function: Interaction, box: Grid, N: int, count: int, parts: int, *, forces: bool
) -> Bins:
    """Cells for about `count` particles, each of which has the mass 1/N."""
    cutoff, table = tabulate(function, forces=forces)
    d = box.dimension
    edge = max((_PARTICLES_PER_CELL * box.volume / count) ** (1 / d), cutoff / (64, 16, 6)[d - 1])
    length = np.array([1.0] * (3 - d) + list(box.padded.length))
    spans = isinstance(function, Spanning)
    shape = np.array(
        [1] * (3 - d) + [1 if spans else max(int(side / edge), 1) for side in box.padded.length]
    )
    sides = (length / shape)[3 - d :]
    reach = [0] * (3 - d) + [0 if spans else math.ceil(cutoff / side) for side in sides]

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
        spans,
        zeros(parts, 4, _BUFFER + 8),
        cutoff,
        table / N,
    )


class CellList:
    """Fills the smoothed rows of `particle_tables` at each particle, as `Mesh` does."""

    def __init__(self, equation: Equation, N: int, threads: int) -> None:
        box, d, pairs = equation.grid, equation.grid.dimension, equation.pair_potentials
        count = equation.typical_count(N)
        # A particle is far more work here than on the mesh, so threads pay much sooner.
        self._threads = Threads(count, threads, cost=30)
        #: For each function, or its gradient: every (target species, source species, rows).
        links: dict[tuple[Interaction, bool], list[tuple[int, int, slice]]] = defaultdict(list)
        for target, table in enumerate(particle_tables(equation)):
            for row, (sources, kernels, axis) in table.smoothed.items():
                if axis in (None, 0):  # One sum gives all components of a gradient.
                    rows = slice(row, row + (1 if axis is None else d))
                    for source, K in zip(sources, kernels, strict=True):
                        links[K, axis is not None].append((target, source, rows))
        order = sorted(links, key=lambda key: equation.interactions.index(key[0]))
        self._sums = [
            (_bins(K, box, N, count, self._threads.parts, forces=forces), forces, links[K, forces])
            for K, forces in order
        ]
        self._sorted: list[list[Sorted]] = []
        self._mesh, self._two_body_rate = None, 0.0
        if pairs:
            spacing = max(min(W.radius for W in pairs) / 3, (box.volume / 2**18) ** (1 / d))
            self._mesh = Mesh(equation, mesh_with_spacing(box, spacing), N, threads)
            self._two_body_rate = max(
                4 * float(np.abs(bins.table).max()) * W.wavenumber
                for (W, _), (bins, forces, _) in zip(order, self._sums, strict=True)
                if forces
            )

    def update(self, x: Array, numbers: Array, out: Array) -> None:
        if not self._sorted or self._sorted[0][0].cell.size != x.shape[2]:
            self._sorted = [[_room(bins, x.shape[2]) for _ in x] for bins, _, _ in self._sums]
        out[:] = 0
        for (bins, forces, links), ordered in zip(self._sums, self._sorted, strict=True):
            for s, each in enumerate(ordered):
                _sort(bins, x[s], int(numbers[s]), each)
            for a, b, rows in links:
                self._threads.resize(int(numbers[a]))
                self._threads.each(_sum_pairs, bins, ordered[a], ordered[b], forces, out[a, rows])

    def pair_rate(self, x: Array, numbers: Array) -> float:
        """The fastest rate of the pair interaction, from a coarse mesh or from one close pair."""
        if self._mesh is None:
            return 0.0
        self._mesh.deposit(x, numbers)
        return max(self._mesh.pair_rate(x, numbers), self._two_body_rate)


def _room(bins: Bins, capacity: int) -> Sorted:
    cell, order = np.zeros((2, capacity), np.int64)
    return Sorted(cell, np.zeros(bins.shape.prod() + 2, np.int64), order, np.zeros((3, capacity)))
