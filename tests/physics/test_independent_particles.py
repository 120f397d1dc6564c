"""Model I, external potentials and the ideal gas, whose steady states are known exactly."""

import numpy as np
import pytest
from scipy import stats

from tests.systems import (
    SIGMAS,
    agrees,
    configure,
    custom,
    mean_and_error,
    series,
    started,
    with_wrong_noise,
)

NOISY = ["particles", "dk", "lattice"]


def model_i_mean(cells):
    """Cell averages of C/D(x)."""
    return np.diff(np.log(0.1 + np.linspace(0, 1, cells + 1))) * cells / np.log(11)


def variance_ratio(rho, cells, N):
    mean = model_i_mean(cells)
    return (rho - mean) ** 2 / (mean * (1 - mean / cells) * cells / N)


def test_model_i_relaxes_to_c_over_d():
    solver = started(configure({"name": "I"}, [300]), "deterministic")
    solver.advance(4.0)
    np.testing.assert_allclose(solver.density(), model_i_mean(300), rtol=1e-4)


@pytest.mark.parametrize("framework", NOISY)
@pytest.mark.parametrize(
    ("cells", "end"), [(60, 12), pytest.param(300, 12, marks=pytest.mark.validate)]
)
def test_model_i_has_the_exact_mean_and_variance_in_every_cell(framework, cells, end):
    config = configure({"name": "I"}, [cells], N=2000, initial={"kind": "steady"})
    rho = series(started(config, framework), np.linspace(0.5, end, 30_000))
    assert agrees(rho.reshape(len(rho), 10, -1).mean(axis=2), model_i_mean(10))
    ratio = variance_ratio(rho, cells, 2000)
    assert np.abs(ratio.mean(axis=0) - 1).max() < 0.08
    assert agrees(ratio[:, [0, -1]], 1)
    assert agrees(ratio.mean(axis=1), 1)

    wrong = series(started(with_wrong_noise(config), framework), np.linspace(0.5, 1.5, 1000))
    assert not agrees(variance_ratio(wrong, cells, 2000).mean(axis=1), 1, bias=0.08)


def test_the_published_noise_has_half_the_variance():
    config = configure(
        {"name": "I"}, [300], dt=1e-6, scheme="published", initial={"kind": "steady"}
    )
    rho = series(started(config, "dk"), np.linspace(0.1, 0.5, 2000))
    assert agrees(variance_ratio(rho, 300, 1000).mean(axis=1), 0.5, bias=0.08)


@pytest.mark.parametrize("framework", [*NOISY, "deterministic"])
@pytest.mark.parametrize(
    ("potential", "U", "shape", "keys"),
    [
        ("1.5*x", lambda x: 1.5 * x, [40], {"boundary": "reflecting"}),
        ("0.7*cos(2*pi*x)", lambda x: 0.7 * np.cos(2 * np.pi * x), [40, 4], {}),
        ("0.7*cos(2*pi*x)", lambda x: 0.7 * np.cos(2 * np.pi * x), [40], {"scheme": "spectral"}),
    ],
)
def test_every_framework_reaches_the_boltzmann_profile(framework, potential, U, shape, keys):
    config = configure(custom("0.5", external_potential=potential), shape, N=4000, **keys)
    rho = series(started(config, framework), np.linspace(2, 12, 500))
    coarse = rho.reshape(len(rho), 8, -1).mean(axis=2)

    def boltzmann(D):
        weight = np.exp(-U((np.arange(40) + 0.5) / 40) / D).reshape(8, -1).mean(axis=1)
        return weight / weight.mean()

    # Cell averages and values at centres differ by (h·U′/D)²/24 ≤ 0.2%.
    assert agrees(coarse, boltzmann(0.5), bias=2e-3)
    assert not agrees(coarse, boltzmann(0.55), bias=2e-3)


