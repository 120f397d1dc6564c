"""Whether the samples see how the terms change in time."""

from collections.abc import Iterator

import numpy as np

from dkrun.config import Config
from dkrun.config.timeline import build_timeline
from dkrun.models.equation import Equation
from dkrun.numerics.grid import AXES
from dkrun.numerics.series import DRIFT_SHARE

#: Multiples of this, modulo 1, spread evenly and fit no period.
_GOLDEN = (5**0.5 - 1) / 2
_TIMES, _PLACES = 1000, 8
#: The samples must see at least this share of a term's standard deviation over time.
_SEEN = 0.5


def check_aliasing(config: Config, equation: Equation) -> Iterator[str]:
    """A yearly cycle that is sampled once a year gives the mean of one season."""
    timeline, grid = build_timeline(config), equation.grid
    samples = np.array(timeline.samples[timeline.window :])[:, None]
    if len(samples) < 3:
        return
    spread = (_GOLDEN * np.arange(1, _TIMES + 1) % 1)[:, None]
    everywhen = samples[0] + np.ptp(samples) * spread
    places = {
        AXES[axis]: grid.corner[axis] + length * spread[axis :: _TIMES // _PLACES, 0]
        for axis, length in enumerate(grid.length)
    }
    for term in dict.fromkeys(term for _, term in equation.changing_terms):
        seen, true = (term(t=t, **places, **equation.uniform) for t in (samples, everywhen))
        if not (np.isfinite(seen).all() and np.isfinite(true).all()):
            continue
        change = true.std(axis=0).mean()
        if seen.std(axis=0).mean() < _SEEN * change > DRIFT_SHARE * np.abs(true).mean():
            yield (
                f"{term} changes between the samples, but is about the same at each of them. So "
                "means over the window may be those of one phase, and not averages over time. "
                "Raise output.samples to several for each period"
            )
