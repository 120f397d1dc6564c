import numpy as np
import pytest
from scipy.signal import lfilter

from dkrun.numerics.moments import Moments
from dkrun.observables.steady import steady_peak


def ar1(correlation, samples, trials=600):
    """Stationary series of mean 10 and unit variance."""
    noise = np.random.default_rng(5).normal(size=(trials, samples + 300))
    return 10 + lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise)[:, 300:]


def peak(history, between=None, noisy=True):
    return steady_peak(np.array([1.0]), np.asarray(history, float)[:, None], between, noisy)


def test_the_peak_is_the_maximum_of_the_average():
    series = np.array([[9.0, 6.0, 0.0], [0.0, 6.0, 9.0]])
    result = steady_peak(np.array([1.0, 2.0, 3.0]), series, None, True)
    assert (result.value, result.k) == (6.0, 2.0)


@pytest.mark.parametrize(("correlation", "samples"), [(0, 51), (0.5, 51), (0.8, 201), (0.9, 501)])
def test_two_errors_cover_the_mean_of_a_correlated_series(correlation, samples):
    results = [peak(history) for history in ar1(correlation, samples)]
    assert 0.91 < np.mean([abs(r.value - 10) < 2 * r.error for r in results]) < 0.99
    exact = np.sqrt((1 + correlation) / (1 - correlation) / samples)
    assert np.mean([r.error for r in results]) == pytest.approx(exact, rel=0.2)
    assert np.mean([r.drifting for r in results]) < 0.04


def test_the_fluctuations_of_a_single_mode_are_not_a_drift():
    histories = np.random.default_rng(2).exponential(size=(500, 51))
    assert np.mean([peak(history).drifting for history in histories]) < 0.02


def test_frozen_differences_between_realizations_set_the_error():
    history = 10 + 0.001 * ar1(0, 51, 1)[0]
    between = Moments(4, np.array([10.0]), np.array([3 * 0.25]))
    assert peak(history, between).error == pytest.approx(0.25)


def test_few_realizations_that_happen_to_agree_do_not_shrink_the_error():
    history = ar1(0.5, 51, 1)[0]
    few, many = (Moments(count, np.array([10.0]), np.array([1e-8])) for count in (2, 100))
    assert peak(history, few).error == peak(history).error
    assert peak(history, many).error == pytest.approx(np.sqrt(1e-8 / 99 / 100))


def test_a_drift_must_be_both_significant_and_large():
    noise, ramp = ar1(0, 51, 1)[0] - 10, np.linspace(0, 1, 51)
    assert peak(10 + ramp + 0.1 * noise).drifting
    assert not peak(10 + 0.1 * ramp + 0.001 * noise).drifting
    assert not peak(10 + 0.3 * ramp + 2 * noise).drifting


@pytest.mark.parametrize("at", [4, 12, 25, 40, 47])
@pytest.mark.parametrize("levels", [(0.001, 0.04), (0.04, 0.001)])
def test_a_pattern_that_forms_or_melts_in_the_window_is_a_drift(at, levels):
    history = np.where(np.arange(51) < at, *levels) * ar1(0.5, 51, 1)[0] / 10
    assert peak(history).drifting


def test_drift_without_noise():
    time = np.linspace(0, 1, 21)
    assert not peak(0.06 + 1e-4 * time, noisy=False).drifting
    assert peak(0.06 * np.exp(-time), noisy=False).drifting
    assert not peak(1e-11 * np.exp(-5 * time), noisy=False).drifting
    assert peak(1e-14 * np.exp(time), noisy=False).drifting
    assert not peak(1e-33 * (1 + time), noisy=False).drifting
    assert peak(0.06 + 0 * time, noisy=False).error is None


def test_an_instability_below_a_decaying_peak_is_a_drift():
    time = np.linspace(0, 1, 21)
    series = np.stack([1e-10 * np.exp(-time), 1e-13 * np.exp(time)], axis=1)
    assert steady_peak(np.array([1.0, 2.0]), series, None, False).drifting


@pytest.mark.parametrize("samples", range(1, 6))
def test_short_windows(samples):
    result = peak(ar1(0, samples, 1)[0])
    assert result.error is None if samples == 1 else result.error > 0
