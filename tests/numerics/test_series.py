import numpy as np
import pytest
from scipy.signal import lfilter

from dkrun.numerics.series import drift, independent_samples, standard_error


def ar1(correlation, samples, trials=600):
    """Stationary series of mean 10 and unit variance."""
    noise = np.random.default_rng(5).normal(size=(trials, samples + 300))
    return 10 + lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise)[:, 300:]


def change(history, noisy=True):
    return drift(history, history.mean(), noisy=noisy)


@pytest.mark.parametrize(("correlation", "samples"), [(0, 51), (0.5, 51), (0.8, 201), (0.9, 501)])
def test_two_errors_cover_the_mean_of_a_correlated_series(correlation, samples):
    histories = ar1(correlation, samples)
    errors = np.array([standard_error(history) for history in histories])
    assert 0.91 < np.mean(np.abs(histories.mean(axis=1) - 10) < 2 * errors) < 0.99
    exact = np.sqrt((1 + correlation) / (1 - correlation) / samples)
    assert errors.mean() == pytest.approx(exact, rel=0.2)
    rate = -np.log(max(correlation, 1e-30))
    assert independent_samples(rate, np.arange(samples)) == pytest.approx(exact**-2)
    assert np.mean([bool(change(history)) for history in histories]) < 0.04


def test_the_fluctuations_of_a_single_mode_are_not_a_drift():
    histories = np.random.default_rng(2).exponential(size=(500, 51))
    assert np.mean([bool(change(history)) for history in histories]) < 0.02


def test_a_drift_must_be_both_significant_and_large():
    noise, ramp = ar1(0, 51, 1)[0] - 10, np.linspace(0, 1, 51)
    assert change(10 - ramp + 0.1 * noise) == pytest.approx(-0.1, abs=0.02)
    assert not change(10 + 0.1 * ramp + 0.001 * noise)
    assert not change(10 + 0.3 * ramp + 2 * noise)


@pytest.mark.parametrize("at", [4, 12, 25, 40, 47])
@pytest.mark.parametrize("levels", [(0.001, 0.04), (0.04, 0.001)])
def test_a_pattern_that_forms_or_melts_in_the_window_is_a_drift(at, levels):
    history = np.where(np.arange(51) < at, *levels) * ar1(0.5, 51, 1)[0] / 10
    assert np.sign(change(history)) == np.sign(levels[1] - levels[0])


def test_drift_without_noise():
    time = np.linspace(0, 1, 21)
    assert not change(0.06 + 1e-4 * time, noisy=False)
    assert change(0.06 * np.exp(-time), noisy=False) < -0.9
