"""Birth, death and reactions, against exact results."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate

import dkrun
from dkrun.errors import Diverged, InputError
from dkrun.solvers.choice import choose
from dkrun.solvers.discretisation import particle_store
from tests.systems import (
    FRAMEWORKS,
    NOISY,
    agrees,
    configure,
    custom,
    ensemble,
    finished,
    formula,
    integral,
    mixture,
    series,
    started,
    structure_of,
    with_wrong_noise,
    within_error,
)

WHOLE = ("particles", "lattice")


def bugs(rate=1, D=1):
    return custom(D, reactions={"A -> 2 A": rate, "A -> 0": rate})


def masses(solver):
    return (
        solver.densities().reshape(len(solver.equation.species), -1).sum(axis=1)
        * solver.grid.cell_volume
    )


def test_with_reactions_the_noisy_field_is_the_lattice_unless_another_is_asked_for():
    config = configure(bugs(), [8])
    assert choose(config, "dk").method == "lattice"
    assert choose(config.updated({"scheme": "finite_volume"}), "dk").method == "finite_volume"


@pytest.mark.parametrize(
    ("framework", "N"), [("particles", 2000), ("dk", 2000), ("lattice", 2000), ("lattice", 10**7)]
)
def test_birth_and_death_give_the_exact_variance_and_structure(framework, N):
    D, t = 0.02, 0.3
    config = configure(bugs(2, D), [64], length=3, end=t, N=N)

    def measure(solver):
        x = solver.positions()
        s = structure_of(solver.grid, solver.density() if x is None else x)
        return [
            (integral()(solver) - 1) ** 2,
            *(s[:4] * (1 if x is None else (len(x) / solver.settings.N) ** 2)),
        ]

    k = 2 * np.pi / 3 * np.arange(1, 5)
    expected = np.array([2 * 2 * t, *(1 - 2 * np.expm1(-2 * D * k**2 * t) / (D * k**2))]) / N
    assert agrees(ensemble(config, framework, 500, measure), expected)
    assert not agrees(ensemble(with_wrong_noise(config), framework, 500, measure), expected)


@pytest.mark.parametrize("framework", WHOLE)
def test_the_probability_of_extinction(framework):
    extinct = (
        ensemble(configure(bugs(), [3, 2], end=1.5, N=2, dt=0.02), framework, 600, integral()) == 0
    )
    assert within_error(extinct.mean(), 0.6**2, np.sqrt(0.36 * 0.64 / 600))


@pytest.mark.parametrize(
    ("framework", "N"),
    [
        ("particles", 200_000),
        ("lattice", 200_000),
        ("lattice", 10**12),
        ("dk", 10**12),
        ("deterministic", 1),
    ],
)
def test_growth_has_no_bias_that_compounds(framework, N):
    """Euler's steps would fall 2% short."""
    config = configure(
        custom("1e-3", reactions={"A -> 2 A": "2*t"}), [40], end=2**0.5, N=N, dt=2**0.5 / 400
    )
    constant = config.updated({"model.reactions.A -> 2 A": 2**0.5, "time.dt": "auto"})
    error = np.sqrt(1 / N) if framework in NOISY else 0
    assert within_error(
        ensemble(constant, framework, 1, integral())[0] / np.exp(2), 1, error + 5e-5
    )
    assert within_error(ensemble(config, framework, 1, integral())[0] / np.exp(2), 1, error + 5e-5)


@pytest.mark.parametrize("framework", WHOLE)
@pytest.mark.parametrize(
    "reactions",
    [
        {"A -> 2 A": 8, "2 A -> A": 16},
        {"0 -> A": "4 + 0*x", "A -> 0": "8 + 0*x"},
        {"3 A -> 2 A": 32, "2 A -> 3 A": 16},
    ],
)
def test_detailed_balance_gives_poisson_counts_at_two_particles_a_cell(framework, reactions):
    """The rates make the mass forget its past several times in each block of samples."""
    config = configure(custom("1", reactions=reactions), [16, 16], length=[2, 1], N=512)
    counts = series(started(config, framework), np.arange(1, 13, 0.05)).reshape(-1, 256) * 4
    assert agrees(counts.mean(axis=1), 2)
    assert agrees(((counts - 2) ** 2).mean(axis=1), 2)
    assert agrees((counts == 0).mean(axis=1), np.exp(-2))


@pytest.mark.parametrize("framework", NOISY)
def test_a_network_follows_its_rate_equations(framework):
    reactions = {
        "A + B -> C": 6,
        "C -> A + B": 1,
        "C -> 2 B": 0.5,
        "0 -> A": 0.3,
        "B -> 0": "1 + rho_C",
    }
    config = configure(
        mixture({"reactions": reactions}, A={"share": 1}, B={"share": 2}, C={"share": 0}),
        [4],
        length=2,
        N=100_000,
    )

    def slope(_, rho):
        a, b, c = rho
        return [-6 * a * b + c + 0.3, -6 * a * b + 2 * c - (1 + c) * b, 6 * a * b - 1.5 * c]

    expected = 2 * integrate.solve_ivp(slope, (0, 1), [1 / 6, 1 / 3, 0], rtol=1e-9).y[:, -1]
    assert within_error(ensemble(config, framework, 1, masses)[0], expected, np.sqrt(1 / config.N))


