"""Arithmetic where a key takes a real number, and the text that only looks like it."""

from math import e, pi, sqrt

import pytest
import yaml

from dkrun.config import config_from_yaml
from tests.config.conftest import CLEAN
from tests.config.test_examples import VALIDATOR
from tests.config.test_sweep import swept


@pytest.mark.parametrize(
    ("typed", "value"),
    [
        ("2*pi", 2 * pi),
        ("2×π", 2 * pi),
        ("1/3", 1 / 3),
        ("sqrt(2)/2", sqrt(2) / 2),
        ("exp(1)", e),
        ("max(1, 2)", 2),
        ("2^3", 8),
        ("2·10^−3", 0.002),
        ("1 - 1e-2", 0.99),
        ("log10(100)", 2),
    ],
)
def test_a_real_key_takes_arithmetic(load, typed, value):
    text = CLEAN.replace("0.07", typed)
    assert load(text) == load(CLEAN, f"model.D_tilde={typed}") == load(CLEAN, f"model.D̃={value!r}")
    assert config_from_yaml(load(text).to_yaml()) == load(text)
    VALIDATOR.validate(yaml.safe_load(text))


def test_steps_and_parameters_take_it_and_formulas_stay_as_written(load):
    config = load(
        CLEAN, "time.dt=1/8", "model={name: custom, diffusivity: a/3, parameters: {a: pi}}"
    )
    assert (config.time.dt, config.model.parameters) == (0.125, {"a": pi})
    assert config.model.diffusivity == "a/3"


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        *[
            (each, "is not a number")
            for each in (
                *(
                    "1 < 2",
                    "2*(1 == 1)",
                    "not 0",
                    "1 and 2",
                    "0x10",
                    "2*0x10",
                    "0b11",
                    "2pi",
                    "R/2",
                ),
                *("5 mm", "5%", "7%2", "1/s", "2 min", "10⁴", "1e-99999", "True", "1j", "1..5"),
                "__import__('os')",
            )
        ],
        *[(each, "has a comma") for each in ("0,5", "0,5*pi", "max(1,2)")],
        *[(each, "is not finite") for each in ("1/0", "sqrt(-1)", "9^9^9^9")],
        ("2*010.5", "leading zero"),
        ("2*1e-400", "outside the range"),
        ("1:30", "has a colon"),
        ("2×10−3", "lost its superscript"),
        ("1·5", "a decimal or a product"),
        ("1 +- 0.1", "with its error"),
        ("2×3", "a product or a box's sides"),
    ],
)
def test_anything_else_is_refused(refusal, typed, cause):
    message = refusal(CLEAN.replace("300", typed))
    assert "line 11: time.end" in message
    assert cause in message


@pytest.mark.parametrize(
    "setting",
    [
        "N=10^4",
        "grid.shape=2*64",
        "sweep.parameters.N=[2*5]",
        "sweep.parameters.N={from: 2*5, to: 20, step: 5}",
    ],
)
def test_a_whole_number_key_takes_none(refusal, setting):
    assert "is not a number" in refusal(CLEAN, setting)
    assert not VALIDATOR.is_valid(yaml.safe_load(CLEAN) | {"N": "10^4"})


@pytest.mark.parametrize("key", ["length", "origin"])
@pytest.mark.parametrize(
    ("typed", "values"),
    [
        ("2*pi", (2 * pi, 2 * pi)),
        ("exp(1)", (e, e)),
        ("max(1, 2)", (2, 2)),
        ("2 x 3", (2, 3)),
        ("2×3", (2, 3)),
        ("2*pi x exp(1)", (2 * pi, e)),
        ("pi, 1/2", (pi, 0.5)),
        ("[2×pi, 1]", (2 * pi, 1)),
    ],
)
def test_values_per_axis(load, key, typed, values):
    text = CLEAN.replace("grid:", f"grid:\n  {key}: {typed}")
    assert getattr(load(text).grid, key) == values
    VALIDATOR.validate(yaml.safe_load(text))


@pytest.mark.parametrize("typed", ["2×pi", "2 x pi", "2xπ", "pi×2", "2 x 10^3", "2×10**3"])
def test_a_cross_beside_arithmetic_is_ambiguous(refusal, typed):
    assert "a product or one value per axis" in refusal(CLEAN, f"grid.length={typed}")


@pytest.mark.parametrize(
    ("written", "values"),
    [
        ("[1/4, pi, 1-1/4]", [0.25, pi, 0.75]),
        ("2*pi", [2 * pi]),
        ("(5-1)", [4]),
        ("2*10^-1", [0.2]),
        ("{from: pi/2, to: 2*pi, step: pi/2}", [pi / 2, pi, 1.5 * pi, 2 * pi]),
        ("{from: 2-1, to: 2, step: 1/3}", [1, 4 / 3, 5 / 3, 2]),
    ],
)
def test_swept_values(load, caplog, written, values):
    config = load(swept(f"model.D_tilde: {written}", base=CLEAN.replace("  D_tilde: 0.07\n", "")))
    assert config.sweep.values()["model.D_tilde"] == pytest.approx(values, rel=1e-15)
    assert not caplog.text


@pytest.mark.parametrize("written", ["1-5", "1 – 5", "5-1", "[1-5]", "[1-3, 7]", "0-2*pi", "pi-4"])
def test_a_swept_range_is_not_taken_for_a_difference(refusal, written):
    assert "could be a range" in refusal(swept(f"time.start: {written}"))