@pytest.mark.parametrize("per_cell", [0.1, 1, 100])
@pytest.mark.parametrize("shape", [[4000], [60, 70]])
def test_lattice_counts_of_an_ideal_gas_are_binomial(per_cell, shape):
    cells = np.prod(shape)
    N = round(per_cell * cells)
    solver = started(configure(custom(), shape, N=N), "lattice")
    solver.advance(1000 * solver.dt)
    counts = solver.state()["counts"]
    assert counts.sum() == N
    np.testing.assert_array_equal(counts, np.abs(np.rint(counts)))
    edges = np.unique(stats.binom.ppf(np.linspace(0.01, 0.99, 15), N, 1 / cells))
    observed = np.bincount(np.searchsorted(edges, counts), minlength=edges.size + 1)

    def fit(p):
        below = stats.binom.cdf(edges, N, p)
        return stats.chisquare(observed, cells * np.diff([0, *below, 1])).pvalue

    assert fit(1 / cells) > 1e-4
    assert fit((1 + 0.2 / np.sqrt(per_cell)) / cells) < 1e-4


@pytest.mark.parametrize("framework", ["particles", "lattice"])
@pytest.mark.parametrize("shape", [[60], [40, 30], [24, 20, 22]])
def test_a_cloud_spreads_at_its_diffusivity_along_every_axis(framework, shape):
    N, t = 50_000, 0.01
    config = configure(custom("0.3"), shape, N=N, initial={"kind": "gaussian", "width": 0.07})
    solver = started(config, framework)
    before, after = series(solver, [0, t])
    for x, h in zip(solver.grid.coordinates().values(), solver.grid.spacing, strict=True):
        # Particles start anywhere in a cell and are counted at a centre; each adds h²/12.
        spread = 2 * 0.3 * t + (h**2 / 6 if framework == "particles" else 0)
        widths = [np.mean(rho * (x - 0.5) ** 2) for rho in (before, after)]
        assert abs(widths[1] - widths[0] - spread) < SIGMAS * widths[1] * np.sqrt(2 / N)


def test_the_lattice_takes_a_billion_particles():
    N = 10**9
    solver = started(configure(custom(), [32, 32], N=N), "lattice")
    rho = series(solver, np.linspace(0.01, 0.2, 200))
    assert solver.state()["counts"].sum() == N
    mean, error = mean_and_error(rho.var(axis=(1, 2)) * N / 1023)
    assert abs(mean - 1) < SIGMAS * error < 0.05


@pytest.mark.parametrize("per_cell", [0.1, 1, 5, 40])
@pytest.mark.usefixtures("single_steps")
def test_lattice_particles_hop_at_their_rate_however_few_share_a_cell(per_cell):
    """From every third cell, so that those who stay can be told from those who arrive."""
    density = np.tile([1.0, 0, 0], 10_000)
    N = round(per_cell * 10_000)
    for dt_scale in 1, 0.5:
        config = configure(custom(), [30_000], N=N, end=1e-6).updated({"time.dt_scale": dt_scale})
        solver = started(config, "lattice", density)
        p = 2 * solver.dt * 30_000**2
        solver.advance(solver.dt / dt_scale, 1)
        left = N - solver.state()["counts"][::3].sum()
        assert abs(left - N * p) < SIGMAS * np.sqrt(N * p * (1 - p))


def test_particles_spread_rightly_in_a_weak_potential():
    model, N = custom(external_potential="0.1*x"), 100_000
    solver = started(
        configure(
            model, [200], boundary="reflecting", N=N, initial={"kind": "gaussian", "width": 0.01}
        ),
        "particles",
    )
    before, after = series(solver, [0, 1e-3], lambda solver: solver.positions())
    assert abs(np.var(after - before) / 2e-3 - 1) < SIGMAS * np.sqrt(2 / N)


def test_particles_feel_a_weak_potential_between_rare_outputs():
    config = configure(custom(external_potential="0.2*x"), [20], boundary="reflecting", N=4000)
    centres = series(started(config, "particles"), np.arange(1, 41), lambda s: s.positions().mean())
    assert agrees(centres, 1 / 0.2 - 1 / np.expm1(0.2))
    assert not agrees(centres, 0.5)


def test_particles_feel_a_well_that_the_grid_misses():
    config = configure(custom(external_potential="-3*exp(-((x-0.5)/0.02)**2)"), [8], N=600)
    rho = series(started(config, "particles"), np.linspace(0.1, 0.3, 40))
    weight = np.exp(3 * np.exp(-(((np.arange(4000) + 0.5) / 4000 - 0.5) ** 2) / 0.02**2))
    share, expected = rho[:, 3:5].mean() / 4, weight[1500:2500].sum() / weight.sum()
    assert abs(share - expected) < SIGMAS * np.sqrt(expected * (1 - expected) / 600) < share - 0.25
