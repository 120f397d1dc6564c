"""Swimmers on cells feel a potential, a drift and a graded D as passive particles do."""

import numpy as np
import pytest

from dkrun.checks.review import review
from dkrun.starts.profiles import initial_state
from tests.systems import (
    agrees,
    configure,
    custom,
    finished,
    formula,
    mixture,
    series,
    started,
    with_wrong_noise,
    within_error,
)


@pytest.mark.parametrize("framework", ["deterministic", "dk", "lattice"])
@pytest.mark.parametrize(
    ("terms", "ratio"),
    [
        ({"external_potential": "1.5*(x > 0.5)"}, np.exp(-1.5)),
        ({"diffusivity": "0.5 + 4*(x > 0.5)", "convention": "fick"}, 1),
        ({"diffusivity": "0.5 + 4*(x > 0.5)", "convention": "stratonovich"}, 1 / 3),
        ({"diffusivity": "0.5 + 4*(x > 0.5)"}, 1 / 9),
    ],
)
def test_slow_swimmers_have_the_exact_ratio_across_a_jump(terms, ratio, framework):
    model = custom(**terms, speed=1e-6, tumble_rate=1)
    solver = started(configure(model, [16], boundary="reflecting", N=10**10), framework)
    solver.advance(2.5)
    rho = solver.density()
    assert rho[8:].mean() / rho[:8].mean() == pytest.approx(ratio, rel=3e-4)


def test_fast_swimmers_at_a_jump_have_the_exact_profile():
    """With ρ = ρ₊ + ρ₋ and p = ρ₊ − ρ₋: Dρ′ = vp and Dp″ = (v²/D + γ)·p on either side.

    At the walls p = 0. Across the jump ρ and p fall by exp(−Δ/D), and vρ − Dp′ is continuous.
    """
    D, v, gamma, fall = 0.5, 1.5, 2, np.exp(-0.6 / 0.5)
    q = np.sqrt(v**2 / D + gamma) / np.sqrt(D)
    cosh = np.cosh(q / 2)
    # On the left p = a·sinh(qx) and ρ = 1 + a·v/(Dq)·(cosh(qx) − 1); the right mirrors that.
    edge = v / (D * q) * (cosh - 1)
    a = v * (1 - fall) / (D * q * cosh * (1 + fall) - v * edge * (1 - fall))
    exact = fall * (1 + a * edge) + fall * a * edge
    model = custom(D, external_potential="0.6*(x > 0.5)", speed=v, tumble_rate=gamma)
    for cells in 16, 64:
        solver = started(configure(model, [cells], boundary="reflecting"), "deterministic")
        solver.advance(3.0)
        assert solver.density()[-1] / solver.density()[0] == pytest.approx(exact, rel=2e-3)


@pytest.mark.parametrize("framework", ["deterministic", "lattice"])
@pytest.mark.parametrize("D", [0, 0.02])
def test_no_swimmer_leaks_through_a_barrier(D, framework):
    model = custom(D, external_potential="(x > 0.5) + 0.3*x", speed=1, tumble_rate=1)
    config = configure(model, [32], boundary="reflecting", N=10**6, initial=formula("x < 0.25"))
    solver = started(config, framework)
    solver.advance(1.0)
    assert np.abs(solver.density()[16:]).max() < 1e-12 < solver.density()[15]


def test_a_drift_adds_no_diffusion_to_swimmers_that_spread_faster():
    model = custom(0, speed=1, tumble_rate=5, drift=[3])
    config = configure(model, [400], length=8, origin=[-3], initial=formula("exp(-x**2/0.1)"))
    solver = started(config.updated({"time.dt_scale": 0.3}), "deterministic")
    x = solver.grid.centres()[0]
    before, after = (np.cov(x, aweights=np.abs(rho), ddof=0) for rho in series(solver, [0, 0.6]))
    assert after - before == pytest.approx(2 / 25 * (3 + np.expm1(-3)), rel=1e-3)


@pytest.mark.parametrize(("D", "b"), [(0.01, 0.6), (0.002, 0.45), (0.01, -2), (0, 0.5)])
def test_the_diffusion_that_a_strong_drift_adds_is_reported(D, b):
    """A uniform drift leaves a wave's amplitude as it is, so all further decay is numerical."""

    def amplitude(drift):
        model = custom(D, speed=0.5, tumble_rate=20, drift=[drift])
        config = configure(model, [32], dt=1e-3, initial=formula("1 + 0.4*cos(2*pi*x)"))
        solver = started(config, "deterministic")
        return np.abs(np.fft.rfft(series(solver, [1.5])[0])[1]), solver.added_diffusion()

    (at_rest, _), (drifting, reported) = amplitude(0), amplitude(b)
    added = np.log(at_rest / drifting) / (4 * np.pi**2 * 1.5)
    assert reported.by_drift == pytest.approx(added / (D + 0.5**2 / 20), rel=0.1)


