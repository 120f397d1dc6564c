"""Which runs get a front speed, and on which side."""

import numpy as np
import pytest

from dkrun.cli.summary import closing_summary
from dkrun.models.building import build_equation
from dkrun.theory.autocatalysis import Conditions, multiplying_species
from tests.runner.helpers import differences, run, stop_early
from tests.systems import configure, custom, finished, formula, within_error

FISHER = {"A -> 2 A": 1, "2 A -> A": 1}
#: Bramson's speed 2 − 3/2t, in the middle of the window from t = 10 to 20.
FISHER_SPEED = 1.9


def line(reactions, density, *, terms=None, **keys):
    names = {"species": list(density)} if isinstance(density, dict) else {}
    defaults = {"end": 20, "boundary": "reflecting", "framework": "deterministic"}
    return configure(
        custom(reactions=reactions, **names, **(terms or {})),
        [200],
        length=100,
        initial=formula(density, amounts="as_written"),
        output={"samples": 41},
        **(defaults | keys),
    )


def summed_up(config, folder):
    """The attributes of a run's only series, and its closing summary."""
    with finished(config, folder) as result:
        return dict(result.series[0].attrs), closing_summary(result)


@pytest.mark.parametrize("framework", ["particles", "dk", "deterministic"])
def test_a_pulse_that_decays_has_a_mass_and_no_front_speed(tmp_path, framework):
    config = configure(
        custom(0.01, reactions={"A -> 0": 0.5}),
        [200],
        length=4,
        end=2,
        N=20_000,
        seed=2,
        framework=framework,
        initial={"kind": "gaussian", "width": 0.05},
    )
    found, text = summed_up(config, tmp_path)
    assert "front_speed" not in found
    assert "final mass" in text
    left = np.exp(-1)
    assert within_error(found["final_mass"], left, np.sqrt(left * (1 - left) / 20_000))


PULSE = "abs(x - 50) < 2"


@pytest.mark.parametrize(
    ("reactions", "density", "keys"),
    [
        ({"A -> 2 A": 1, "A -> 0": 1}, PULSE, {"framework": "dk", "N": 300}),
        ({"A -> 2 A": "0.02*rho", "A -> 0": 0.03}, PULSE, {}),
        ({"A -> 2 A": "0.02*rho", "A -> 0": 0.02}, PULSE, {"terms": {"external_potential": "-x"}}),
        ({"2 A -> 3 A": 0.1, "A -> 0": 0.3}, "abs(x - 50) < 20", {"end": 14}),
        ({"2 A -> B": 5, "B -> 2 A": 1}, {"A": PULSE, "B": "0"}, {}),
        ({"S + I -> 2 I": 0.45, "I -> R": 0.5}, {"S": "1", "I": PULSE, "R": "0"}, {}),
        ({"A -> 2 A": 1, "A -> 0": 1.02}, "0", {"boundary": [["reflecting", {"reservoir": 1}]]}),
    ],
)
def test_spreading_or_fading_is_no_invasion(tmp_path, reactions, density, keys):
    with finished(line(reactions, density, **keys), tmp_path) as result:
        (series,) = result.series
        fronts = series["invasion_front_left"].reshape(41, -1)
        assert np.nanmax(abs(fronts[-1] - fronts[20])) > 1.5
        assert "front_speed" not in series.attrs
        assert "front speed" not in series.attrs["warnings"]


@pytest.mark.parametrize(
    ("species", "reactions", "expected"),
    [
        ("A", FISHER, "A"),
        ("A", {"A -> 2 A": 0.3, "A -> 3 A": 0.2, "A -> 0": 0.7}, ""),
        ("A", {"2 A -> 3 A": 1, "A -> 0": 9}, "A"),
        ("A", {"0 -> A": "rho**2", "A -> 0": 1}, "A"),
        ("A", {"0 -> A": "x < 0.1", "A -> 0": 1}, ""),
        ("AB", {"A -> A + B": 1}, ""),
        ("AB", {"A -> B": 1, "B -> 2 A": 1}, "AB"),
        ("AB", {"A -> 2 A": 1, "A + B -> 2 B": 1, "B -> 0": 1}, "AB"),
        ("SEIR", {"S + I -> E + I": 1, "E -> I": 1, "I -> R": 1, "R -> S": 1}, "EI"),
        ("ESCP", {"E + S -> C": 1, "C -> E + S": 1, "C -> E + P": 1}, ""),
    ],
)
def test_which_species_can_multiply(species, reactions, expected):
    equation = build_equation(configure(custom(species=list(species), reactions=reactions), [8]))
    found = multiplying_species(equation, Conditions(0.05, np.array([50, 100]), 100, 1.0))
    assert "".join(species[s] for s in sorted(found)) == expected


