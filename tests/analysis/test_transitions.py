"""What a sweep says of its transitions."""

import re

import pytest

from dkrun import open_result
from dkrun.analysis import transitions
from dkrun.analysis.transitions import Branch, State, describe_transitions, find_branches
from tests.storage.test_reading import FIXTURES
from tests.systems import configure, custom, finished, kuramoto, model_iv

FIELDS = ["dk", "deterministic"]


def sweep_of(key, values, *branches):
    return {"parameters": {key: values}, "branches": branches or ["fresh"]}


def brackets(text):
    return [
        tuple(map(float, pair)) for pair in re.findall(r"between (\S+) \(\w+\) and (\S+) ", text)
    ]


@pytest.mark.parametrize("N", [300, 30_000])
def test_a_continuous_transition_is_bracketed_and_called_so(tmp_path, N):
    sweep = sweep_of("model.parameters.K", {"from": 1.55, "to": 2.65, "step": 0.1}, "down")
    config = configure(kuramoto(2), [16], end=3, N=N, framework=FIELDS, sweep=sweep)
    with finished(config, tmp_path) as result:
        _, *lines = describe_transitions(result)
    assert len(lines) == 2
    for line in lines:
        ((low, high),) = brackets(line)
        assert 1.9 < low < 2 < high < 2.2
        assert "a continuous rise" in line
        assert line.endswith("linear threshold 2")


def test_a_crystal_forms_and_melts_by_jumps(tmp_path):
    sweep = sweep_of("model.D_tilde", [0.066, 0.072, 0.09, 0.104], "fresh", "up")
    config = configure(model_iv(0.07), [48, 42], length=[0.583, 0.505], end=120, N=60_000)
    # With this seed the noisy crystal forms without a defect, which would let it melt earlier.
    with finished(config, tmp_path, framework=FIELDS, sweep=sweep, seed=2) as result:
        text = "\n".join(describe_transitions(result))
    assert brackets(text) == [(0.072, 0.09), (0.09, 0.104)] * 2
    assert text.count("a jump") == 4
    assert "continuous" not in text


def test_a_long_box_has_the_same_transition(tmp_path):
    sweep = sweep_of("model.D_tilde", [0.08, 0.095, 0.11, 0.2])
    config = configure(model_iv(0.07), [1024], length=16, end=100, N=40_000, framework=FIELDS)
    config = config.updated({"initial.perturbation": 0.1})
    with finished(config, tmp_path, sweep=sweep) as result:
        _, *lines = describe_transitions(result)
    assert [brackets(line) for line in lines] == [[(0.095, 0.11)]] * 2


@pytest.mark.parametrize(
    ("model", "key"),
    [
        (custom(external_potential="a*cos(2*pi*x)", parameters={"a": 1}), "model.parameters.a"),
        (custom("a + 1", parameters={"a": 1}), "model.parameters.a"),
        (kuramoto(4), "seed"),
    ],
)
def test_none_is_sought_where_there_can_be_none(tmp_path, model, key):
    config = configure(model, [16], end=0.3, framework=FIELDS, sweep=sweep_of(key, [0, 1, 2]))
    with finished(config, tmp_path) as result:
        assert describe_transitions(result) == []


def test_a_file_without_pattern_power_is_judged_by_its_shells():
    with open_result(FIXTURES / "sweep.h5") as result:
        (branch,) = find_branches(result)
        series = result.series[0]
        ring = slice(3, 6)  # Modes 4 to 6 lie around the least stable one, 5.
        expected = 2 * (series["structure_function"][ring] - 1 / 200).sum()
    assert branch.states[0].power == pytest.approx(expected)


def branch(codes):
    """Patterned, uniform, uniform but drifting, undecided and failed, at 1, 2, …"""
    phases = {"P": "patterned", "u": "uniform", "d": "uniform", "?": "undecided"}
    points = list(enumerate(codes, 1))
    states = [State(v, phases[c], 3 * (c == "P"), 0.1, c == "d") for v, c in points if c != "x"]
    return Branch("dk", "up", (), None, states, [v for v, c in points if c == "x"])


@pytest.mark.parametrize(
    ("codes", "text"),
    [
        ("PPPPu", "between 4 (patterned) and 5 (uniform), a jump"),
        ("PPPPP", "none in range, patterned from 1 to 5"),
        ("Pxxdu", "and 4 (uniform), a jump, with 2 failed or unfinished"),
        ("Pxxdu", "still drifting at 4"),
        ("PP?uu", "between 2 (patterned) and 4 (uniform), a jump, undecided at 3"),
        ("PuPuu", "3 crossings"),
        ("xxxxx", "no finished points"),
    ],
)
def test_descriptions(codes, text):
    assert text in transitions._describe(branch(codes))


@pytest.mark.parametrize(
    ("up", "down", "text"),
    [
        ("PPPPu", "Puuuu", "width between 2 and 4"),
        ("PPuuu", "PPuuu", "width between 0 and 1 (no hysteresis resolved)"),
        ("PPPPu", "PuPuu", "width between 0 and 4"),
        ("PPPuu", "PPuuu", "0 and 2; the branches differ at 3 (power 3 against 0)"),
        ("PPPPP", "Puuuu", "width unknown"),
    ],
)
def test_loops(up, down, text):
    assert text in transitions._describe_loop(branch(up), branch(down))
