"""From a density to N whole particles, with their shot noise or as nearly as can be without."""

import math
from collections.abc import Mapping
from typing import NamedTuple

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


def particle_count(initial: Mapping[str, Array], N: int) -> int:
    """A start has unit mass, unless its entry `mass` says otherwise."""
    return max(round(N * float(initial["mass"])), 0) if "mass" in initial else N


class Part(NamedTuple):
    """One species at the start."""

    density: Array
    #: How many particles it has.
    number: int
    quiet: bool


def parts_of(initial: Mapping[str, Array], grid: Grid, N: int) -> list[Part]:
    """The species share the mass as their densities do, whatever the size of the box."""
    densities = np.asarray(initial.get("species_density", initial["density"][None]), float)
    sums = np.array([max(each.sum(), 0.0) for each in densities])
    shares = sums / (sums.sum() or 1.0)
    numbers = np.diff(np.rint(np.cumsum(shares) * particle_count(initial, N)), prepend=0)
    mass, quiet = max(float(initial.get("mass", 1)), 0.0), bool(initial.get("sampling") == "quiet")
    return [
        Part(grid.normalised(each) * (share * mass) if share else 0 * each, int(number), quiet)
        for each, share, number in zip(densities, shares, numbers, strict=True)
    ]


def cell_counts(part: Part, generator: np.random.Generator) -> Array:
    """How many particles each cell of the flattened grid gets. Negative cells get none."""
    weights = np.maximum(part.density, 0)
    if part.number == 0:
        return np.zeros(weights.size, np.int64)
    if part.quiet:
        return _shared_out(weights, part.number, generator).ravel()
    return generator.multinomial(part.number, weights.ravel() / weights.ravel().sum())


def positions(part: Part, grid: Grid, generator: np.random.Generator) -> Array:
    """The particles in a random order, from the low corner, with a row for each axis."""
    counts, N = cell_counts(part, generator), part.number
    cells = np.repeat(np.arange(grid.size), counts)
    if part.quiet:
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
