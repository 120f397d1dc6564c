"""The bounds on dt that reactions set, for cells and for particles alike."""

import numpy as np

from dkrun.numerics.buffers import Array
from dkrun.solvers.stepping.bounds import Bounds
from dkrun.solvers.stepping.timescales import time_for

#: How many reactions a step may bring a typical particle, and one in the densest cell.
_TYPICAL_STEP, _DENSEST_STEP = 0.02, 0.1
#: By what share a Chebyshev step may change a species' mass, whose errors compound. That mass
#: counts as at least about the second share of the whole.
_MASS_STEP, _MINOR = 0.02, 0.01


def reaction_bounds(typical: float, densest: float) -> Bounds:
    """From the rates at which a typical particle reacts, and one in the densest cell."""
    return Bounds(
        unstable_from=time_for(1, densest),
        reactions=min(time_for(_TYPICAL_STEP, typical), time_for(_DENSEST_STEP, densest)),
    )


def mass_bound(masses: Array, gains: Array, least_total: float) -> float:
    """For Chebyshev steps, from each species' mass and its rate of change."""
    masses = np.abs(masses)
    masses += _MINOR * max(masses.sum(), least_total)
    return time_for(_MASS_STEP, float(np.max(np.abs(gains) / masses)))
