"""Absorbing walls and reservoirs, against exact results."""

import numpy as np
import pytest

from tests.systems import (
    FRAMEWORKS,
    NOISY,
    agrees,
    configure,
    custom,
    ensemble,
    integral,
    series,
    slow,
    started,
    with_wrong_noise,
    within_error,
)


def survival(tau):
    """From a uniform start between two absorbing walls, at tau = D·t/L²."""
    odd = np.arange(1, 200, 2)
    return float(np.sum(8 / (np.pi * odd) ** 2 * np.exp(-((np.pi * odd) ** 2) * tau)))


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize(
    ("shape", "length", "boundary", "sides"),
    [
        ([64], 1, "absorbing", [1]),
        ([48, 40], [2, 0.7], {"x": "absorbing", "y": ["reflecting", "absorbing"]}, [2, 1.4]),
        ([4, 4, 32], [1, 2, 1.3], {"x": "periodic", "y": "reflecting", "z": "absorbing"}, [1.3]),
    ],
)
def test_survival_between_absorbing_walls(framework, shape, length, boundary, sides):
    config = configure(custom("2"), shape, length=length, boundary=boundary, end=0.05, N=400_000)
    expected = np.prod([survival(0.1 / side**2) for side in sides])
    error = np.sqrt(expected * (1 - expected) / config.N) if framework in NOISY else 1e-4
    assert survival(0.1) == pytest.approx(0.30212, abs=1e-5)
    assert within_error(ensemble(config, framework, 1, integral())[0], expected, error)


@pytest.mark.parametrize("dt", [0.02, 0.002])
def test_the_survival_of_particles_does_not_depend_on_the_step(dt):
    config = configure(custom(), [8], boundary="absorbing", end=0.1, dt=dt, N=1_000_000)
    mass, error = ensemble(config, "particles", 1, integral())[0], np.sqrt(0.21 / config.N)
    assert within_error(mass, survival(0.1), error)
    # Without the bridge, each wall would seem to stand 0.58·√(2D·dt) further out.
    assert not within_error(mass, survival(0.1 / (1 + 1.16 * np.sqrt(2 * dt)) ** 2), error)


@pytest.mark.parametrize("framework", NOISY)
def test_the_number_of_survivors_is_binomial(framework):
    config = configure(custom(), [16], boundary="absorbing", end=0.1, N=2000)
    for each, right in (config, True), (with_wrong_noise(config), False):
        mass = ensemble(each, framework, 1500, integral())
        p = survival(0.1)
        assert agrees((mass - mass.mean()) ** 2, p * (1 - p) / config.N) is right


@pytest.mark.parametrize("framework", NOISY)
def test_between_reservoirs_the_profile_is_linear_and_counts_are_poisson(framework):
    walls = {"x": [{"reservoir": 1.5}, {"reservoir": 0.5}]}
    config = configure(custom("3"), [8], length=2, boundary=walls, N=200)
    expected = np.linspace(1.5, 0.5, 17)[1::2]
    for each, right in (config, True), (with_wrong_noise(config), False):
        rho = series(started(each, framework), np.arange(1, 300, 0.08))
        assert agrees(rho, expected)
        assert agrees((rho - expected) ** 2, expected / (config.N * 0.25)) is right
        assert agrees((rho.sum(axis=1) * 0.25 - 2) ** 2, 2 / config.N) is right


@pytest.mark.parametrize("framework", slow(NOISY, "particles"))
def test_corners_between_equal_reservoirs_stay_uniform(framework):
    config = configure(custom(), [4, 3], length=[1, 0.6], boundary={"reservoir": 3}, N=2000)
    assert agrees(series(started(config, framework), np.arange(0.3, 12, 0.03)), 3)


@pytest.mark.parametrize("framework", slow(FRAMEWORKS, "particles"))
@pytest.mark.parametrize(
    ("terms", "profile"),
    [
        ({"drift": ["2"]}, lambda x: 2 * (np.exp(2) - np.exp(2 * x)) / np.expm1(2)),
        ({"external_potential": "2*x"}, lambda x: 2 * np.expm1(2 - 2 * x) / np.expm1(2)),
        ({"diffusivity": "1 + x"}, lambda x: 2 * (1 - x) / (1 + x)),
        ({"diffusivity": "1 + x", "convention": "fick"}, lambda x: 2 - 2 * np.log2(1 + x)),
    ],
)
def test_the_steady_current_from_a_reservoir_to_an_absorbing_wall(framework, terms, profile):
    walls = {"x": [{"reservoir": 2}, "absorbing"]}
    config = configure(custom(**terms), [32], boundary=walls, N=3000)
    rho = series(started(config, framework), np.arange(1, 7, 0.05)).reshape(-1, 4, 8).mean(axis=2)
    expected = profile((np.arange(32) + 0.5) / 32).reshape(4, 8).mean(axis=1)
    assert agrees(rho, expected, bias=2 / 32**2)


def test_a_reservoir_sets_the_density_of_particles_without_a_bias_of_order_root_dt():
    walls = {"x": [{"reservoir": 2}, "reflecting"]}
    config = configure(custom("1 + x"), [2], boundary=walls, N=3000, dt=0.002)
    mass = series(started(config, "particles"), np.arange(3, 15, 0.05), integral())
    assert agrees(mass, 2 * np.log(2), bias=0.002)


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_an_empty_box_is_a_result(framework):
    model = custom("1 + rho_G", kernel="r < 0.2", pair_potential="exp(-(r/0.1)**2)")
    config = configure(model, [24], boundary="absorbing", end=2, N=20)
    mass = ensemble(
        config.updated({"N": 10**6} if framework == "dk" else {}), framework, 1, integral()
    )
    assert abs(mass[0]) < 1e-4
