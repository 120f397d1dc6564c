"""From a density to N whole particles, with their shot noise or as nearly as can be without."""

import math
from collections.abc import Mapping

import numpy as np

from dkrun.config import Config
from dkrun.numerics.buffers import Array, Record
from dkrun.numerics.grid import Grid

#: Multiples of these, less their whole parts, fill a square evenly.
_IRRATIONALS = (0.6180339887498949, 0.41421356237309515)


def sampling_of(config: Config, source: Mapping[str, Array]) -> Record:
    """A start's entry `sampling`. A state of a run with no more particles has its shot noise.

    Without the entry, as in format 1, whole particles are independent and a Gaussian field smooth.
    """
    if config.initial.sampling is None:
        return {}
    noisy_enough = "N" in source and source["N"] <= (config.N or 0)
    return {"sampling": np.array("quiet" if noisy_enough else config.initial.sampling)}


def cell_counts(initial: Mapping[str, Array], N: int, generator: np.random.Generator) -> Array:
    """How many particles each cell of the flattened grid gets. Negative cells get none."""
    weights = np.maximum(initial["density"], 0)
    if initial.get("sampling") == "quiet":
        return _shared_out(weights, N, generator).ravel()
    return generator.multinomial(N, weights.ravel() / weights.ravel().sum())


def positions(
    initial: Mapping[str, Array], N: int, grid: Grid, generator: np.random.Generator
) -> Array:
    """The particles in a random order, with a row for each axis."""
    counts = cell_counts(initial, N, generator)
    cells = np.repeat(np.arange(grid.size), counts)
    if initial.get("sampling") == "quiet":
        order = generator.permutation(N)
        cells, rank = cells[order], order - (np.cumsum(counts) - counts)[cells[order]]
        shifts = generator.random((grid.dimension, grid.size))[:, cells]
        within = [(rank + shifts[0]) / counts[cells]]
        within += [(rank * a + s) % 1 for a, s in zip(_IRRATIONALS, shifts[1:], strict=False)]
    else:
        generator.shuffle(cells)
        within = list(generator.random((grid.dimension, N)))
    axes = zip(np.unravel_index(cells, grid.shape), within, grid.spacing, strict=True)
    return np.array([(index + fraction) * h for index, fraction, h in axes])


def _shared_out(weights: Array, N: int, generator: np.random.Generator) -> Array:
    """Halve the box again and again, and round each half's share up or down without bias.

    No block is then off by more than a particle or two. Rounding along the rows instead would lay
    the odd particles out on a lattice, whose waves could seed a pattern.
    """
    levels = [weights]
    halvings = [math.ceil(math.log2(n)) for n in weights.shape]
    axes = [a for turn in range(max(halvings)) for a, most in enumerate(halvings) if turn < most]
    for axis in axes:
        levels.append(np.add.reduceat(levels[-1], range(0, levels[-1].shape[axis], 2), axis))
    counts = np.full(levels[-1].shape, N)
    for axis in reversed(axes):
        whole, halves = np.moveaxis(levels.pop(), axis, 0), np.moveaxis(levels[-1], axis, 0)
        counts = np.moveaxis(counts, axis, 0)
        expected = counts * (halves[::2] / np.where(whole > 0, whole, 1))
        first = np.floor(expected) + (generator.random(counts.shape) < expected % 1)
        split = np.empty(halves.shape, np.int64)
        split[::2], split[1::2] = first, (counts - first)[: len(halves) // 2]
        counts = np.moveaxis(split, 0, axis)
    return counts
