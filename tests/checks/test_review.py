"""Refusals, warnings and divergence."""

import re

import numpy as np
import pytest

from dkrun.checks.review import review
from dkrun.checks.terms import check_terms
from dkrun.errors import Diverged, InputError
from dkrun.models.building import build_equation
from dkrun.solvers.choice import choose
from dkrun.starts.profiles import initial_state
from tests.systems import configure, custom, model_iii, model_iv, started


def advice(config, framework="dk"):
    return " ".join(review(config, framework, initial_state(config, framework)))


@pytest.mark.parametrize(
    ("model", "shape", "framework", "scheme"),
    [
        ({"name": "I"}, [100], "dk", "auto"),
        ({"name": "II"}, [100], "deterministic", "auto"),
        (model_iii(6), [48, 48], "deterministic", "auto"),
        (model_iv(0.1), [48, 48], "dk", "auto"),
        (model_iv(0.1), [48, 48], "dk", "published"),
        (model_iv(0.1), [48, 48], "particles", "auto"),
    ],
)
def test_an_unstable_step_is_refused_and_the_named_one_works(model, shape, framework, scheme):
    config = configure(model, shape, dt=5, end=100, scheme=scheme, N=10**5)
    with pytest.raises(InputError, match="largest stable") as refusal:
        advice(config, framework)
    named = float(re.search(r"step is (\S+)\. ", str(refusal.value))[1])
    solver = started(config.updated({"time.dt": named}), framework)
    solver.advance(200 * named)
    assert np.abs(solver.density()).max() < 4


def test_the_named_step_is_the_textbook_limit():
    with pytest.raises(InputError, match=r"step is 2\.4[89]e-05"):
        advice(configure(custom("2"), [100], dt=1e-3))


def test_a_given_step_diverges_when_the_state_stiffens():
    config = configure(model_iii(10), [48, 48], dt=5e-5, initial={"perturbation": 0.1})
    assert advice(config, "deterministic") == ""
    with pytest.raises(Diverged, match=r"at t = 0\.0\d+.*dt: auto"):
        started(config, "deterministic").advance(1.0)


@pytest.mark.parametrize("framework", ["particles", "dk", "lattice"])
def test_a_diffusivity_that_turns_negative_stops_the_run(framework):
    config = configure(custom("1.3 - rho_G", kernel="r < 0.1"), [40], N=2000)
    with pytest.raises(Diverged, match=r"'1\.3 - rho_G' became negative"):
        started(config, framework).advance(5.0)


def test_few_particles_per_cell_point_to_the_lattice():
    config = configure({"name": "I"}, [300], N=300)
    assert "scheme: lattice" in advice(config)
    assert advice(config.updated({"scheme": "lattice"})) == ""
    assert advice(config.updated({"N": 30_000})) == ""


def test_a_coarse_grid_is_told_the_size_it_needs():
    assert "[40, 40]" in advice(configure(model_iii(8), [16, 16]), "deterministic")
    assert advice(configure(model_iii(8), [40, 40]), "deterministic") == ""


def test_a_long_particle_step_is_warned_of():
    assert "bias" in advice(configure(model_iii(7.3), [64, 64], dt=1e-3), "particles")


