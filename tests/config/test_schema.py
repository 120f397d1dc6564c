"""Defaults, checks between sections, and formulas."""

import math
import pickle

import numpy as np
import pytest

from dkrun import InputError, load_config
from dkrun.config import config_from_yaml
from dkrun.config.duration import seconds
from dkrun.config.model import Custom
from dkrun.formula.syntax import Call, names_in, parse

MINIMAL = {"model": "I", "framework": "deterministic", "grid": {"shape": 8}, "time": {"end": 4}}


def custom(**terms):
    return {"model": {"name": "custom", **terms}}


def test_defaults():
    assert load_config(MINIMAL).to_dict() == {
        "model": {"name": "spatial_diffusivity", "D0": 0.1, "D1": 1},
        "framework": ["deterministic"],
        "grid": {"shape": [8], "length": [1], "boundary": "reflecting"},
        "time": {"start": 0, "end": 4, "dt": "auto", "dt_scale": 1},
        "initial": {"kind": "uniform", "perturbation": 1e-3},
        "scheme": "auto",
        "interactions": "auto",
        "realizations": 1,
        "output": {
            "snapshots": 11,
            "samples": 101,
            "average_from": 2,
            "front_threshold": 0.01,
            "checkpoint_interval": 30,
        },
    }


def test_defaults_follow_updates_and_given_values_stay():
    changes = {"time.end": 1, "initial.kind": "gaussian", "grid.shape": [4, 6], "grid.length": 3}
    config = pickle.loads(pickle.dumps(load_config(MINIMAL))).updated(changes)
    assert (config.output.average_from, config.grid.length) == (0.5, (3, 3))
    assert (config.initial.width, config.initial.perturbation) == (0.3, 0)
    given = load_config(MINIMAL, {"output.average_from": 2})
    assert given.updated({"time.end": 9}).output.average_from == 2


def test_python_values_and_model_objects():
    model = Custom(diffusivity="D", parameters={"D": np.float64(0.5)})
    changes = {"N": np.int64(7), "grid.shape": np.array([4, 5]), "model.parameters.D": 2}
    config = load_config({**MINIMAL, "model": model}, changes)
    assert (config.N, config.grid.shape, config.model.parameters) == (7, (4, 5), {"D": 2})
    assert config_from_yaml(config.to_yaml()) == config


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"framework": "dk"}, "N: is missing"),
        ({"N": True}, "expected a number"),
        ({"N": math.nan}, "not finite"),
        ({"scheme": "spectral"}, "spectral needs grid.boundary: periodic"),
        ({"grid.boundary": ["periodic", "absorbing"]}, "neither can be anything else"),
        ({"grid.boundary": "reservoir"}, "needs its density"),
        ({"grid.boundary": {"y": "absorbing"}}, "'y' is not a choice here"),
        ({"grid.boundary": {"x": "absorbing"}, "grid.shape": [4, 4]}, "has no y"),
        ({"grid.boundary": {"reservoir": "c"}}, "unknown name 'c'"),
        ({"grid.origin": [0, 1]}, "give one origin"),
        ({"initial": "formula"}, "needs a density"),
        (custom(drift=[1, 0]), "model.drift has 2 formula"),
        (custom(diffusivity="rho", convention="fick"), "is for a D(x, t)"),
        (custom(pair_transform="1/k", parameters={"k": 1}), "rename that parameter"),
        (custom(pair_transform="1/k", pair_potential="r"), "give only one"),
        (custom(pair_potential="r", nearest_image="maybe"), "true or false"),
        ({"grid.length": [1, 2]}, "has 2 values but grid.shape has 1"),
        ({"output.average_from": 5}, "outside the run"),
        ({"output.samples": 1}, "at least 2"),
        ({"time.extended_from": [3, 2]}, "must increase"),
        ({"initial.width": 0.1}, "no meaning for kind uniform"),
        ({"initial.perturbation": 1}, "less than 1"),
        ({"initial": "file"}, "needs a path"),
        ({"initial": "barenblatt"}, "set time.start above 0"),
        (custom(diffusivity="rho_G"), "needs a kernel"),
        (custom(kernel="r < 0.1"), "use rho_G there"),
        (custom(diffusivity="1 + y"), "the box is 1D"),
        (custom(diffusivity="1,5"), "decimals with a point"),
        (custom(pair_potential="x"), "unknown name 'x'"),
        (custom(external_potential="rho"), "unknown name 'rho'"),
        (custom(diffusivity="d", parameters={"D": 1}), "unknown name 'd'"),
        *[(custom(parameters={name: 1}), "rename it") for name in ("r", "exp", "lambda", "2a")],
    ],
)
def test_conflicts(changes, expected):
    with pytest.raises(InputError) as caught:
        load_config(MINIMAL, changes)
    assert expected in str(caught.value)


def test_a_parameter_that_no_formula_uses_gets_a_warning(caplog):
    changes = {**custom(diffusivity="D", parameters={"D": 1}), "model.parameters.d": 2}
    assert load_config(MINIMAL, changes).model.parameters == {"D": 1, "d": 2}
    assert "model.parameters.d has no effect" in caplog.text


def test_caret_binds_like_a_power():
    expression = parse("2*x^3", ["x"])
    assert expression == Call("mul", (2.0, Call("pow", ("x", 3.0))))
    assert names_in(expression) == {"x"}


@pytest.mark.parametrize(
    "text",
    ["open('f')", "x.real", "[x]", "lambda: 1", "'x'", "exp(x, x)", "2x", "1e999", "x # y", ""],
)
def test_formulas_outside_the_whitelist_are_refused(text):
    with pytest.raises(ValueError, match="formula"):
        parse(text, ["x"])


def test_formula_limits():
    with pytest.raises(ValueError, match="the limit is 2000"):
        parse("x" * 2001, ["x"])
    with pytest.raises(ValueError, match="nested more than 100"):
        parse("-" * 200 + "x", ["x"])


@pytest.mark.parametrize(
    "text", ["5400", "5.4e3", "5400s", "90m", "90 min", "1.5H", "1h 30m", "01:30:00", "0-01:30:00"]
)
def test_durations(text):
    assert seconds(text) == 5400


@pytest.mark.parametrize("text", ["", "0", "-1", "1:30", "1,5h", "1h30", "1 30", "nan"])
def test_unclear_durations_are_refused(text):
    with pytest.raises(InputError, match="HH:MM:SS"):
        seconds(text)
