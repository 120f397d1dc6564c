"""The steady peak of the structure function, its standard error, and whether it has settled."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dkrun.numerics.moments import Moments

#: A change across the window below this share of the peak is not a drift.
DRIFT_SHARE = 0.02
#: A trend counts from this many standard errors, a jump from this many standard deviations.
TREND_ERRORS = 3.0
JUMP_DEVIATIONS = 6.0
#: From this many realizations on, their scatter alone gives the error.
MANY_REALIZATIONS = 10
#: Without noise, a peak below the first is a uniform state, and one below the second is rounding.
UNIFORM_PEAK = 1e-8
ROUNDING_PEAK = 1e-26


class SteadyPeak(NamedTuple):
    """The maximum of the averaged s(k). The error is None without noise or from one sample."""

    value: float
    error: float | None
    k: float
    drifting: bool


def steady_peak(
    k: NDArray[np.float64], series: NDArray[np.float64], between: Moments | None, noisy: bool
) -> SteadyPeak:
    """Summarise s(k), given as (window samples × shells) and averaged over realizations.

    `between` holds each realization's window mean. Its scatter sees what a time series cannot,
    such as defects frozen into a pattern.
    """
    average = series.mean(axis=0)
    shell = int(average.argmax())
    value, wavenumber, history = float(average[shell]), float(k[shell]), series[:, shell]
    if not noisy:
        drifting = _grows(series) if value < UNIFORM_PEAK else _moves(history)
        return SteadyPeak(value, None, wavenumber, drifting)
    errors = [standard_error(history)] if history.size > 1 else []
    if between is not None and between.count > 1:
        scatter = float(np.sqrt(between.variance[shell] / between.count))
        errors = [scatter] if between.count >= MANY_REALIZATIONS else [scatter, *errors]
    drifting = _trends(history) or _jumps(history)
    return SteadyPeak(value, max(errors, default=None), wavenumber, drifting)


def standard_error(history: NDArray[np.float64]) -> float:
    """The standard error of the mean of two or more correlated samples.

    The autocovariance is summed over lags until a pair of neighbouring lags turns negative
    (Geyer's rule), and corrected for the sample mean standing in for the true one. The result
    lies between the error of independent samples and that of a single one.
    """
    n = history.size
    power = np.abs(np.fft.rfft(history - history.mean(), 2 * n)) ** 2
    covariance = np.fft.irfft(power)[:n] / n
    pairs = covariance[: n - n % 2].reshape(-1, 2).sum(axis=1)
    kept = max(1, int(np.logical_and.accumulate(pairs > 0).sum()))
    integral = 2 * np.minimum.accumulate(pairs[:kept]).sum() - covariance[0]
    lags = 2 * kept - 1
    independent = max(1.0, (n - lags) * (n - lags - 1) / n)
    variance = history.var(ddof=1)
    return float(np.sqrt(np.clip(integral / independent, variance / n, variance)))


def _moves(history: NDArray[np.float64]) -> bool:
    return bool(np.ptp(history) > DRIFT_SHARE * history.mean())


def _grows(series: NDArray[np.float64]) -> bool:
    """Whether any shell ends the window growing: an instability can hide below a decaying peak."""
    if len(series) < 2:
        return False
    before, last = series[-2:]
    rise = (last - before) * (len(series) - 1)
    return bool(np.any((last > ROUNDING_PEAK) & (rise > DRIFT_SHARE * last)))


def _trends(history: NDArray[np.float64]) -> bool:
    """Whether the fitted line's change across the window is both significant and large."""
    if history.size < 5:
        return False
    ramp = np.linspace(-0.5, 0.5, history.size)
    change = ramp @ history / (ramp @ ramp)
    error = standard_error(history - change * ramp) / ramp.std()
    return bool(abs(change) > max(TREND_ERRORS * error, DRIFT_SHARE * history.mean()))


def _jumps(history: NDArray[np.float64]) -> bool:
    """Whether an end of the window lies far outside the other half's range, on a log scale.

    A pattern that forms or melts near an end leaves residuals so large that it hides its trend.
    """
    if history.size < 10:
        return False
    levels = np.log(np.maximum(history, ROUNDING_PEAK))
    for ordered in (levels, levels[::-1]):
        half, end = ordered[: history.size // 2], ordered[-(history.size // 10) :]
        if abs(end.mean() - half.mean()) > max(JUMP_DEVIATIONS * half.std(ddof=1), DRIFT_SHARE):
            return True
    return False
