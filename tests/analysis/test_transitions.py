import numpy as np
import pytest

from dkrun.analysis.transitions import describe_transitions
from dkrun.config import load_config

VALUES = [0.08, 0.085, 0.09, 0.095, 0.1]
#: Patterned, uniform near onset, the same but drifting, and failed.
PEAKS = {"P": 0.03, "u": 0.004, "d": 0.004, "x": None}


def describe(*, shape=(32, 32), framework="dk", N=20000, peaks=PEAKS, **branches):
    config = load_config(
        {
            "model": "IV",
            "framework": framework,
            "grid": {"shape": shape},
            "time": {"end": 1},
            "sweep": {"parameters": {"model.D_tilde": VALUES, "N": [N]}, "branches": [*branches]},
        }
    )
    rows = [
        {
            "model.D_tilde": value,
            "N": N,
            "framework": framework,
            "branch": branch,
            "status": "failed" if code == "x" else "complete",
            "structure_peak": peaks[code],
            "peak_k": 16 * np.pi,
            "drifting": code == "d",
        }
        for branch, codes in branches.items()
        for value, code in zip(VALUES, codes, strict=True)
    ]
    return "\n".join(describe_transitions(config, rows[::-1]))


def test_brackets_and_the_loop_between_them():
    text = describe(up="PPPPu", down="Puuuu")
    assert "dk, N = 20000, up: between 0.095 (patterned) and 0.1 (uniform)" in text
    assert "down: between 0.08 (patterned) and 0.085 (uniform)" in text
    assert "loop (up against down): width between 0.01 and 0.02" in text


def test_equal_brackets_do_not_claim_a_loop():
    text = describe(up="PPuuu", fresh="PPuuu")
    assert "(up against fresh): width between 0 and 0.005 (no hysteresis resolved)" in text


def test_no_transition_is_said_so():
    text = describe(up="PPPPP", down="Puuuu")
    assert "up: none in range, patterned from 0.08 to 0.1" in text
    assert "width unknown" in text


def test_failed_points_widen_a_bracket_and_drift_is_mentioned():
    text = describe(fresh="Pxxdu")
    assert "between 0.08 (patterned) and 0.095 (uniform), with 2 failed or unfinished" in text
    assert "still drifting at 0.095" in text


def test_several_crossings_are_all_given_and_widen_the_loop():
    text = describe(up="PPPPu", fresh="PuPuu")
    assert "fresh: 3 crossings" in text
    assert "width between 0 and 0.02" in text


def test_without_any_peak_there_is_nothing_to_say():
    assert describe(fresh="xxxxx") == ""


@pytest.mark.parametrize(
    ("setting", "patterned", "uniform"),
    [
        ({"shape": [64]}, 0.2, 0.02),
        ({"shape": [24, 24, 24]}, 0.002, 0.0004),
        ({"framework": "deterministic"}, 0.001, 1e-6),
        ({"N": 10**12}, 0.001, 1e-6),
        ({"N": 50}, 0.06, 0.025),
    ],
)
def test_the_level_follows_the_dimension_and_the_noise(setting, patterned, uniform):
    text = describe(fresh="PPuuu", peaks={"P": patterned, "u": uniform}, **setting)
    assert "between 0.085 (patterned) and 0.09 (uniform)" in text
