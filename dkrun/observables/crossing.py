"""When a condition first held, given its variables at the samples alone.

Two things stay unknown: where in the last interval it came to hold, and whether it held for a
moment between two earlier samples.
"""

from collections.abc import Callable, Collection, Mapping

import numpy as np
from scipy import ndimage

from dkrun.formula.term import Term
from dkrun.numerics.buffers import Array

#: `bracket_crossings` reads this many samples, up to the one at which the condition held.
LAST_SAMPLES = 4
#: A variable is smooth if its slope changes by less than this factor from the interval before.
_SMOOTH = 2.0
#: A relative change below this is rounding.
_ROUNDING = 1e-10
#: The relative rounding of a sum over cells.
_COUNT_ROUNDING = 1e-14
_BISECTIONS = 44
#: The noise of a variable is a median over this many intervals, which leaves out single jumps.
_NOISE_INTERVALS = 15
#: The median of |z| for a standard Gaussian z.
_MEDIAN_OF_GAUSSIAN = 0.6745
#: Excursions are tried whose chances are exp(−E), for E in this many steps of this size.
_LEVELS, _LEVEL_STEP = 20, 0.5


def exact_counts(values: Array, N: int | None) -> Array:
    """The values, with multiples of 1/N made exact, as rounding could tip them past a threshold."""
    return np.where(_is_count(values, N), np.rint(values * N) / N, values) if N else values


def _is_count(values: Array, N: int | None) -> Array:
    if N is None:
        return np.zeros(np.shape(values), bool)
    return np.asarray(
        np.abs(values * N - np.rint(values * N)) <= _COUNT_ROUNDING * np.abs(values * N)
    )


def bracket_crossings(
    condition: Term, times: Array, variables: Mapping[str, Array], N: int | None = None
) -> tuple[Array, Array]:
    """The earliest and the latest time at which each realization can have passed.

    `times` and each variable have the axes (sample, realization), and hold the `LAST_SAMPLES`
    samples with the latest first. Those that do not exist are NaN.

    Smooth variables follow the parabola through the last three samples, give or take its
    quadratic term or the cubic term from a fourth sample. Otherwise they may have jumped to their
    new values at any time in the last interval. The time t itself is always exact.

    A variable that counts whole particles, of 1/N each, steps where its curve is halfway between
    two counts. So it makes no difference where between two counts a threshold lies.
    """
    counts = {
        name: (np.isnan(values) | _is_count(values, N)).all(axis=0)
        for name, values in variables.items()
    }
    after, before = times[:2]
    terms = {name: _divided_differences(times, values) for name, values in variables.items()}

    def first_time(path: Callable[[str, Array], Array]) -> Array:
        low, high = before, after
        for _ in range(_BISECTIONS):
            t = (low + high) / 2
            holds = _holds(condition, t, {name: path(name, t) for name in variables})
            low, high = np.where(holds, low, t), np.where(holds, t, high)
        return np.asarray(np.maximum(high, np.nextafter(before, after)))

    def polynomial(quadratic: int, cubic: int) -> Array:
        def path(name: str, t: Array) -> Array:
            value, slope, second, third = terms[name]
            bend = quadratic * second + np.nan_to_num(cubic * third * (t - times[2]))
            curve = value + (t - after) * (slope + (t - before) * bend)
            return np.where(counts[name], np.rint(curve * N) / N, curve) if N else np.asarray(curve)

        return first_time(path)

    curves = np.array([polynomial(0, 0), polynomial(2, 0), polynomial(1, -1), polynomial(1, 1)])
    jumps = np.array(
        [first_time(lambda name, _: variables[name][0]), first_time(lambda n, _: variables[n][1])]
    )
    # A condition that holds only at the sample itself, as `mass <= 0` does, cannot be interpolated.
    smooth = np.isfinite(times[2]) & (curves.min(axis=0) < after - 1e-6 * (after - before))
    for name, values in variables.items():
        # The last few particles go one by one, at a rate that falls with each.
        smooth &= _is_smooth(times, values) & ~(counts[name] & (values[0] == 0) & (values[1] != 0))
    earliest, latest = (
        np.where(smooth, extreme(curves, axis=0), extreme(jumps, axis=0))
        for extreme in (np.min, np.max)
    )
    at_start = np.isnan(before)
    return np.where(at_start, after, earliest), np.where(at_start, after, latest)


def unseen_crossings(
    condition: Term, times: Array, variables: Mapping[str, Array], reversible: Collection[str]
) -> Array:
    """For each interval between samples, the chance that the first passage lay unseen within it.

    The condition held at none of these samples of one realization. Each `reversible` variable is
    taken as a Brownian bridge. With a change d and a variance σ² over the interval, it strays
    √(d² + 2σ²·E)/2 above the mean of its ends with the chance exp(−E), and as far below.
    """
    middle = (times[1:] + times[:-1]) / 2
    means = {name: (values[1:] + values[:-1]) / 2 for name, values in variables.items()}
    stays = np.ones(len(middle))
    for name in reversible:
        changes = np.diff(variables[name])
        if not ((changes > 0).any() and (changes < 0).any()):
            continue  # What only ever moves one way cannot cross and come back.
        variance, chance = _variance_of_changes(times, changes), np.zeros((2, len(middle)))
        for level in _LEVEL_STEP * np.arange(_LEVELS, 0, -1):
            extremes = means[name] + np.outer(
                [-0.5, 0.5], np.sqrt(changes**2 + 2 * variance * level)
            )
            holds = _holds(condition, middle, means | {name: extremes})
            chance[holds] = np.exp(_LEVEL_STEP / 2 - level)
        stays *= (1 - chance).prod(axis=0)
    return -np.diff(np.cumprod(stays), prepend=1.0)


def _holds(condition: Term, t: Array, values: Mapping[str, Array]) -> Array:
    return np.asarray(np.abs(condition(t=t, **values)) > 0)


def _divided_differences(times: Array, values: Array) -> list[Array]:
    """The coefficients of Newton's interpolating polynomial."""
    coefficients = [values[0]]
    for order in range(1, len(times)):
        values = np.diff(values, axis=0) / (times[order:] - times[:-order])
        coefficients.append(values[0])
    return coefficients


def _is_smooth(times: Array, values: Array) -> Array:
    changes = np.diff(values[:3], axis=0)
    last, earlier = slopes = changes / np.diff(times[:3], axis=0)
    steady = (last * earlier > 0) & (abs(slopes).max(axis=0) < _SMOOTH * abs(slopes).min(axis=0))
    return np.asarray(steady | (abs(changes).max(axis=0) <= _ROUNDING * abs(values[0])))


def _variance_of_changes(times: Array, changes: Array) -> Array:
    """The variance of each interval's change, read from changes of slope to leave out a drift."""
    spans = np.diff(times)
    kicks = np.abs(np.diff(changes / spans)) / np.sqrt(1 / spans[1:] + 1 / spans[:-1])
    typical = ndimage.median_filter(kicks, min(_NOISE_INTERVALS, (len(kicks) - 1) | 1))
    return np.asarray((np.append(typical, typical[-1]) / _MEDIAN_OF_GAUSSIAN) ** 2 * spans)
