"""Linear theory for species with different drifts, against matrices that are written out here."""

import numpy as np
import pytest
from scipy import integrate, linalg, optimize

import dkrun
from dkrun.cli.overview import _theory as printed_theory
from dkrun.errors import InputError
from dkrun.models.building import build_equation
from dkrun.theory import linear
from dkrun.theory.directions import Wavevectors
from dkrun.theory.fluctuations import pattern_wavenumber
from dkrun.theory.uniform import uniform_state
from tests.systems import configure, custom, mixture

R, D, MASSES = 0.1, np.array([1.0, 0.6]), np.array([0.3, 0.7])
DRIFTS = np.array([[9.0, 2.0, -1.0], [-5.0, 6.0, 3.0]])


def driven(dimension, eps=40.0, drifts=DRIFTS, R=R):
    species = {
        name: {"share": m, "diffusivity": own, "drift": b[:dimension].tolist()}
        for name, m, own, b in zip("AB", MASSES.tolist(), D.tolist(), drifts, strict=True)
    }
    terms = {"pair_potential": f"eps*exp(-(r/{R})**2)", "parameters": {"eps": eps}}
    return mixture(terms, **species)


def matrices(k, volume=1.0, eps=40.0, R=R):
    """L and Q of `driven` for one wavevector."""
    k2, d = k @ k, len(k)
    W = eps * (np.pi * R**2) ** (d / 2) * np.exp(-k2 * R**2 / 4)
    L = -np.diag(k2 * D + 1j * DRIFTS[:, :d] @ k) - k2 * W * np.outer(MASSES / volume, [1, 1])
    return L, np.diag(2 * k2 * D * MASSES)


def covariance(L, Q):
    """L·S + S·L† + Q = 0, as a linear system for the entries of S."""
    one = np.eye(len(L))
    return np.linalg.solve(np.kron(L, one) + np.kron(one, L.conj()), -Q.ravel()).reshape(L.shape)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_each_wavevector_has_its_own_covariance_and_growth_rate(dimension):
    config = configure(driven(dimension), [8] * dimension, length=1.5)
    vectors = np.random.default_rng(1).normal(0, 8, (12, dimension))
    theory = dkrun.linear_theory(config, wavevectors=vectors)
    each = [matrices(k, 1.5**dimension) for k in vectors]
    S = np.array([covariance(*pair) for pair in each]) / config.N
    assert np.abs(S.imag).max() > 0.01 * np.abs(S).max()
    np.testing.assert_allclose(theory.partial_structure_function, np.moveaxis(S, 0, 2), rtol=1e-5)
    np.testing.assert_allclose(theory.structure_function, S.real.sum(axis=(1, 2)), rtol=1e-5)
    rates = [np.linalg.eigvals(L).real.max() for L, _ in each]
    np.testing.assert_allclose(theory.growth_rate.real, rates, rtol=1e-5)


def test_shells_hold_the_mean_over_their_modes_and_a_mere_wavenumber_has_no_s():
    config = configure(driven(2), [9, 9])
    numbers = np.array([(i, j) for i in range(-4, 5) for j in range(-4, 5) if i or j])
    S = np.array([covariance(*matrices(2 * np.pi * n)) for n in numbers]).real / config.N
    shell = np.rint(np.hypot(*numbers.T))
    expected = np.stack([S[shell == n].mean(axis=0) for n in np.unique(shell)], axis=-1)
    np.testing.assert_allclose(
        dkrun.linear_theory(config).partial_structure_function, expected, 1e-5
    )
    assert dkrun.linear_theory(config, [6.0]).structure_function is None
    assert linear.structure_function(build_equation(config), 1, np.array([6.0])) is None
    assert f"A-B {expected[0, 1, 0] * config.N:.4g}" in dict(printed_theory(config))["N·s(k)"]


def test_the_correlation_rate_is_that_of_the_complex_autocorrelation():
    k = np.array([6.0, -3.0])
    L, Q = matrices(k)
    S = covariance(L, Q)
    area = integrate.quad(lambda t: abs((linalg.expm(L * t) @ S).sum()) ** 2, 0, 1)[0]
    state = uniform_state(build_equation(configure(driven(2), [8, 8])))
    found = state.correlation_rate(Wavevectors(k))
    assert found == pytest.approx(S.sum().real ** 2 / (2 * area), rel=1e-5)


def klausmeier(a, drift):
    """Plants that use water, which flows downhill."""
    return custom(
        species={
            "water": {"diffusivity": 0, "drift": drift, "share": 0.1},
            "plant": {"share": 0.9},
        },
        reactions={
            "0 -> water": "a",
            "water -> 0": 1,
            "water + 2 plant -> 3 plant": 1,
            "plant -> 0": 0.45,
        },
        parameters={"a": a},
    )


def klausmeier_eigenvalue(a, along, k2):
    plant = (a + np.sqrt(a**2 - 4 * 0.45**2)) / 0.9
    L = [[-1 - plant**2 - 1j * along, -0.9], [plant**2, 0.45 - k2]]
    return max(np.linalg.eigvals(L), key=np.real)


