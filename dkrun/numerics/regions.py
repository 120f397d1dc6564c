"""Connected regions of a grid, across its periodic edges. SciPy's parts load at their first use."""

import numpy as np

from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import Grid


def smoothed(field: Array, grid: Grid, width: float) -> Array:
    """Under a Gaussian of this standard deviation, for which walls are mirrors."""
    from scipy import ndimage

    cells = [min(width / h, n) for h, n in zip(grid.spacing, grid.shape, strict=True)]
    modes = ["wrap" if periodic else "reflect" for periodic in grid.periodic]
    return np.asarray(ndimage.gaussian_filter(field, cells, mode=modes))


def connected_regions(mask: Array, grid: Grid) -> Array:
    """A label for each cell, which is 0 outside the mask and alike for cells that share a face."""
    from scipy import ndimage, sparse

    labels, count = ndimage.label(mask)
    axes = grid.periodic_axes
    ends = [np.stack([labels.take(0, a).ravel(), labels.take(-1, a).ravel()]) for a in axes]
    pairs = np.concatenate([np.zeros((2, 0), int), *ends], axis=1)
    pairs = pairs[:, pairs.all(axis=0)]
    links = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (count + 1,) * 2)
    return np.asarray(sparse.csgraph.connected_components(links, directed=False)[1][labels])


def centres_of(labels: Array, weights: Array, grid: Grid) -> Array:
    """Each label's centre of mass, with the axes (label, axis); on a ring it is the mean angle."""

    def total(values: Array | float) -> Array:
        return np.bincount(labels.ravel(), (weights * values).ravel())

    centres = []
    for x, side, periodic in zip(
        grid.coordinates().values(), grid.length, grid.periodic, strict=True
    ):
        if periodic:
            angle = 2 * np.pi * x / side
            centres.append(
                np.arctan2(total(np.sin(angle)), total(np.cos(angle))) / (2 * np.pi) % 1 * side
            )
        else:
            centres.append(total(x) / np.maximum(total(1.0), 1e-300))
    return np.transpose(centres)
