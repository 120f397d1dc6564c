"""Drifts, terms that change in time, and the conventions for D(x), against exact results."""

import numpy as np
import pytest
from scipy import integrate

from dkrun.checks.review import review
from dkrun.errors import InputError
from dkrun.starts.profiles import initial_state
from tests.systems import (
    FRAMEWORKS,
    NOISY,
    agrees,
    configure,
    custom,
    formula,
    series,
    started,
    within_error,
)


def moments(solver):
    """The mean and the variance of x, less a cell's own variance."""
    x, rho = (
        solver.grid.centres()[0],
        solver.density().reshape(solver.grid.shape[0], -1).sum(axis=1),
    )
    mean = np.average(x, weights=rho)
    return mean, np.average((x - mean) ** 2, weights=rho)


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_the_velocity_in_a_tilted_periodic_potential(framework):
    D, F, A = 0.5, 2.0, 0.4

    def tilted(x):
        return (A * np.cos(2 * np.pi * x) - F * x) / D

    area = integrate.dblquad(lambda y, x: np.exp(tilted(x + y) - tilted(x)), 0, 1, 0, 1)[0]
    expected = D * -np.expm1(-F / D) / area
    model = custom(D, external_potential=f"{A}*cos(2*pi*x)", drift=[F])
    solver = started(configure(model, [96], N=4000), framework)
    force = F + 2 * np.pi * A * np.sin(2 * np.pi * solver.grid.centres()[0])
    velocities = series(solver, np.arange(0.5, 4.5, 0.02)) @ force / 96
    assert agrees(velocities, expected, bias=(2 * np.pi / 96) ** 2 / 4)
    assert not agrees(velocities, F, bias=0.05)


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_taylor_dispersion_in_a_channel(framework):
    """Plane Poiseuille flow, seen from the frame of its mean speed u."""
    u, N = 12.0, 100_000
    config = configure(
        custom(drift=[f"{u}*(6*y*(1 - y) - 1)", 0]),
        [336, 24],
        length=[14, 1],
        origin=[-7, 0],
        boundary={"x": "periodic", "y": "reflecting"},
        initial=formula("exp(-x**2/0.18)"),
        N=N,
    )
    (_, early), (_, late) = series(started(config, framework), [0.15, 0.65], moments)
    error = late * np.sqrt(2 / N) if framework in NOISY else 0.003
    assert within_error(late - early, 1 + u**2 / 210, error)


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_trap_that_moves_in_time(framework):
    k, omega, D, N = 5.0, 7.0, 0.2, 20_000
    config = configure(
        custom(D, external_potential=f"{k}/2*(x - 0.5*sin({omega}*t))**2"),
        [256],
        length=3,
        origin=[-1.5],
        boundary="reflecting",
        initial=formula(f"exp(-{k / D / 2}*x**2)"),
        N=N,
    )
    t = np.array([0.3, 0.6, 0.9])
    wave = k * np.sin(omega * t) - omega * (np.cos(omega * t) - np.exp(-k * t))
    mean, variance = series(started(config, framework), t, moments).T
    error = np.sqrt(D / k / N) if framework in NOISY else 2e-4
    assert within_error(mean, 0.5 * k * wave / (k**2 + omega**2), error)
    assert within_error(variance, D / k, error / 3)


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize(
    ("diffusivity", "area"),
    [
        ("0.02*(1 + sin(2*pi*50*t))", 0.02),
        ("4*(t > 0.613)*(t < 0.618)", 0.02),
        ("0.04*heaviside(t % 0.25 - 0.125)", 0.02),
    ],
)
def test_an_automatic_step_follows_a_diffusivity_that_changes(framework, diffusivity, area):
    N = 20_000
    config = configure(custom(diffusivity), [64], initial=formula("1 + cos(2*pi*x)"), N=N)
    solver = started(config, framework)
    amplitude = series(solver, [1.0])[0] @ np.cos(2 * np.pi * solver.grid.centres()[0]) / 32
    assert within_error(
        amplitude, np.exp(-4 * np.pi**2 * area), np.sqrt(2 / N) if framework in NOISY else 0.003
    )


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize(
    ("convention", "power"), [("ito", -1), ("stratonovich", -0.5), ("fick", 0)]
)
def test_the_steady_state_of_each_convention(framework, convention, power):
    model = custom("2 + x", convention=convention)
    config = configure(model, [24], length=2, origin=[-1], boundary="reflecting", N=2000)
    solver = started(config, framework)
    rho = series(solver, np.arange(2, 10, 0.1)).reshape(-1, 3, 8).mean(axis=2)
    for exponent in -1, -0.5, 0:
        expected = solver.grid.normalised((2 + solver.grid.centres()[0]) ** exponent)
        assert agrees(rho, expected.reshape(3, 8).mean(axis=1), bias=1e-5) is (exponent == power)


def test_ficks_law_is_uniform_across_a_jump_which_particles_refuse():
    model = custom("where(x < 0.5, 1, 10)", convention="fick")
    config = configure(model, [32], boundary="reflecting", initial=formula("x"))
    np.testing.assert_allclose(series(started(config, "deterministic"), [3.0]), 1, rtol=1e-9)
    with pytest.raises(InputError, match=r"jumps at x = 0\.5.*convention"):
        review(config, "particles", initial_state(config, "particles"))


@pytest.mark.parametrize("framework", ["particles", "deterministic"])
def test_a_cellular_flow_keeps_a_uniform_density(framework):
    flow = ["sin(2*pi*x)*cos(2*pi*y)", "-cos(2*pi*x)*sin(2*pi*y)"]
    solver = started(configure(custom("0.01", drift=flow), [32, 32], N=5000), framework)
    x, y = solver.grid.coordinates().values()
    eddies = (np.sin(2 * np.pi * x) * np.sin(2 * np.pi * y)) ** 2
    rho = series(solver, np.arange(1, 3, 0.5))
    assert within_error(
        (rho * eddies).mean(), 0.25, 0.28 / np.sqrt(5000) if framework in NOISY else 1e-5
    )
