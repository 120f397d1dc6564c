"""What a sweep says of its masses, against the fixed points of the rate equations."""

import re

import numpy as np
import pytest

from dkrun.analysis.transitions import describe_transitions, find_branches
from dkrun.models.building import build_equation
from dkrun.storage.masses import is_in_several_states, measured_equation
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


ALLEE = {"2 A -> 3 A": "1 + s", "3 A -> 2 A": 1, "A -> 0": "s"}


def patch(reactions, values, *branches, **keys):
    start = formula("abs(x - 100) < 10", amounts="as_written")
    model = reacting(reactions, diffusivity=1)
    return swept(model, values, *branches, shape=[200], length=200, initial=start, **keys)


@pytest.mark.parametrize("keys", [{}, {"framework": "dk", "N": 100}])
def test_a_patch_dies_out_only_where_its_front_retreats(tmp_path, keys):
    """The front's speed is √2·(1/2 − s). Spread evenly, the mass would die out at 0.3 and 0.4."""
    _, line = lines_of(patch(ALLEE, [0.2, 0.3, 0.4, 0.9], end=60, **keys), tmp_path)
    assert bracket(line)[0] == (0.4, 0.9)
    assert line.count("extinction") == 1


def gray_scott(values, end):
    reactions = {"U + 2 V -> 3 V": 1, "0 -> U": 0.04, "U -> 0": 0.04, "V -> 0": "0.04 + s"}
    model = reacting(reactions, species={"U": {"diffusivity": 0.16}, "V": {"diffusivity": 0.08}})
    seed = {"U": "1 - 0.5*(abs(x - 50) < 5)", "V": "0.25*(abs(x - 50) < 5)"}
    initial = formula(seed, amounts="as_written")
    return swept(model, values, end=end, shape=[100], length=100, initial=initial)


def test_a_growing_gray_scott_pattern_is_not_extinct(tmp_path):
    line = lines_of(gray_scott([0.05, 0.06, 0.07], 2000), tmp_path)[-1]
    assert bracket(line)[0] == (0.06, 0.07)
    assert "extinction" in line


def test_stripes_that_are_faint_in_the_total_density_are_not_called_uniform(tmp_path):
    with finished(gray_scott([0.05, 0.06], 6000), tmp_path) as result:
        (branch,) = find_branches(result)
    assert [state.phase for state in branch.states] == ["uniform", "undecided"]


def test_slow_growth_beside_fast_growth_is_no_extinction(tmp_path):
    assert lines_of(swept(reacting({"A -> 2 A": "s"}), [0.1, 1], end=15), tmp_path) == []


def test_a_front_that_lags_behind_the_other_branch_is_no_loop(tmp_path):
    assert lines_of(patch(LOGISTIC, [2, 2.2], "up", "down"), tmp_path) == []


def test_a_pulse_that_decays_at_any_rate_has_no_transition(tmp_path):
    assert lines_of(patch({"A -> 0": "s"}, [1e-4, 1]), tmp_path) == []


@pytest.mark.parametrize(("start", "divided"), [("1 + 2*(x < 12)", True), ("3", False)])
def test_a_box_that_a_front_divides_is_in_no_one_state(tmp_path, start, divided):
    initial = formula(start, amounts="as_written")
    config = configure(reacting(SCHLOGL), [40], length=20, framework="dk", initial=initial)
    with finished(config, tmp_path) as result:
        (series,) = result.series
        equation = measured_equation(series, build_equation(series.config))
        assert is_in_several_states(series, equation) == divided


@pytest.mark.parametrize(
    ("reactions", "key", "values"),
    [
        ({"0 -> A": 1, "A -> 0": "s"}, KEY, [1, 300]),
        ({"0 -> A": "1/s", "A -> 0": 1}, KEY, [1, 1e7]),
        ({"0 -> A": "1 + s/(s + 1e-6)", "A -> 0": 1}, KEY, [0, 1]),
        ({"0 -> A": "1 + s**4/(s**4 + 1e-16)", "A -> 0": 1}, KEY, [0, 1]),
        ({"0 -> A": "s/N", "A -> 0": 1}, "N", [1, 300]),
    ],
)
def test_a_smooth_change_close_to_one_point_is_no_jump(tmp_path, reactions, key, values):
    assert lines_of(swept(reacting(reactions), values, key=key), tmp_path) == []


@pytest.mark.parametrize("switch", [1, 1.001, 150])
def test_a_step_is_a_jump_wherever_it_lies(tmp_path, switch):
    model = reacting({"0 -> A": f"1 + (s > {switch})", "A -> 0": 1})
    assert lines_of(swept(model, [1, 300]), tmp_path)[-1].endswith("a jump")


def test_a_threshold_follows_the_N_in_a_formula(tmp_path):
    """Kuramoto's model turns unstable at N·s = 2."""
    model = custom(parameters={"s": 1}, pair_potential="-N*s*(1 + cos(2*pi*r))*(r < 0.5)")
    sweep = {"parameters": {KEY: [0.0003, 0.003], "N": [1000, 4000]}}
    config = configure(model, [16], framework="deterministic", sweep=sweep)
    found = [float(line.split()[-1]) for line in lines_of(config, tmp_path)[1:]]
    assert found == pytest.approx([2 / 1000, 2 / 4000], rel=1e-3)


@pytest.mark.parametrize("branches", [("up", "down"), ("fresh", "down")])
def test_two_phases_of_one_limit_cycle_are_no_loop(tmp_path, branches):
    reactions = {"P -> 2 P": 1, "2 P -> P": "1/s", "P -> Z": "2*rho_Z/(1 + rho_P)", "Z -> 0": 1}
    model = reacting(reactions, species=["P", "Z"])
    start = formula({"P": 1, "Z": 0.3}, amounts="as_written")
    config = swept(model, [8, 12], *branches, shape=[2], length=10, end=100, initial=start)
    assert lines_of(config, tmp_path) == []


def test_a_trace_that_grows_between_absorbing_walls_is_neither_extinct_nor_a_loop(tmp_path):
    """The longest wave grows for s > 1."""
    model = reacting({"A -> 2 A": "s", "2 A -> A": 1}, diffusivity=1)
    keys = {"shape": [12], "length": np.pi, "boundary": "absorbing", "end": 40}
    _, *lines = lines_of(swept(model, [0.6, 0.8, 1.2, 1.4], "up", "down", **keys), tmp_path)
    assert len(lines) == 2
    assert all(low < 1 < high for (low, high), _ in map(bracket, lines))


def test_a_branch_that_has_lost_its_infection_shows_no_hysteresis(tmp_path):
    model = reacting({"S + I -> 2 I": "s", "I -> S": 1}, species=["S", "I"])
    start = formula({"S": 0.9, "I": 0.1}, amounts="as_written")
    config = swept(model, [0.3, 2], "up", "down", shape=[2], framework="dk", N=500, initial=start)
    line = lines_of(config, tmp_path)[-1]
    assert line.startswith("  dk, up against down: the branches differ at 2 (mass of I 0 against")
    assert "none left to grow from" in line
