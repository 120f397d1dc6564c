"""What a noisy field misses of the particles that cross an observable's sharp edge.

Over a time τ, particles cross the edge from as far as √(D·τ). A field knows only their cells, so
it has too few crossings where that distance is not well above the cell's width h.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import Grid


def has_sharp_edge(weights: Array, grid: Grid) -> bool:
    """Whether a quarter of the weights' range lies between two cells, or across a periodic edge."""
    steps = (
        np.diff(weights, axis=axis, append=weights.take([0 if periodic else -1], axis))
        for axis, periodic in enumerate(grid.periodic)
    )
    least = np.ptp(weights) / 4 + 1e-9 * np.abs(weights).max()
    return any(np.abs(each).max() > least for each in steps)


def square_change(weights: Array, grid: Grid, spreads: Sequence[float], motion: str) -> float:
    """Σ|f̂|²·(1 − decay) over the modes: the mean square change of ∫f·ρ dx, but for a factor.

    It is summed over ideal gases with each D·τ in `spreads`. Their `motion` is "hops" between
    cells, "spectral" on the grid's modes, or "exact" for an f that is constant within each cell.
    """
    modes, phases = weights, []
    for axis, (n, periodic) in enumerate(zip(grid.shape, grid.periodic, strict=True)):
        modes = (fft.fft if periodic else fft.dct)(modes, axis=axis, norm="ortho")
        phases.append(2 * np.pi * fft.fftfreq(n) if periodic else np.pi * np.arange(n) / n)
    power, total = np.abs(modes) ** 2 / grid.size, 0.0
    for spread in spreads:
        axes = zip(phases, grid.spacing, strict=True)
        decays = np.ix_(*(_decay(phase, spread / h**2, motion) for phase, h in axes))
        total += float((power * (1 - math.prod(decays))).sum())
    return total


def _decay(phase: Array, s: float, motion: str) -> Array:
    """What is left of a wave with k·h = phase, after a time with D·τ/h² = s."""
    if motion == "hops":
        return np.asarray(np.exp(-4 * s * np.sin(phase / 2) ** 2))
    if motion == "spectral":
        return np.asarray(np.exp(-s * phase**2))
    aliases = phase + 2 * np.pi * np.arange(-50, 51)[:, None]
    return np.asarray((np.sinc(aliases / (2 * np.pi)) ** 2 * np.exp(-s * aliases**2)).sum(axis=0))
