"""A run is told that its grid is too coarse where that matters to it, and only there."""

import re

import numpy as np
import pytest
from scipy.linalg import eigh_tridiagonal

from dkrun.checks.particle_grid import grid_uses
from dkrun.checks.rates import check_rates
from dkrun.models.building import build_equation
from dkrun.observables.observed import Observed
from dkrun.observables.registry import observables_for
from tests.checks.test_review import advice
from tests.systems import configure, custom, formula

WELL = {"external_potential": "-3*exp(-((x - 0.5)/0.01)**2)"}
NARROW = {"kernel": "r <= 0.002"}
RESERVOIR = {"boundary": [[{"reservoir": 1}, "absorbing"]]}


def test_a_smooth_trap_with_compact_support_is_no_jump():
    model = custom(external_potential="-max(0, 1 - ((x-0.5)**2 + (y-0.5)**2)/0.2**2)**2")
    assert advice(configure(model, [64, 64], boundary="reflecting", end=1e-3), "particles") == ""


@pytest.mark.parametrize(
    ("terms", "keys", "warned"),
    [
        (WELL, {}, False),
        (WELL, {"initial": formula("1 + x")}, False),
        (WELL, {"initial": {"kind": "steady"}}, True),
        (WELL | {"reactions": {"2 A -> 0": 1}}, {}, True),
        (WELL | {"diffusivity": "1 + rho"}, {}, True),
        (WELL, RESERVOIR, False),
        ({"external_potential": "-3*exp(-x/0.01)"}, RESERVOIR, True),
        (NARROW | {"reactions": {"A -> 0": "rho_G"}}, {}, False),
        (NARROW | {"reactions": {"0 -> A": "exp(-rho_G)"}}, {}, True),
        ({"pair_potential": "exp(-(r/0.01)**2)"}, {}, False),
        ({"pair_potential": "exp(-(r/0.01)**2)"}, RESERVOIR, True),
        ({"pair_transform": "0.01*exp(-(0.01*k)**2)"}, {}, True),
        ({"reactions": {"A -> 0": "1e4*(x < 0.01)"}}, {}, False),
    ],
)
def test_particles_are_warned_only_of_what_they_feel_through_the_grid(terms, keys, warned):
    config = configure(custom(**terms), [16], end=1e-3, **({"boundary": "reflecting"} | keys))
    warnings = advice(config, "particles")
    assert ("does not resolve" in warnings) == ("grid.shape" in warnings) == warned


def test_particles_are_told_only_of_a_jump_in_d_that_their_cells_would_show():
    assert not advice(configure(custom("1 - 0.9*exp(-((x-0.5)/0.01)**2)"), [16]), "particles")
    assert not advice(configure(custom("1 + x"), [64]), "particles")
    warning = advice(configure(custom("1 + x"), [65]), "particles")
    assert "jumps at the periodic edge" in warning
    assert "does not resolve" not in warning


@pytest.mark.parametrize(
    ("terms", "keys", "feels"),
    [
        (WELL, {}, False),
        ({}, RESERVOIR, False),
        ({"diffusivity": "1 + x"}, RESERVOIR, True),
        ({"reactions": {"0 -> A": "x"}}, {}, False),
        (NARROW | {"reactions": {"0 -> A": "rho_G"}}, {}, True),
        ({}, {"initial": formula("1")}, False),
        ({}, {"initial": {"kind": "gaussian"}}, True),
    ],
)
def test_what_makes_particles_feel_the_grid(terms, keys, feels):
    config = configure(custom(**terms), [16], **keys)
    assert bool(list(grid_uses(config, build_equation(config)))) == feels


@pytest.mark.parametrize(
    ("terms", "warned"),
    [
        ({"pair_potential": "exp(-(r/0.01)**3)"}, True),
        (NARROW | {"diffusivity": "exp(-rho_G)"}, True),
        (NARROW | {"diffusivity": 1e-9, "reactions": {"A -> 2 A": 1, "A -> 0": "rho_G"}}, True),
        (
            {"kernel": "exp(-(r/0.002)**2)", "reactions": {"A -> 2 A": 1, "A -> 0": "rho_G"}},
            False,
        ),
    ],
)
def test_particles_are_told_where_their_outputs_cannot_show_a_pattern(terms, warned):
    config = configure(custom(**terms), [16], end=1e-4)
    warning = advice(config, "particles")
    assert ("pattern power are measured" in warning) == warned
    if warned:
        assert "grid.shape" not in advice(config.updated(named_shape(warning)), "particles")


def named_shape(warning):
    return {"grid.shape": [int(re.search(r"grid\.shape to \[(\d+)\]", warning)[1])]}


def rate_warning(reactions, cells=64, diffusivity="1", **terms):
    model = custom(diffusivity, reactions=reactions, **terms)
    equation = build_equation(configure(model, [cells], boundary="reflecting"))
    return " ".join(check_rates(equation, [0.0, 0.6]))


def decay_error(rate, cells):
    """The relative error of finite volumes with cell-mean rates in the slowest decay rate."""
    term = build_equation(configure(custom(reactions={"A -> 0": rate}), [2])).reactions[0].rate
    fine, found = term(x=(np.arange(2**14) + 0.5) / 2**14), []
    for n in cells, fine.size:
        diagonal = n**2 * np.r_[1, np.full(n - 2, 2), 1] + fine.reshape(n, -1).mean(axis=1)
        lowest = {"select": "i", "select_range": (0, 0), "eigvals_only": True}
        found += [*eigh_tridiagonal(diagonal, np.full(n - 1, -1.0 * n**2), **lowest)]
    return abs(found[0] / found[1] - 1)


