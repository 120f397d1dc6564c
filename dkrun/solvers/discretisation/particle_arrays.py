"""What a kernel sees of one species' particles, and the kernels that do their bookkeeping."""

from typing import NamedTuple

import numpy as np

from dkrun.numerics.buffers import Array
from dkrun.numerics.compiled import inner, kernel

#: In `gone`, this bit shifted left by a way marks those that touched the open wall that lies so.
ABSORBED = 2


class Box(NamedTuple):
    length: Array
    periodic: Array
    #: For each axis, whether its low and its high wall are open.
    is_open: Array
    #: For each axis, whether any current needs the moves along it.
    is_counted: Array
    #: The output grid, and the density of one particle in its cells.
    shape: Array
    particle: float


class SpeciesArrays(NamedTuple):
    """One species' particles. Arrays have a column for each, with room for more."""

    clock: Array
    #: The species' first random stream.
    stream: int
    box: Box
    #: This and the other vectors have a row for each axis.
    x: Array
    #: Where this step's move began, in the periodic image in which it ends. It is kept only along
    #: the axes that the box counts.
    start: Array
    #: Marks those that are to be removed at the end of the step.
    gone: Array
    holds_noise: bool
    #: Half of the last step's random displacement.
    held: Array
    has_pair_force: bool
    #: ∇W∗ρ.
    pair_slope: Array
    #: −∇U + b + α∇D. It has no rows for a species without any of them, and nor have the next two.
    push: Array
    #: What other processes add to the velocity for one step, after which it is zeroed.
    kick: Array
    #: For Heun's steps, push − ∇W∗ρ where the step began.
    first_velocity: Array
    swims: bool
    #: A unit vector.
    heading: Array
    #: The rows of the species' `SensedTable`. A local density counts the particle itself too.
    sensed: Array
    #: For each local density, its row in `sensed` and its row in `counts`.
    local_rows: Array
    #: One value if it is the same for all.
    D: Array
    #: One number: the column of the first particle that this step's reactions made.
    first_newborn: Array
    #: For those, the mean of D over the step. It is empty if they move like the others.
    newborn_D: Array
    #: Whether to count in `images` how often each has gone round the box.
    tracked: bool
    images: Array
    #: Each one's cell in the output grid, and the store's counts in those cells.
    cell: Array
    counts: Array
    #: Temporaries for each thread's part.
    noise: Array
    jumps: Array


@kernel
def just_outside(length: float, is_high: bool) -> float:
    """A place beyond the low or the high wall of an axis, by as little as rounding allows."""
    return length * (1 + 2.0**-51) if is_high else -1e-100 * length


@kernel
def count_in_cells(x: Array, box: Box, cell: Array, counts: Array) -> None:
    """Each particle's cell in the output grid, and the number in each cell."""
    cell[:], counts[:] = 0, 0
    for axis in range(len(x)):
        here, size, scale = x[axis], np.int32(box.shape[axis]), box.shape[axis] / box.length[axis]
        for i in range(cell.size):
            cell[i] = cell[i] * size + min(
                max(np.int32(here[i] * scale), np.int32(0)), np.int32(size - 1)
            )
    for i in range(cell.size):
        counts[cell[i]] += 1


@kernel
def sense_counts(particles: SpeciesArrays, number: int) -> None:
    """Give each particle the local densities, which are those of its cell."""
    for row, counted in particles.local_rows:
        rho, counts = particles.sensed[row], particles.counts[counted]
        for i in range(number):
            rho[i] = particles.box.particle * counts[particles.cell[i]]


@inner
def _copy_column(arrays: tuple[Array, ...], target: int, source: int) -> None:
    for rows in arrays:
        for row in range(len(rows)):
            rows[row, target] = rows[row, source]


@kernel
def close_gaps(
    arrays: tuple[Array, ...],
    ids: Array,
    lived: Array,
    gone: Array,
    first_newborn: int,
    number: int,
) -> tuple[int, int]:
    """Fill the gaps with the last of the older particles, and let the newborn close up behind them.

    Returns how many of the older ones are left, and how many in all.
    """
    eights, old = gone[: first_newborn // 8 * 8].view(np.uint64), first_newborn
    for group in range(first_newborn // 8, -1, -1):
        if group < eights.size and not eights[group]:
            continue
        for i in range(min(8 * group + 8, first_newborn) - 1, 8 * group - 1, -1):
            if gone[i]:
                gone[i], old = False, old - 1
                _copy_column(arrays, i, old)
                ids[i] = ids[old]
    left = old
    for i in range(first_newborn, number):
        if not gone[i]:
            _copy_column(arrays, left, i)
            ids[left] = ids[i]
            for row in range(len(lived)):
                lived[row, left] = lived[row, i]
            left += 1
        gone[i] = False
    return old, left
