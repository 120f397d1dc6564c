"""Lévy flights, against exact results."""

import numpy as np
import pytest

import dkrun
from dkrun.errors import InputError
from dkrun.solvers.choice import choose
from tests.systems import (
    FRAMEWORKS,
    NOISY,
    agrees,
    configure,
    custom,
    ensemble,
    formula,
    integral,
    series,
    slow,
    started,
    structure_series,
    with_wrong_noise,
    within_error,
)


def flights(index, coefficient, **terms):
    return custom(0, levy={"index": index, "coefficient": coefficient}, **terms)


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("index", [0.6, 1.5])
def test_waves_along_an_axis_and_a_diagonal_decay_at_the_same_law(framework, index):
    N, c = 10**6, 0.5 / np.pi**index
    start = formula("1 + 0.5*cos(pi*x) + 0.5*cos(pi*x + 4*pi*y/3)")
    solver = started(
        configure(flights(index, c), [64, 48], length=[2, 1.5], initial=start, N=N), framework
    )
    before, after = np.abs(np.fft.fft2(series(solver, [0, 1]))[:, 1, :2])
    expected = np.exp(-c * np.array([np.pi, 5 * np.pi / 3]) ** index)
    assert within_error(
        after / before, expected, 4 * np.sqrt(0.5 / N) if framework in NOISY else 2e-4
    )


@pytest.mark.parametrize("framework", NOISY)
@pytest.mark.parametrize("shape", [[32], [8, 6]])
def test_an_ideal_gas_has_the_structure_function_one(framework, shape):
    config = configure(flights(1.2, 0.3), shape, N=3000)
    for each, right in (config, True), (with_wrong_noise(config), False):
        _, s = structure_series(started(each, framework), np.arange(0, 40, 0.1))
        assert agrees(config.N * np.column_stack([s[:, 0], s[:, 1:].mean(axis=1)]), 1) is right


@pytest.mark.parametrize("framework", NOISY)
def test_from_an_uneven_start_an_observable_varies_as_for_independent_particles(framework):
    """From a quiet start all the variance is the flights' own: Σ Var(f(x) | start)/N²."""
    config = configure(
        flights(1, 0.1),
        [16],
        end=0.4,
        N=4000,
        initial=formula("1 + 0.9*cos(2*pi*x)", sampling="quiet"),
    )
    x, k = (np.arange(16) + 0.5) / 16, 2 * np.pi * np.arange(9)
    decay = np.exp(-0.04 * (k if framework == "particles" else 32 * np.sin(k / 32)))
    f = np.cos(2 * np.pi * x) + 1
    mean, square = (np.fft.irfft(np.fft.rfft(g) * decay) for g in (f, f**2))
    expected = np.mean((1 + 0.9 * np.cos(2 * np.pi * x)) * (square - mean**2)) / config.N
    for each, right in (config, True), (with_wrong_noise(config), False):
        found = ensemble(each, framework, 1200, integral(f))
        assert agrees((found - found.mean()) ** 2, expected) is right


@pytest.mark.parametrize(("index", "critical"), [(1.5, 84.363), (1, 38.100)])
def test_the_threshold_of_levy_bugs(index, critical):
    def bugs(b):
        terms = {
            "kernel": "r <= 0.1",
            "reactions": {"A -> 2 A": "b", "A -> 0": "b*rho_G"},
            "parameters": {"b": b},
        }
        return flights(index, 0.1**index, **terms)

    threshold = dkrun.linear_theory(configure(bugs(50), [32, 32])).threshold
    assert threshold.infinite == pytest.approx(critical, abs=2e-3)
    side = 8 * np.pi / threshold.wavenumber
    for ratio in 0.98, 1.02:
        start = formula(f"1 + 1e-3*cos(8*pi*x/{side})")
        config = configure(bugs(ratio * critical), [128, 24], length=[side, 0.4], initial=start)
        before, after = series(
            started(config, "deterministic"), [0.1, 0.3], lambda solver: solver.density().std()
        )
        assert bool(after > before) is (ratio > 1)


@pytest.mark.parametrize("framework", slow(NOISY, "particles"))
def test_flights_with_a_pair_potential_have_the_structure_of_linear_theory(framework):
    config = configure(flights(1.5, 0.1, pair_potential="0.3*exp(-(r/0.12)**2)"), [32], N=4000)
    k, s = structure_series(started(config, framework), np.arange(1, 50, 0.1))
    assert agrees(s[:, :2], dkrun.linear_theory(config, k[:2]).structure_function)
    assert not agrees(s[:, :2], 1 / config.N)


def test_flights_beside_a_wall_are_refused_by_name():
    with pytest.raises(InputError, match=r"model\.levy beside a wall"):
        choose(configure(flights(1, 1), [8], boundary="reflecting"), "particles")