def test_backward_diffusion_is_warned_of():
    assert "backward diffusion" in advice(configure(custom("exp(-2*rho)"), [20]))


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ({"diffusivity": "x - 0.5"}, "negative"),
        ({"diffusivity": "-1"}, "negative"),
        ({"diffusivity": "0.5 - rho"}, "negative"),
        ({"diffusivity": "log(x - 0.5)"}, "undefined"),
        ({"pair_potential": "exp(-20*r)/r"}, "singular"),
        ({"pair_potential": "-log(r) * (r < 0.2)"}, "singular"),
        ({"pair_potential": "exp(-20*r)/(r - 0.12345)"}, "singular"),
        ({"pair_potential": "exp(-r**2)"}, "wider than half the box.*nearest_image"),
        ({"pair_potential": "exp(-(r/1e-4)**2)"}, "does not resolve"),
        ({"diffusivity": "rho_G", "kernel": "r < 0.6"}, "wider than half the box"),
        ({"diffusivity": "rho_G", "kernel": "-(r < 0.1)"}, "cannot be normalised"),
        ({"diffusivity": "rho_G", "kernel": "0"}, "cannot be normalised"),
        ({"external_potential": "1/abs(x - 0.4321)"}, "singular"),
        ({"external_potential": "3*x"}, "not periodic"),
    ],
)
def test_a_bad_formula_is_named_with_its_cause(terms, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        advice(configure(custom(**terms), [64]))
    assert repr(list(terms.values())[-1]) in str(refusal.value)


def test_a_step_in_the_potential_is_refused_only_where_it_would_not_be_felt():
    config = configure(custom(external_potential="x > 0.3"), [20], boundary="reflecting")
    assert advice(config, "dk") == ""
    with pytest.raises(InputError, match=r"jumps at x = 0\.3"):
        advice(config, "particles")


@pytest.mark.parametrize(
    "terms",
    [
        {"external_potential": "-3*exp(-((x-0.5)/0.01)**2)"},
        {"diffusivity": "1 - 0.9*exp(-((x-0.5)/0.01)**2)"},
        {"pair_potential": "1/(1 + (r/0.01)**2)"},
    ],
)
def test_a_feature_between_the_cell_centres_is_warned_of(terms):
    (formula,) = terms.values()
    warning = advice(configure(custom(**terms), [16]), "deterministic")
    assert "does not resolve" in warning
    assert repr(formula) in warning
    assert advice(configure(custom(**terms), [256]), "deterministic") == ""


def test_a_force_too_sharp_for_the_mesh_is_summed_directly_or_warned_of():
    config = configure(model_iv(0.1, alpha=1), [100], N=500)
    assert choose(config.updated({"N": 40}), "particles").method == "direct"
    assert "interactions: direct" in advice(config.updated({"N": 20_000}), "particles")


def test_a_tail_that_cannot_be_transformed_is_refused():
    config = configure(custom(pair_potential="1/(1 + (r/0.1)**4)"), [10_000], length=100)
    with pytest.raises(InputError, match="Cut the tail off"):
        advice(config, "deterministic")


def test_a_long_implicit_step_is_warned_of():
    assert "bias" in advice(configure(custom(), [200], dt=1e-3, scheme="spectral"), "deterministic")


def test_steps_that_the_clock_cannot_count_are_refused():
    with pytest.raises(InputError, match="lost to rounding"):
        advice(configure(custom(), [2000], start=1e8, end=1e8 + 1), "deterministic")
    with pytest.raises(InputError, match=r"would take \de\+\d+ steps"):
        advice(configure({"name": "I"}, [100], length=1e-6), "deterministic")
    assert "would take" in advice(configure({"name": "II"}, [100], length=1e-6), "deterministic")


def test_a_given_step_that_skips_over_a_change_in_time_is_warned_of():
    config = configure(custom("1 + sin(300*t)"), [4], dt=0.005)
    assert "does not follow the terms of t" in advice(config, "deterministic")
    assert not advice(config.updated({"time.dt": 1e-4}), "deterministic")


@pytest.mark.parametrize(
    ("drift", "boundary", "axis"),
    [
        (["y", 0], "periodic", "y"),
        ([0, "x**2"], "periodic", "x"),
        (["x*sin(t)", 1], "periodic", "x"),
        (["y", 0], ["periodic", "reflecting"], None),
        (["sin(2*pi*y)", "cos(2*pi*(x - t))"], "periodic", None),
        (["y*(1 - y)", 1], "periodic", None),
    ],
)
def test_a_drift_that_jumps_at_a_periodic_edge_is_warned_of(drift, boundary, axis):
    for model in custom(drift=drift), custom(species={"A": {}, "B": {"drift": drift}}):
        equation = build_equation(configure(model, [32, 32], boundary=boundary))
        densities = [np.ones((32, 32))] * len(equation.species)
        for uses in None, []:
            found = " ".join(check_terms(equation, densities, 1, pointwise_forces=False, uses=uses))
            assert re.findall(r"jumps at the periodic edge in (\w)", found) == list(axis or "")
            assert ("of B" in found) == (bool(axis) and equation.is_mixture)
