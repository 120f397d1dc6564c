"""The error of a time series' mean, and whether the series has settled."""

import numpy as np

from dkrun.numerics.buffers import Array

#: A change across the series below this share of its size is not a drift.
DRIFT_SHARE = 0.02
#: A trend counts from this many standard errors, a jump from this many standard deviations.
TREND_ERRORS = 3.0
JUMP_DEVIATIONS = 6.0


def standard_error(history: Array) -> float:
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


def independent_samples(rate: Array, times: Array) -> Array:
    """How many independent samples these times are worth, where correlations decay at a rate."""
    spacing = np.ptp(times) / max(len(times) - 1, 1)
    return np.asarray(np.maximum(len(times) * np.tanh(rate * spacing / 2), 1))


def drift(history: Array, size: float, *, noisy: bool) -> float:
    """The change across the series as a share of `size`; 0 unless it is both large and clear."""
    if not noisy:
        change = np.copysign(np.ptp(history), history[-1] - history[0])
    else:
        change = _trend(history) or _jump(history)
    return float(change / size) if abs(change) > DRIFT_SHARE * size > 0 else 0.0


def _trend(history: Array) -> float:
    """The fitted line's change, if that is significant."""
    if history.size < 5:
        return 0.0
    ramp = np.linspace(-0.5, 0.5, history.size)
    change = float(ramp @ history / (ramp @ ramp))
    error = standard_error(history - change * ramp) / ramp.std()
    return change if abs(change) > TREND_ERRORS * error else 0.0


def _jump(history: Array) -> float:
    """The change to an end that lies far outside the other half's range, on a log scale if it can.

    A pattern that forms or melts near an end leaves residuals so large that it hides its trend.
    """
    if history.size < 10:
        return 0.0
    levels = np.log(history) if history.min() > 0 else history
    count, tenth = history.size // 2, history.size // 10
    for sign, half, end in (
        (1, slice(count), slice(-tenth, None)),
        (-1, slice(-count, None), slice(tenth)),
    ):
        if abs(levels[end].mean() - levels[half].mean()) > JUMP_DEVIATIONS * levels[half].std(
            ddof=1
        ):
            return float(sign * (history[end].mean() - history[half].mean()))
    return 0.0