@pytest.mark.parametrize("strength", [50, 400, 4000, 1e5])
@pytest.mark.parametrize(
    "where",
    ["x < 0.01", "0.5 < x < 33/64", "abs(x - 0.5) < 0.002", "abs(x - 0.5) > 0.04", "x < 0.9"],
)
def test_a_sink_is_right_to_two_per_cent_on_its_grid_or_on_the_named_one(where, strength):
    rate = f"{strength}*({where})"
    warning = rate_warning({"A -> 0": rate})
    (cells,) = named_shape(warning)["grid.shape"] if warning else (64,)
    assert decay_error(rate, min(cells, 2**12)) < 0.02
    assert not (warning and strength == 50)


@pytest.mark.parametrize("diffusivity", ["1", "1e-3", "0"])
@pytest.mark.parametrize("rate", ["1 + cos(2*pi*x)", "10*x", "5*exp(-(x - 0.5)**2/0.02)"])
def test_a_smooth_rate_is_not_warned_of(rate, diffusivity):
    assert rate_warning({"A -> 0": rate}, 32, diffusivity) == ""


def test_only_reactants_that_can_be_depleted_are_warned_of():
    narrow = "1e4*(x < 0.01)"
    assert rate_warning({"0 -> A": narrow}) == ""
    assert rate_warning({"A -> A + B": narrow}, species=["A", "B"]) == ""
    assert rate_warning({"A -> 0": f"{narrow}*(t > 0.5)"})
    assert rate_warning({"A -> 0": "1e-3*(x < 0.01)"}, diffusivity="0")
    assert rate_warning({"A -> 0": "x < 0.25"}, diffusivity="0") == ""
    config = configure(custom(reactions={"A -> 0": narrow}), [64], end=1e-3)
    assert "cannot keep the reactants mixed" in advice(config, "deterministic")


def edge_warning(observable, samples, framework="dk"):
    output = {"samples": samples, "observe": {"a": observable}}
    config = configure(custom(), [32, 32], length=32, end=200, N=20480, output=output)
    (observed,) = [o for o in observables_for(config, framework) if isinstance(o, Observed)]
    return " ".join(observed.check())


def test_a_noisy_field_is_told_what_it_misses_at_an_observables_edge():
    # Exactly, the mean square change of the count is 109 for particles and 57 on this grid.
    assert "about 48% too small" in edge_warning("x < 4 and y < 4", 2001)
    assert edge_warning("x < 4 and y < 4", 101) == ""
    assert "sharp edge" in edge_warning("x < 4.5 and y < 4.5", 101)
    assert "sharp edge" in edge_warning("x", 2001)  # It jumps at the periodic edge.
    for smooth in "cos(2*pi*x/32)", "1", "rho":
        assert edge_warning(smooth, 2001) == ""
    for framework in "particles", "deterministic":
        assert edge_warning("x < 4 and y < 4", 2001, framework) == ""


@pytest.mark.parametrize(
    ("D", "terms", "boundary", "place"),
    [
        ("x*(1 - x)", {}, "reflecting", "x = 0"),
        ("x*(1 - x)", {"drift": ["-2*x"]}, "reflecting", "x = 0"),
        ("x*(1 - x)", {"drift": ["2*(1 - x)"]}, "reflecting", "x = 1"),
        ("x*(1 - x)", {}, [["reflecting", "absorbing"]], "x = 0"),
        ("x*(1 - x)", {}, [["absorbing", "reflecting"]], "x = 1"),
        ("x*t", {}, "reflecting", "x = 0"),
        ("abs(x - y)", {}, "reflecting", "x = 0.5, y = 0.5"),
        ("sqrt((x - 0.5)**2 + (y - 0.5)**2)", {}, "reflecting", None),
        ("sqrt((x - 0.5)**2 + (2*y - 1)**2)", {}, "reflecting", None),
        ("max(x - 0.5, 0)", {}, "reflecting", None),
        ("x*(1 + rho_G)", {"kernel": "r < 0.3"}, "reflecting", "x = 0"),
        ("sqrt(x)", {}, "reflecting", "x = 0"),
        ("abs(x - 0.3)", {}, "absorbing", "x = 0.3"),
        ("abs(cos(pi*x))", {}, "periodic", "x = 0.5"),
        ("x", {"drift": [0.2]}, "reflecting", "x = 0"),
        ("x", {"drift": [1]}, "reflecting", None),
        ("x", {"external_potential": "-x"}, "reflecting", None),
        ("x", {"convention": "fick"}, "reflecting", None),
        ("x", {}, "absorbing", None),
        ("x**2", {}, "reflecting", None),
        ("0.01 + x", {}, "reflecting", None),
        ("x > 0.5", {}, "reflecting", None),
    ],
)
def test_particles_are_warned_of_a_zero_of_d_at_which_they_pile_up(D, terms, boundary, place):
    """Under D = x·(1 − x), their ⟨D⟩ at t = 0.5 is a fifth too high even after 10⁵ steps."""
    said = advice(
        configure(custom(D, **terms), [32] * (1 + ("y" in D)), boundary=boundary), "particles"
    )
    assert set(re.findall(r"falls to about 0 at (.*?)\. ", said)) == {place} - {None}
