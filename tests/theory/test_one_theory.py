"""The theory depends on the physics alone, and says nothing of terms that it does not declare."""

import numpy as np
import pytest

import dkrun
from dkrun.analysis.transitions import describe_transitions
from dkrun.cli.overview import _theory as printed_theory
from dkrun.errors import InputError
from dkrun.models.building import build_equation
from dkrun.models.family import families
from dkrun.starts.profiles import initial_state
from dkrun.theory import exact, linear, scope
from dkrun.theory.fluctuations import Average, chance_level, pattern_wavenumber, uniform_level
from dkrun.theory.threshold import find_threshold
from dkrun.theory.uniform import ClosedForm, UniformState, uniform_state
from tests.systems import configure, custom, finished, kuramoto

AVERAGE = Average(1000, np.linspace(0, 0.02, 51), 1)
SOFT_CORE, WELL = "a*exp(-(r/0.1)**4)", "-a*exp(-(r/0.1)**2)"
MODELS = {
    "stable crystal": custom(pair_potential=SOFT_CORE, parameters={"a": 20}),
    "crystal": custom(pair_potential=SOFT_CORE, parameters={"a": 400}),
    "stiff crystal": custom("1 + 2*rho", pair_potential=SOFT_CORE, parameters={"a": 20}),
    "slack crystal": custom("exp(-rho/2)", pair_potential=SOFT_CORE, parameters={"a": 4}),
    "kernel": custom("rho_G**a", kernel="r <= 0.1", parameters={"a": 4}),
    "weak attraction": custom(pair_potential=WELL, parameters={"a": 4}),
    "attraction": custom(pair_potential=WELL, parameters={"a": 45}),
    "slow attraction": custom("1e-3", pair_potential=WELL, parameters={"a": 0.045}),
    "repulsion": custom(pair_potential="a**2*exp(-(r/0.1)**2)", parameters={"a": 6}),
    "kuramoto": custom(pair_potential="-a*cos(2*pi*r)", nearest_image=True, parameters={"a": 1.5}),
    "chemotaxis": custom(pair_transform="-a/k**2", parameters={"a": 60}),
    "porous medium": custom("rho**a", parameters={"a": 1}),
    "backward diffusion": custom("exp(-a*rho)", parameters={"a": 2}),
}
NEGLIGIBLE = {
    "speed": {"speed": 1e-6, "tumble_rate": 1},
    "reactions": {"reactions": {"A -> 2 A": 1e-9, "2 A -> A": 1e-9}},
    "flights": {"levy": {"index": 1, "coefficient": 1e-9}},
    "split": {"species": {"hare": {"share": 0.3}, "fox": {"share": 0.7}}},
    "renamed": {"species": {"fox": {}}},
}


def statements(model, shape):
    config = configure(model, shape)
    equation, theory = build_equation(config), dkrun.linear_theory(config)
    k, threshold = pattern_wavenumber(equation), theory.threshold
    found = {
        "threshold": threshold and (threshold.infinite, threshold.box, threshold.frequency),
        "side": threshold and threshold.unstable_above,
        "wavelength": theory.wavelength,
        "pattern wavenumber": k,
        "s": theory.structure_function,
        "level": tuple(uniform_level(equation, k or 2 * np.pi, AVERAGE)),
        "chance": chance_level(equation, AVERAGE),
    }
    return {key: np.array(value, float) for key, value in found.items()}  # None becomes NaN.


@pytest.mark.parametrize("change", NEGLIGIBLE)
@pytest.mark.parametrize(
    ("name", "shape"),
    [*((name, [64]) for name in MODELS), ("stiff crystal", [24, 24]), ("attraction", [16, 16])],
)
def test_a_negligible_change_leaves_the_theory_as_it_is(name, shape, change):
    expected = statements(MODELS[name], shape)
    found = statements(MODELS[name] | NEGLIGIBLE[change], shape)
    # The true threshold of an attraction moves by R·√(r/D) under reactions at the rate r, and by
    # 3·(cR/4D)^(2/3) under flights with the coefficient c: 1e-4 and 3e-5 where D = 1e-3.
    moved = name == "slow attraction" and change in ("reactions", "flights")
    for key, value in expected.items():
        tolerance = 2e-4 if moved and key == "threshold" else 2e-5
        np.testing.assert_allclose(found[key], value, rtol=tolerance, err_msg=key, strict=True)


@pytest.mark.parametrize("shape", [[48], [12, 16]])
@pytest.mark.parametrize("name", MODELS)
def test_the_closed_form_is_the_general_theory(name, shape):
    equation = build_equation(configure(MODELS[name], shape, length=1.3))
    fast, grid = uniform_state(equation), equation.grid
    general = UniformState(equation, fast.densities)
    assert type(fast) is ClosedForm
    for value in (
        lambda state: state.eigenvalue(grid),
        lambda state: state.softness(grid),
        lambda state: state.partial_structure(100, grid),
        lambda state: state.correlation_rate(grid),
        lambda state: state.free_diffusivity(grid.wavenumbers()),
    ):
        np.testing.assert_allclose(value(general).ravel()[1:], value(fast).ravel()[1:], rtol=1e-6)