@settings(max_examples=10)
@given(
    st.sampled_from(FRAMEWORKS),
    st.lists(st.integers(2, 5), min_size=1, max_size=3),
    st.integers(3, 300),
    st.floats(0.1, 30),
)
def test_conserved_sums_stay_exact(framework, shape, N, rate):
    reactions = {"2 A + B -> C": rate, "C -> B + 2 A": 3, "A + C -> 3 A + B": 1}
    config = configure(
        mixture({"reactions": reactions}, A={}, B={}, C={}),
        shape,
        N=N * (1 if framework in WHOLE else 1000),
    )
    found = series(started(config, framework), [0, 0.05, 0.1], masses)
    sums = found @ np.array([[1, 0, 2], [0, 1, 1]]).T
    np.testing.assert_allclose(sums, sums[[0, 0, 0]], rtol=1e-12)
    assert framework not in WHOLE or found.min() >= 0


def competition(r):
    return custom(
        "1e-2",
        kernel="r <= 0.1",
        reactions={"A -> 2 A": "b", "A -> 0": "b*rho_G"},
        parameters={"b": r},
    )


@pytest.mark.parametrize(
    ("shape", "critical", "kR"), [([64], 84.200, 4.078), ([32, 32], 185.192, 4.779)]
)
def test_linear_theory_finds_the_threshold_of_nonlocal_competition(shape, critical, kR):
    threshold = dkrun.linear_theory(configure(competition(100), shape, length=0.8)).threshold
    assert (threshold.infinite, threshold.wavenumber * 0.1) == pytest.approx(
        (critical, kR), abs=2e-3
    )


@pytest.mark.parametrize("ratio", [0.98, 1.02])
def test_nonlocal_competition_forms_a_pattern_from_its_threshold(ratio):
    side = 2 * np.pi / 47.79 * 4
    start = formula(f"1 + 1e-3*cos(8*pi*x/{side})")
    config = configure(competition(185.192 * ratio), [128, 24], length=[side, 0.4], initial=start)
    before, after = series(
        started(config, "deterministic"), [0.1, 0.3], lambda solver: solver.density().std()
    )
    assert bool(after > before) is (ratio > 1)


def fisher(**keys):
    model = custom(reactions={"A -> 2 A": 1, "2 A -> A": 10})
    output = {"front_threshold": 0.03, "average_from": 15}
    return configure(
        model,
        [280],
        length=140,
        boundary="reflecting",
        initial=formula("x < 10"),
        end=60,
        output=output,
        **keys,
    )


def test_the_fisher_front_tends_to_its_speed_as_bramson_found(tmp_path):
    with finished(
        fisher(framework="deterministic"), tmp_path, grid__shape=[1120], output__average_from=30
    ) as result:
        assert result["deterministic"].attrs["front_speed"] == pytest.approx(
            2 - 1.5 / 45, abs=0.005
        )


def test_noise_slows_the_fisher_front_alike_for_particles_and_lattice(tmp_path):
    config = fisher(framework=["particles", "dk"], N=200, realizations=8)
    with finished(config, tmp_path, time__end=40) as result:
        (a, da), (b, db) = (
            (s.attrs["front_speed"], s.attrs["front_speed_error"]) for s in result.series
        )
    assert within_error(a, b, np.hypot(da, db))
    assert max(a + 4 * da, b + 4 * db) < 1.9


def test_a_gaussian_field_warns_where_reactants_run_out(tmp_path):
    config = fisher(framework="dk", N=100_000, scheme="finite_volume")
    with finished(config, tmp_path, time__end=2, output__average_from=1) as result:
        assert "gets extinction wrong" in result["dk"].attrs["warnings"]


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_population_that_explodes_stops_with_its_cause(framework, monkeypatch):
    monkeypatch.setattr(particle_store, "available_memory", lambda: 10**8)
    solver = started(configure(custom(reactions={"A -> 2 A": 50}), [4], end=10), framework)
    with pytest.raises(Diverged, match="population has exploded"):
        solver.advance(10)


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_rate_that_turns_negative_is_named_with_its_place(framework):
    model = custom(reactions={"0 -> A": 1, "A -> 2 A": "1.5 - rho"})
    with pytest.raises(Diverged, match=r"rate of A -> 2 A, '1.5 - rho' became negative .* at x = "):
        started(configure(model, [4], N=10_000), framework).advance(5)


@pytest.mark.parametrize(
    ("reactions", "densities"),
    [
        ({"A + B -> 2 B": 2, "0 -> A": 1}, None),
        ({"A -> 0": 1, "B -> 0": 2}, None),
        ({"A -> 2 A": 1, "A + B -> 2 B": 3, "B -> 0": 2}, [2 / 3, 1 / 3]),
        ({"0 -> A": 1, "A -> 0": 1, "2 A + B -> 3 A": 1, "A -> B": 3}, [1, 3]),
        ({"A -> B": 1, "B -> A": 3e-4}, [3e-4 / 1.0003, 1 / 1.0003]),
    ],
)
def test_the_uniform_state_is_where_reactions_lead_or_within_their_cycle(reactions, densities):
    config = configure(mixture({"reactions": reactions}, A={}, B={}), [16])
    if densities is None:
        with pytest.raises(InputError, match="uniform steady state"):
            dkrun.linear_theory(config)
    else:
        assert list(dkrun.linear_theory(config).densities.values()) == pytest.approx(densities)
