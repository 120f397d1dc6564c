"""What a sweep says of its masses, against the fixed points of the rate equations."""

import re

import numpy as np
import pytest

from dkrun.analysis.transitions import describe_transitions, find_branches
from tests.systems import configure, custom, finished, formula

KEY = "model.parameters.s"
#: dρ/dt = s − 11ρ + 6ρ² − ρ³ has the stable states 1 and 3 at s = 6, and folds at 5.615 and 6.385.
SCHLOGL = {"0 -> A": "s", "A -> 0": 11, "2 A -> 3 A": 6, "3 A -> 2 A": 1}
LOGISTIC = {"A -> 2 A": "s", "A -> 0": 1, "2 A -> A": 1}


def reacting(reactions, **terms):
    return custom(terms.pop("diffusivity", 0.05), parameters={"s": 6}, reactions=reactions, **terms)


def swept(model, values, *branches, shape=(8,), key=KEY, **keys):
    sweep = {"parameters": {key: values}, "branches": branches or ["fresh"]}
    return configure(model, shape, **{"end": 20, "framework": "deterministic"} | keys, sweep=sweep)


def lines_of(config, folder):
    with finished(config, folder) as result:
        return describe_transitions(result)


def bracket(line):
    """The two values of the key, and the masses there."""
    found = re.search(r"between (\S+) \(mass[^\d]*([^,)]+).* and (\S+) \(mass[^\d]*([^,)]+)", line)
    low, low_mass, high, high_mass = map(float, found.groups())
    return (low, high), (low_mass, high_mass)


def schlogl_states(s):
    roots = np.roots([-1, 6, -11, s])
    return np.sort(roots[np.abs(roots.imag) < 1e-9].real)


def test_each_branch_jumps_at_its_fold(tmp_path):
    config = swept(reacting(SCHLOGL), [5, 5.4, 5.8, 6, 6.2, 6.6, 7], "up", "down")
    heading, up, down, loop = lines_of(config, tmp_path)
    assert heading == f"Transitions in {KEY}, by mass:"
    for line, (low, high) in (up, (6.2, 6.6)), (down, (5.4, 5.8)):
        expected = schlogl_states(low)[0], schlogl_states(high)[-1]
        assert bracket(line) == ((low, high), pytest.approx(expected, rel=1e-3))
        assert line.endswith("a jump")
    assert loop.endswith("the branches differ from 5.8 to 6.2, as at 6 (mass 1 against mass 3)")


def test_a_noisy_uniform_loop_is_not_called_patterned(tmp_path):
    config = swept(reacting(SCHLOGL), [5, 6, 7], "up", "down", framework="dk", seed=2)
    with finished(config, tmp_path) as result:
        _, up, down, loop = lines = describe_transitions(result)
        phases = {state.phase for branch in find_branches(result) for state in branch.states}
    assert phases == {"uniform"}
    assert (bracket(up)[0], bracket(down)[0]) == ((6, 7), (5, 6))
    assert "the branches differ at 6 " in loop
    assert not re.search("pattern|none in range", "\n".join(lines))


def test_a_model_that_can_pattern_is_judged_in_the_state_that_it_is_in(tmp_path):
    """The upper state's power, 2·(16.6 − 3)/N, is far above what the lower state's noise gives."""
    model = reacting(SCHLOGL, pair_potential="0.001*exp(-(r/0.1)**2)")
    config = swept(model, [5, 6, 7], "down", framework="dk", seed=2, shape=[16])
    text = "\n".join(lines_of(config, tmp_path))
    assert "none in range, uniform from 5 to 7" in text
    assert bracket(text)[0] == (5, 6)