@pytest.mark.parametrize("framework", ["dk", "lattice"])
def test_independent_swimmers_beside_a_jump_have_multinomial_counts(framework):
    model = custom(0.2, external_potential="0.6*(x > 0.5)", speed=1, tumble_rate=3)
    config = configure(model, [8], boundary="reflecting", N=10**8)
    for each, right in (config, True), (with_wrong_noise(config), False):
        solver = started(each.updated({"time.dt_scale": 0.3}), framework)
        shares = series(solver, np.arange(10, 200, 0.2)) / 8
        mean = shares.mean(axis=0)
        assert agrees((shares - mean) ** 2, mean * (1 - mean) / config.N) is right


@pytest.mark.parametrize(
    ("terms", "framework", "boundary", "warning"),
    [
        ({"external_potential": "0.015*(x > 0.5)"}, "deterministic", "reflecting", "thinner than"),
        ({"external_potential": "1.5*(x > 0.5)"}, "deterministic", "reflecting", ""),
        ({"external_potential": "0.015*(x > 0.005)*(1 - x)"}, "dk", "periodic", "thinner than"),
        ({"external_potential": "0.1*x", "diffusivity": 0.01}, "deterministic", "reflecting", ""),
        ({"external_potential": "0.015*(x > 0.02)"}, "deterministic", "reflecting", "thinner than"),
        (
            {"external_potential": "0.015*(x > 0.3) + 1.5*(x > 0.5)"},
            "deterministic",
            "reflecting",
            "thinner than",
        ),
        (
            {"external_potential": "2*(x - 0.5)**2", "diffusivity": 0.01},
            "deterministic",
            "periodic",
            "",
        ),
        ({"drift": [0.3]}, "deterministic", "reflecting", "may ring"),
        ({"drift": [0.3]}, "deterministic", "periodic", ""),
        ({"drift": ["0.6*sin(2*pi*x)"]}, "dk", "periodic", "too much variance"),
        ({"drift": [1e-9]}, "dk", "reflecting", ""),
        ({"drift": [0.3], "speed": 1e-6}, "dk", "reflecting", ""),
        ({"drift": [0.3], "diffusivity": 0.02}, "dk", "reflecting", ""),
    ],
)
def test_a_diffusivity_too_small_for_the_grid_is_warned_of(terms, framework, boundary, warning):
    model = custom(0.001, speed=1, tumble_rate=10) | terms
    config = configure(model, [64], boundary=boundary, N=10**6)
    text = " ".join(review(config, framework, initial_state(config, framework)))
    assert warning in text if warning else not text


@pytest.mark.parametrize(("speeds", "branch"), [([0, 2], "up"), ([2, 0], "down")])
def test_a_species_has_headings_exactly_while_it_has_a_speed(speeds, branch, tmp_path):
    terms = {"diffusivity": 1e-3, "rotational_diffusivity": 1, "parameters": {"v": 2}}
    config = configure(
        mixture(terms, a={"speed": 0.01}, b={"speed": "v"}),
        [8, 8],
        N=2000,
        framework="particles",
        output={"measure": ["msd"]},
        sweep={"parameters": {"model.parameters.v": speeds}, "branches": [branch]},
    )
    with finished(config, tmp_path) as result:
        for point in result.series:
            v, second = point.values["model.parameters.v"], point["particle_species"][-1] == 1
            assert np.all(np.isnan(point["heading"][-1][second]) == (v == 0))
            expected = 4e-3 + (v**2 + 1e-4) * np.exp(-1)
            assert within_error(point["msd"][-1], expected, expected / np.sqrt(1000))


def test_headings_that_appear_along_a_branch_of_a_noisy_field_have_shot_noise(tmp_path):
    sweep = {"parameters": {"model.parameters.v": [0, 1]}, "branches": ["up"]}
    model = custom(0.1, speed="v", tumble_rate=1, parameters={"v": 1})
    config = configure(model, [2000], end=1e-6, N=10**7, framework="dk", sweep=sweep)
    with finished(config, tmp_path) as result:
        variance = result.series[-1]["polarisation"][0].var() * config.N / 2000
    assert within_error(variance, 1, np.sqrt(2 / 2000))
