"""From the half spectrum of a torus to maps on its whole grid of wavevectors, or of separations.

Each function acts on an array's last axes. A map's axes are signed and ascending, with 0 at the
index n//2.
"""

import numpy as np

from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import AXES, Grid


def map_axes(grid: Grid, kind: str) -> dict[str, Array]:
    """The coordinates of wavevectors for the kind "k", or of separations for "d", by name."""
    steps = 2 * np.pi / np.array(grid.length) if kind == "k" else grid.spacing
    return {
        kind + AXES[a]: steps[a] * (np.arange(grid.shape[a]) - grid.shape[a] // 2)
        for a in grid.periodic_axes
    }


def whole_spectrum(torus: Grid, half: Array) -> Array:
    """The map of a function with s(−k) = s(k)*."""
    *others, last = (np.arange(n) - n // 2 for n in torus.shape)
    negative = positive = half
    for axis, numbers in enumerate(others, start=half.ndim - torus.dimension):
        negative, positive = negative.take(-numbers, axis), positive.take(numbers, axis)
    parts = negative[..., -last[last < 0]].conj(), positive[..., last[last >= 0]]
    return np.concatenate(parts, axis=-1)


def pair_correlation(torus: Grid, partial: Array, own: Array, *, nyquist: bool = True) -> Array:
    """g_ab(d) = Σ_k (s_ab(k) − δ_ab·own_a)·e^(ik·d)/s_ab(0), the map for an a at d from a b.

    `partial` is s with the axes (species, other species, k…), and `own` each species' mass/N.
    g is NaN where s_ab(0), the mean product of the two masses, is not positive. Without
    `nyquist`, the sum leaves out the modes with the Nyquist wavenumber along any axis.
    """
    axes = tuple(range(2, partial.ndim))
    pairs = partial - np.expand_dims(np.diag(own), axes)
    if not nyquist:
        for numbers, n in zip(torus.mode_numbers(), torus.shape, strict=True):
            pairs = pairs * (2 * np.abs(numbers) != n)
    summed = np.fft.fftshift(np.fft.irfftn(pairs, torus.shape, axes, norm="forward"), axes)
    product = partial[:, :, *[slice(1)] * torus.dimension].real
    return np.asarray(summed / np.where(product > 0, product, np.nan))
