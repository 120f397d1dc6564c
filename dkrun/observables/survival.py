"""Statistics of first-passage times, of which those beyond the end of the run are NaN."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from dkrun.numerics.buffers import Array

#: How often a constant rate of passing may be taken for a falling one: for a warning, and for
#: giving no mean time.
_SUSPECT, _CLEAR = 0.05, 0.01
#: In its second half, a flat curve loses at most this share of its height and of all that pass.
_FLAT_HEIGHT, _FLAT_PASSAGES = 0.15, 0.1


def mean_passage_time(times: Array, start: float, end: float) -> float:
    """The mean over all realizations; NaN if none has passed.

    Those that have not passed are taken to go on at the rate that the later passages show. The
    first third is left out of that rate, as a run takes a while before it can pass at all.
    """
    passed, waited = np.sort(times[~np.isnan(times)]), np.nan_to_num(times, nan=end)
    if not len(passed):
        return np.nan
    since = passed[len(passed) // 3 - 1] if len(passed) >= 3 else start
    if not (passed > since).any():
        since = start
    further = np.maximum(waited - since, 0).sum() / max((passed > since).sum(), 1)
    return float(waited.mean() + np.isnan(times).mean() * further)


def error_of_mean_passage_time(times: Array, start: float, end: float) -> float:
    """The standard error from the scatter of two or more realizations, of which some passed."""
    passed, count = int(np.isfinite(times).sum()), len(times)
    if passed == count:
        return float(times.std(ddof=1) / np.sqrt(count))
    generator = np.random.default_rng(0)
    draws = (generator.choice(times, count) for _ in range(200))
    spread = np.nanstd([mean_passage_time(draw, start, end) for draw in draws])
    # A handful of passages fixes their rate no better than this, however they fell.
    beyond = mean_passage_time(times, start, end) - end
    return float(max(spread, (1 - passed / count) * beyond / np.sqrt(passed)))


def rate_falls(times: Array, samples: Sequence[float], significance: float = _SUSPECT) -> bool:
    """Whether some realizations are left, and the rate of passing has fallen beyond chance.

    Let u be the time that all realizations have waited up to a passage, over that up to the end.
    At a constant rate each u is uniform, so −Σ ln u follows a gamma law (Crow's test). The clock
    starts at the sample before the first passage, so that a lag does not count.
    """
    passed = np.sort(times[~np.isnan(times)])
    if not 1 < len(passed) < len(times):
        return False
    first = max(int(np.searchsorted(samples, passed[0])), 1)
    origin, least = samples[first - 1], (samples[first] - samples[first - 1]) / 2
    waits = np.append(np.maximum(passed - origin, least), samples[-1] - origin)
    waited = np.cumsum(np.diff(waits, prepend=0) * (len(times) - np.arange(len(waits))))
    statistic = -np.log(waited[1:-1] / waited[-1]).sum()
    return bool(special.gammaincc(len(passed) - 1, statistic) < significance)


def has_gone_flat(times: Array, samples: Sequence[float]) -> bool:
    """Whether the survival curve has levelled off above 0, so that there is no mean time.

    The rate of passing must have fallen, and the curve must lose little in the second half of the
    time since the first passage. A tail t^(−1/2) loses 29% of its height there, and is not flat.
    """
    if not rate_falls(times, samples, _CLEAR):
        return False
    late, left = (times > (np.nanmin(times) + samples[-1]) / 2).sum(), np.isnan(times).sum()
    return bool(late <= min(_FLAT_HEIGHT * (late + left), _FLAT_PASSAGES * (len(times) - left)))