@pytest.mark.parametrize(
    ("reactions", "values", "keys"),
    [
        ({"0 -> A": "s", "A -> 0": 1}, [1e-6, 1e-3, 1, 1e3], {"end": 60}),
        ({"0 -> A": "1 + 4*s**60/(1 + s**60)", "A -> 0": 1}, [0.5, 0.9, 1.1, 1.5], {}),
        ({"0 -> A": "s", "A -> 0": 1}, [1, 2, 4, 8], {"end": 0.5}),
        ({"0 -> A": "s", "A -> 0": 1}, [1, 1.1, 1.2, 4], {"framework": "dk", "N": 20}),
        ({"A -> 0": "s"}, [1e-4, 0.01, 1], {}),
    ],
    ids=["many decades", "a steep switch", "branches that lag", "few particles", "slow decay"],
)
def test_a_smooth_change_raises_no_alarm(tmp_path, reactions, values, keys):
    assert lines_of(swept(reacting(reactions), values, "up", "down", **keys), tmp_path) == []


@pytest.mark.parametrize("framework", ["deterministic", "dk"])
def test_a_logistic_population_dies_out_where_births_fall_below_deaths(tmp_path, framework):
    config = swept(reacting(LOGISTIC), [0.4, 0.8, 1.5, 2, 3], framework=framework)
    _, line = lines_of(config, tmp_path)
    assert bracket(line)[0] == (0.8, 1.5)
    assert "), extinction" in line


def test_an_allee_effect_ends_in_a_jump_to_extinction(tmp_path):
    """dρ/dt = −sρ + 2ρ² − ρ³ has the stable state 1 + √(1 − s) up to s = 1."""
    model = reacting({"A -> 0": "s", "2 A -> 3 A": 2, "3 A -> 2 A": 1})
    _, line = lines_of(swept(model, [0.5, 0.75, 1.25, 1.5], "up"), tmp_path)
    assert bracket(line) == ((0.75, 1.25), pytest.approx((1.5, 0), abs=1e-3))
    assert line.endswith("a jump to extinction")


def test_a_patch_between_absorbing_walls_dies_out_below_its_critical_growth(tmp_path):
    """The longest wave grows for s − 1 > π²·D = 0.49. There are no rate equations."""
    config = swept(reacting(LOGISTIC), [0.5, 1.1, 2, 3], shape=[16], boundary="absorbing", end=40)
    _, line = lines_of(config, tmp_path)
    assert bracket(line)[0] == (1.1, 2)
    assert "extinction" in line


def test_a_jump_in_composition_is_found_at_a_fixed_total(tmp_path):
    """With B = 1 − A, dA/dt = A·B·(A − s): whichever is ahead of its threshold takes all."""
    reactions = {"2 A + B -> 3 A": 5, "A + B -> 2 B": "5*s"}
    model = reacting(reactions, species={"A": {"share": 0.5}, "B": {"share": 0.5}})
    _, line = lines_of(swept(model, [0.2, 0.4, 0.65, 0.8]), tmp_path)
    assert bracket(line)[0] == (0.4, 0.65)
    assert "mass of " in line
    assert "a jump" in line


def test_reactions_that_only_damp_waves_get_no_pattern_lines(tmp_path):
    species = {"A": {"diffusivity": 0.05}, "B": {"diffusivity": 0.5}}
    model = reacting({"A -> B": "s", "B -> A": 1}, species=species)
    assert lines_of(swept(model, [1, 2, 3], end=10), tmp_path) == []


def test_a_threshold_is_that_of_the_state_that_a_branch_is_in(tmp_path):
    """For W = −s·cos(2πr), the longest wave grows at k²·(s·ρ/2 − D) − 2 in both stable states."""
    model = reacting(SCHLOGL | {"0 -> A": 6}, pair_potential="-s*(1 + cos(2*pi*r))*(r < 0.5)")
    for mass in 1, 3:
        start = formula(mass, amounts="as_written")
        config = swept(model, [0.01, 0.02], shape=[16], end=3, initial=start)
        _, line = lines_of(config, tmp_path)
        expected = 2 * (0.05 + 2 / (2 * np.pi) ** 2) / mass
        assert float(line.split()[-1]) == pytest.approx(expected, rel=1e-3)
    # This branch is carried to the upper state, although its config starts in the lower one.
    model["reactions"]["0 -> A"] = "6 + 2*(s < 0.015)"
    _, line, *_ = lines_of(swept(model, [0.01, 0.02], "up", shape=[16], end=10), tmp_path)
    assert float(line.split()[-1]) == pytest.approx(expected, rel=1e-3)