def test_fast_turning_does_not_blur_the_threshold_of_an_attraction():
    model = MODELS["slow attraction"] | {"speed": 1e-6, "rotational_diffusivity": 100}
    found = find_threshold(families(configure(model, [8, 8])))
    assert found.infinite == pytest.approx(1e-3 / (np.pi * 0.1**2), rel=1e-6)


@pytest.mark.parametrize("D", [0, 0.1])
def test_a_slow_bystander_does_not_hide_a_pattern(D):
    def theory(D):
        species = {"A": {"pair_potential": {"A": SOFT_CORE}}, "B": {"diffusivity": D}}
        found = dkrun.linear_theory(configure(custom(species=species, parameters={"a": 20}), [64]))
        return found.threshold.infinite, found.wavelength

    assert theory(D) == pytest.approx(theory(3), rel=1e-6)


def test_the_correlation_rate_of_two_independent_species():
    """F = (e^(−k²τ) + e^(−3k²τ))/2 has ∫F² dτ = 7/(24k²)."""
    model = custom(species={"slow": {}, "fast": {"diffusivity": 3}})
    state = uniform_state(build_equation(configure(model, [8])))
    assert state.correlation_rate(2.0) == pytest.approx(4 * 12 / 7)


def without(monkeypatch, declaration, term):
    known = {key: value for key, value in getattr(scope, declaration).items() if key != term}
    monkeypatch.setattr(scope, declaration, known)


@pytest.mark.parametrize(
    ("term", "extra"),
    [
        ("pair_potential", {}),
        ("levy", NEGLIGIBLE["flights"]),
        ("reactions", NEGLIGIBLE["reactions"]),
    ],
)
def test_linear_theory_says_nothing_of_an_undeclared_term(monkeypatch, term, extra):
    without(monkeypatch, "LINEAR", term)
    config = configure(MODELS["crystal"] | extra, [64])
    equation = build_equation(config)
    with pytest.raises(InputError, match=f"model.{term}"):
        dkrun.linear_theory(config)
    assert not list(printed_theory(config))
    assert not (linear.applies(equation) or linear.fastest_growth(equation))
    assert linear.growth_rate(equation, equation.grid) is None
    assert linear.structure_function(equation, 100, equation.grid) is None
    assert pattern_wavenumber(equation) is None
    assert uniform_level(equation, 50.0, AVERAGE) is None


def test_no_verdict_or_error_rests_on_an_undeclared_term(monkeypatch, tmp_path):
    sweep = {"parameters": {"model.parameters.K": [1.0, 1.2]}}
    keys = {"end": 10, "framework": "dk", "sweep": sweep, "output": {"samples": 201}}

    def conclusions():
        with finished(configure(kuramoto(1), [16], **keys), tmp_path) as result:
            errors = [row["pattern_power_error"] for row in result.summary()]
            return any(errors), bool(describe_transitions(result))

    assert conclusions() == (True, True)
    without(monkeypatch, "LINEAR", "pair_potential")
    assert conclusions() == (False, False)


def test_a_term_that_the_closed_form_lacks_takes_the_general_path(monkeypatch):
    without(monkeypatch, "CLOSED_FORM", "pair_potential")
    assert type(uniform_state(build_equation(configure(MODELS["crystal"], [8])))) is UniformState


@pytest.mark.parametrize(
    ("declaration", "result"),
    [
        ("INDEPENDENT", exact.steady_profile),
        ("INDEPENDENT", exact.relaxation_rate),
        ("INDEPENDENT", lambda e: exact.cell_variance(e, 10, np.ones(16))),
        ("BARENBLATT", lambda e: exact.barenblatt(e, 0.01)),
        ("FREE_DISPLACEMENT", lambda e: exact.free_displacement(e, np.ones(2))),
    ],
)
def test_exact_results_say_nothing_of_an_undeclared_term(monkeypatch, declaration, result):
    equation = build_equation(configure(custom(), [16]))
    assert result(equation) is not None
    without(monkeypatch, declaration, "diffusivity")
    assert result(equation) is None


@pytest.mark.parametrize("diffusivity", ["rho_fox", "(rho + rho_fox)/2"])
def test_barenblatt_knows_a_species_by_any_name(diffusivity):
    def start(model):
        config = configure(model, [64], start=1e-3, initial={"kind": "barenblatt"})
        return initial_state(config, "deterministic")["density"]

    named = custom(diffusivity, species={"fox": {}})
    np.testing.assert_array_equal(start(named), start(custom("rho")))