@pytest.mark.parametrize(
    ("reactions", "density", "keys"),
    [
        (dict.fromkeys(FISHER, "x < 5"), "x < 5", {}),
        (dict.fromkeys(FISHER, "x > 95"), "x > 95", {"framework": "dk", "N": 300}),
        (dict.fromkeys(FISHER, "x < -45"), "x < -45", {"origin": [-50]}),
        (dict.fromkeys(FISHER, "exp(-(x/5)**2)"), "x < 5", {}),
        ({"A -> 2 A": "(x < 5)*max(1 - rho, 0)"}, "x < 5", {}),
        ({"A -> 2 A": 1, "A -> 0": "x > 5", "2 A -> A": "x < 5"}, "x < 5", {}),
        ({"A -> 2 A": 1e-4}, "0", {"boundary": [["reflecting", {"reservoir": 1}]]}),
    ],
)
def test_diffusion_out_of_a_breeding_ground_has_no_speed(tmp_path, reactions, density, keys):
    found, _ = summed_up(line(reactions, density, end=100, **keys), tmp_path)
    assert found["mass_drift"] > 0
    assert "front speed" not in found["warnings"]
    assert "front_speed" not in found


@pytest.mark.parametrize(
    ("rate", "start", "keys"),
    [
        ("x < 70", "x < 10", {}),
        ("x > -20", "x > 40", {"origin": [-50]}),
        ("1 + cos(9*x)", "x < 10", {}),
    ],
)
def test_a_front_within_its_habitat_has_a_speed(tmp_path, rate, start, keys):
    found, _ = summed_up(line(FISHER | {"A -> 2 A": rate}, start, **keys), tmp_path)
    assert found["front_speed"] == pytest.approx(FISHER_SPEED, abs=0.06)


def test_a_mirrored_front_has_the_same_speed(tmp_path):
    right, _ = summed_up(line(FISHER, "x < 10"), tmp_path)
    left, text = summed_up(line(FISHER, "x > 90"), tmp_path)
    assert right["front_speed"] == pytest.approx(FISHER_SPEED, abs=0.04)
    assert left["front_speed"] == left["front_speed_left"] == pytest.approx(right["front_speed"])
    assert (right["front_side"], left["front_side"]) == ("right", "left")
    assert "front_speed_left" not in right
    assert text.count("speed") == text.count("left front's speed") == 1


def test_a_mirrored_noisy_front_is_as_fast(tmp_path):
    right, left = (
        summed_up(line(FISHER, start, framework="dk", N=100, realizations=16), tmp_path)[0]
        for start in ("x < 10", "x > 90")
    )
    error = np.hypot(right["front_speed_error"], left["front_speed_error"])
    assert within_error(left["front_speed"], right["front_speed"], error)
    assert error < 0.08


def test_a_drift_adds_to_one_front_and_takes_from_the_other(tmp_path):
    config = line(FISHER, "abs(x - 60) < 2", terms={"external_potential": "0.5*x"})
    with finished(config, tmp_path, grid__shape=[800]) as result:
        (row,), (series,) = result.summary(), result.series
        assert series["invasion_front_left"][-1] < -30 < 30 < series["invasion_front"][-1]
    assert row["front_speed"] == pytest.approx(FISHER_SPEED - 0.5, abs=0.05)
    assert row["front_speed_left"] == pytest.approx(FISHER_SPEED + 0.5, abs=0.05)


def test_a_reservoir_sends_a_front_into_an_empty_box(tmp_path):
    found, _ = summed_up(line(FISHER, "0", boundary=[["reflecting", {"reservoir": 1}]]), tmp_path)
    assert found["front_speed_left"] == pytest.approx(FISHER_SPEED, abs=0.05)