@pytest.mark.parametrize("drift", [[50], [30, -40], [0, 30, 40]])
def test_the_threshold_of_stripes_that_a_flow_makes(drift):
    d, length = len(drift), 40.0
    start = {"kind": "formula", "amounts": "as_written", "density": {"water": 0.1, "plant": 4}}
    model = klausmeier(2, drift)
    for each in model["species"].values():
        del each["share"]
    config = configure(model, [12] * d, length=length, initial=start)

    def fastest(a):
        return optimize.minimize_scalar(
            lambda k: -klausmeier_eigenvalue(a, 50 * k, k * k).real, bounds=(0.1, 0.8)
        )

    critical = optimize.brentq(lambda a: fastest(a).fun, 1.2, 3)
    k, found = fastest(critical).x, dkrun.linear_theory(config).threshold
    assert (found.infinite, found.unstable_above) == (pytest.approx(critical, 1e-5), False)
    frequency = abs(klausmeier_eigenvalue(critical, 50 * k, k * k).imag)
    assert (found.wavenumber, found.frequency) == pytest.approx((k, frequency), 1e-3)
    modes = 2 * np.pi / length * (np.indices([11] * d).reshape(d, -1).T - 5)
    in_box = optimize.brentq(
        lambda a: max(klausmeier_eigenvalue(a, k @ drift, k @ k).real for k in modes), 1.2, 3
    )
    assert found.box == pytest.approx(in_box, 1e-6)
    unstable = build_equation(config.updated({"model.parameters.a": 1.2}))
    assert 2 * np.pi / linear.pattern_wavelength(unstable) == pytest.approx(fastest(1.2).x, 1e-3)


def demixing(drift, **others):
    W = "eps*exp(-(r/0.1)**2)"
    species = {
        "A": {"drift": drift, "pair_potential": {"B": W}},
        "B": {"pair_potential": {"A": W}},
    }
    return mixture({"parameters": {"eps": 100}}, **species, **others)


@pytest.mark.parametrize("speed", [30, 3e4])
def test_a_drive_leaves_only_the_waves_across_it_unstable(speed):
    """Those feel no drift, so the threshold is that of equilibrium: ρ·Ŵ(k) = D."""
    config = configure(demixing([speed, 0]), [16, 16])
    found, infinite = dkrun.linear_theory(config).threshold, 2 / (np.pi * 0.1**2)
    expected = infinite, infinite * np.exp((0.1 * np.pi) ** 2)
    assert (found.infinite, found.box) == pytest.approx(expected, 1e-5)
    assert dict(printed_theory(config))["leading wave"].startswith("k = (0, 6.283) grows")
    assert pattern_wavenumber(build_equation(config)) is None


def test_no_direction_grows_faster_than_the_least_stable_one():
    third = {"drift": [-7, 11], "pair_potential": {"A": "-300*exp(-(r/0.1)**2)"}}
    model = demixing([20, 5], C=third)
    model["species"]["A"]["pair_potential"]["C"] = "200*exp(-(r/0.1)**2)"
    config, angles = configure(model, [8, 8]), np.linspace(0, np.pi, 2001)
    k = np.array([3.0, 8.0, 20.0])
    vectors = k[:, None, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    state = uniform_state(build_equation(config))
    every = state.eigenvalue(Wavevectors(vectors)).real
    assert np.all(np.ptp(every, axis=1) > 0.01 * np.abs(every).max(axis=1))
    np.testing.assert_allclose(state.eigenvalue(k).real, every.max(axis=1), rtol=1e-4)


@pytest.mark.parametrize(
    ("shape", "swimming"), [([5, 5], {}), ([9], {"speed": 3, "tumble_rate": 2})]
)
def test_drifts_that_hardly_differ_are_one_drift(shape, swimming):
    def theory(difference):
        model = driven(len(shape), drifts=np.array([[5.0, 1], [5 + difference, 1]])) | swimming
        equation = build_equation(configure(model, shape))
        assert linear.has_different_drifts(equation) == bool(difference)
        rates = linear.growth_rate(equation, np.array([3.0, 20.0]))
        return np.append(linear.partial_structure_on_shells(equation, 1000), rates)

    np.testing.assert_allclose(theory(1e-7), theory(0), rtol=1e-6)


def test_many_species_are_solved_like_few():
    """A split into identical species changes nothing, but takes the matrices past a fast path."""
    few = driven(2)
    parts = {
        f"{name}{i}": each | {"share": each["share"] / 3}
        for name, each in few["species"].items()
        for i in range(3)
    }
    waves = Wavevectors(np.array([[6.0, -3.0], [-9.0, 1.0]]))
    two, six = (
        uniform_state(build_equation(configure(model, [8, 8]))).partial_structure(1, waves)
        for model in (few, few | {"species": parts})
    )
    np.testing.assert_allclose(six.reshape(2, 2, 3, 2, 3).sum(axis=(2, 4)), two, rtol=1e-6)


def test_what_the_theory_cannot_do_is_refused():
    config = configure(demixing([1, 0, 0], C={"drift": [0, 1, 0]}), [8, 8, 8])
    assert not linear.applies(build_equation(config))
    assert dict(printed_theory(config)).keys() == {"leading wave"}
    with pytest.raises(InputError, match="two lines in 3D"):
        dkrun.linear_theory(config)
    with pytest.raises(InputError, match="swimmers in 2D"):
        dkrun.linear_theory(configure(driven(2) | {"speed": 1}, [8, 8]))
    with pytest.raises(InputError, match="last axis of length 2"):
        dkrun.linear_theory(configure(driven(2), [8, 8]), wavevectors=[1, 2, 3])
