"""Several species, against one species and against linear theory."""

import numpy as np
import pytest

import dkrun
from tests.systems import (
    FRAMEWORKS,
    NOISY,
    agrees,
    configure,
    custom,
    formula,
    mixture,
    series,
    started,
    with_wrong_noise,
    within_error,
)


def waves(solver, modes):
    """ρ̂ of each species at the lowest modes of a ring, with the cells' window divided out."""
    n = solver.grid.size
    window = np.sinc(np.arange(modes + 1) / n) if solver.positions() is not None else 1
    return (np.fft.rfft(solver.densities())[:, : modes + 1] * solver.grid.cell_volume / window)[
        :, 1:
    ]


def partial_series(config, framework, times, modes=2):
    """N·s between the species, with the axes (time, species, species, mode)."""
    a = series(started(config, framework), times, lambda solver: waves(solver, modes))
    return (a[:, :, None] * a[:, None].conj()).real


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_two_identical_species_behave_as_one(framework):
    terms = {
        "diffusivity": "0.2 + 0.3*rho_G",
        "kernel": "r < 0.2",
        "pair_potential": "-exp(-(r/0.2)**2)",
    }
    keys = {
        "length": 1.5,
        "initial": formula("1 + 0.8*cos(4*pi*x/3)"),
        "N": 40_000,
        "scheme": "finite_volume",
    }
    one = series(started(configure(custom(**terms), [48], **keys), "deterministic"), [0.1])[0]
    solver = started(
        configure(mixture(terms, a={"share": 3}, b={"share": 7}), [48], **keys), framework
    )
    two = series(solver, [0.1], lambda solver: solver.densities())[0]
    wave = np.cos(4 * np.pi * solver.grid.centres()[0] / 3) * 1.5 / 48
    for rho, share in zip(two, (0.3, 0.7), strict=True):
        assert rho.sum() * 1.5 / 48 == pytest.approx(share, rel=1e-12)
        assert within_error(
            rho @ wave, share * one @ wave, np.sqrt(share / 40_000) if framework in NOISY else 1e-12
        )


TABLE = [
    ((0.5, 0.5), [[4 / 3, -2 / 3], [-2 / 3, 4 / 3]]),
    ((1, 0), [[3 / 2, -1 / 2], [-1 / 2, 1]]),
    ((1, -1), [[1, 0], [0, 1]]),
]


def coupled(w_ab, w_ba, **keys):
    """At k = 2π, ρ_a·Ŵ_ab/D is w_ab."""
    shape = f"exp(-(r/0.15)**2)/{0.15 * np.sqrt(np.pi) * np.exp(-((0.15 * np.pi) ** 2)) / 2}"
    species = {
        "A": {"pair_potential": {"B": f"{w_ab}*{shape}"}},
        "B": {"pair_potential": {"A": f"{w_ba}*{shape}"}},
    }
    return configure(mixture(**species), [32], **{"N": 2000, **keys})


@pytest.mark.parametrize(("w", "S"), TABLE)
def test_linear_theory_gives_the_table_of_partial_structure_functions(w, S):
    theory = dkrun.linear_theory(coupled(*w), [2 * np.pi])
    np.testing.assert_allclose(2 * 2000 * theory.partial_structure_function[..., 0], S, atol=1e-7)
    if w == (1, -1):
        assert theory.growth_rate[0] == pytest.approx(4 * np.pi**2 * (-1 + 1j))


@pytest.mark.parametrize(
    ("framework", "keys"),
    [*((each, {}) for each in NOISY), ("particles", {"interactions": "direct", "N": 100})],
)
@pytest.mark.parametrize(
    ("w", "S"),
    [pytest.param(*row, marks=[pytest.mark.validate] * (row[0] != (1, 0))) for row in TABLE],
)
def test_the_partial_structure_functions_hold_and_a_transposed_matrix_fails(framework, keys, w, S):
    config = coupled(*w, **keys)
    found = 2 * config.N * partial_series(config, framework, np.arange(0.1, 24, 0.02), 1)[..., 0]
    assert agrees(found, S)
    assert agrees(found[:, ::-1, ::-1], S) is (w != (1, 0))


@pytest.mark.parametrize("framework", NOISY)
def test_an_electrolyte_screens(framework):
    like, unlike = "c/k**2", "-c/k**2"
    model = mixture(
        {"diffusivity": 0.5, "parameters": {"c": 30}},
        plus={"pair_transform": {"plus": like, "minus": unlike}},
        minus={"pair_transform": {"plus": unlike, "minus": like}},
    )
    config, k = configure(model, [48], length=2, N=2000), np.pi * np.arange(1, 4)
    for each, right in (config, True), (with_wrong_noise(config), False):
        s = config.N * partial_series(each, framework, np.arange(0.3, 60, 0.04), 3)
        assert agrees(s[:, 0, 0] + s[:, 1, 1] - 2 * s[:, 0, 1], k**2 / (k**2 + 30)) is right


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_diffusivity_follows_the_species_that_it_names(framework):
    """The frozen species sets D, so the other settles to 1/D."""
    model = mixture(
        {"kernel": "r < 0.05"}, wall={"diffusivity": 0}, gas={"diffusivity": "0.2 + rho_G_wall"}
    )
    start = formula({"wall": "1 + 0.8*cos(2*pi*x)"}, sampling="quiet")
    solver = started(configure(model, [64], initial=start, N=4000, dt=1e-4), framework)
    x = solver.grid.centres()[0]
    rho = series(solver, np.arange(0.5, 2, 0.03), lambda solver: solver.densities()[1])
    expected = 0.5 * solver.grid.normalised(1 / (0.7 + 0.4 * np.sinc(0.1) * np.cos(2 * np.pi * x)))
    assert agrees(rho @ np.cos(2 * np.pi * x), expected @ np.cos(2 * np.pi * x), bias=2e-3)