@pytest.mark.parametrize("start", ["x < 50", "x > 50"])
@pytest.mark.parametrize("a", [0.25, 0.75])
def test_a_bistable_front_advances_or_retreats_at_its_exact_speed(tmp_path, a, start):
    """For the growth ρ(1 − ρ)(ρ − a), the speed is √2·(1/2 − a)."""
    reactions = {"2 A -> 3 A": 1 + a, "3 A -> 2 A": 1, "A -> 0": a}
    found, text = summed_up(line(reactions, start, end=60), tmp_path)
    assert found["front_speed"] == pytest.approx(np.sqrt(2) * (0.5 - a), rel=0.02)
    assert ("retreats" in text) == (a > 0.5)


@pytest.mark.parametrize("keys", [{}, {"framework": "dk", "N": 100, "realizations": 4}])
def test_an_epidemic_travels_as_a_pulse(tmp_path, keys):
    """Without noise its speed tends to 2·√(D·(1 − 1/2)) from below, and noise slows it."""
    start = {"S": "1", "I": "0.1*(x > 95)", "R": "0"}
    found, _ = summed_up(line({"S + I -> 2 I": 1, "I -> R": 0.5}, start, end=50, **keys), tmp_path)
    assert (0.8 if keys else 1.35) < found["front_speed"] < np.sqrt(2)
    assert found["invader"] in ("I", "R")


def test_both_fronts_have_the_same_bits_after_restarts(tmp_path):
    config = line(FISHER, PULSE, end=6, framework="dk", N=20, realizations=2)
    config = config.updated({"output.average_from": 0})
    expected = run(config, tmp_path / "whole.h5")
    assert any(name.endswith("@front_speed_left") for name in expected)
    stop_early(config, tmp_path / "parts.h5", times=12)
    assert differences(run(config, tmp_path / "parts.h5", resume=True), expected) == []


SIR = {"S + I -> 2 I": 2, "I -> R": 1}
RESERVOIR = {"boundary": [[{"reservoir": 1}, "absorbing"]], "end": 60}
FLIGHTS = {"boundary": "periodic", "terms": {"levy": {"index": 1.5, "coefficient": 0.1}}}
FEW = {"framework": "dk", "N": 50, "realizations": 8, "end": 12}


@pytest.mark.parametrize(
    ("reactions", "density", "keys", "reason"),
    [
        (FISHER, "0", RESERVOIR, "edge of the box"),
        (FISHER, PULSE, FLIGHTS, "edge of the box"),
        (SIR, {"S": "1", "I": "0.1*(x > 98)", "R": "0"}, {"boundary": "periodic"}, "I is at"),
        (FISHER | {"A -> 2 A": 2, "A -> 0": 1}, "0.02*(abs(x - 50) < 0.5)", FEW, "died out"),
        (FISHER, "abs(x - 50) > 48", {"boundary": "periodic"}, "edge of the box"),
        (FISHER, "x < 10", {"end": 60}, "reached the wall"),
    ],
)
def test_one_warning_says_why_there_is_no_speed(tmp_path, reactions, density, keys, reason):
    found, _ = summed_up(line(reactions, density, **keys), tmp_path)
    assert "front_speed" not in found
    (warning,) = (each for each in found["warnings"].splitlines() if "front" in each)
    assert reason in warning


@pytest.mark.parametrize("infected", ["0.001", "0.005*(1 + 0.5*cos(x))"])
@pytest.mark.parametrize("keys", [{}, {"framework": "dk", "N": 100}])
def test_an_outbreak_everywhere_at_once_has_no_front_to_warn_of(tmp_path, infected, keys):
    found, _ = summed_up(line(SIR, {"S": "1", "I": infected, "R": "0"}, **keys), tmp_path)
    assert "front" not in found["warnings"]


@pytest.mark.parametrize(("cells", "coarse"), [(40, True), (100, True), (200, False)])
def test_a_speed_that_the_grid_has_raised_gets_a_warning(tmp_path, cells, coarse):
    found, fine = (
        summed_up(line(FISHER, "x < 10", end=30).updated({"grid.shape": [each]}), tmp_path)[0]
        for each in (cells, 400)
    )
    assert (found["front_speed"] > 1.015 * fine["front_speed"]) == coarse
    assert ("too coarse for the front speed" in found["warnings"]) == coarse
