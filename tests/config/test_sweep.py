"""Ranges, products, and the seeds of points."""

import hashlib

import numpy as np
import pytest

from dkrun import InputError
from dkrun.config import config_from_yaml, expand
from dkrun.numerics.streams import derive_seed
from tests.config.conftest import CLEAN


def swept(*lines, base=CLEAN):
    return base + "sweep:\n  parameters:\n" + "".join(f"    {line}\n" for line in lines)


@pytest.mark.parametrize(
    ("written", "values"),
    [
        ("{from: 0.07, to: 0.10, step: 0.002}", [i / 1000 for i in range(70, 101, 2)]),
        ("{from: 0.3, to: 0.1, step: -0.1}", [0.3, 0.2, 0.1]),
        ("{from: 1, to: 1, step: 1}", [1]),
        ("[3, 1e-1]", [3, 0.1]),
    ],
)
def test_values_include_the_end_without_drift(load, written, values):
    assert load(swept(f"model.D̃: {written}")).sweep.values() == {"model.D_tilde": tuple(values)}


def test_a_range_that_misses_its_end_says_so(load, caplog):
    assert load(swept("N: {from: 1, to: 6, step: 2}")).sweep.values() == {"N": (1, 3, 5)}
    assert caplog.text.count("stops at 5") == 1


def test_points_are_the_product(load):
    points = expand(load(swept("N: [1e3, 2e3]", "grid.shape: [8, 16]", "time.dt.dk: 0.5")))
    found = [(point.config.N, point.config.grid.shape) for point in points]
    assert found == [(1000, (8, 8)), (1000, (16, 16)), (2000, (8, 8)), (2000, (16, 16))]
    values, config = points[1]
    assert values == {"N": 1000, "grid.shape": 16, "time.dt.dk": 0.5}
    assert config.sweep is None
    assert (config.time.step_for("dk"), config.time.step_for("particles")) == (0.5, 1e-5)


def test_defaults_follow_each_point_after_a_round_trip(load):
    config = load(swept("time.end: [1, 3]", "grid.length: [1, 2]"), "initial=gaussian")
    points = expand(config_from_yaml(config.to_yaml()))
    assert points == expand(config)
    found = [(point.config.output.average_from, point.config.initial.width) for point in points]
    assert found == [(0, 0.1), (0, 0.2), (1, 0.1), (1, 0.2)]


def test_a_key_given_only_by_the_sweep_is_not_guessed_for_one_run(load):
    text = swept("model.D_tilde: [0.08, 0.09]", base=CLEAN.replace("  D_tilde: 0.07\n", ""))
    config = config_from_yaml(load(text).to_yaml())
    assert [point.config.model.D_tilde for point in expand(config)] == [0.08, 0.09]
    with pytest.raises(InputError, match=r"--set model\.D_tilde=VALUE"):
        config.single_run()
    assert load(text, "model.D_tilde=0.07").single_run() == load()


def test_custom_parameters_and_seeds_can_be_swept(load):
    text = swept("model.parameters.a: [1, 2]", "seed: 9007199254740993")
    points = expand(load(text, "model={name: custom, diffusivity: a}"))
    assert [point.config.model.parameters for point in points] == [{"a": 1}, {"a": 2}]
    assert points[0].config.seed == 2**53 + 1


def test_set_changes_a_swept_key(load):
    text = swept("model.D̃: {from: 1, to: 2, step: 1}")
    longer = load(text, "sweep.parameters.model.D_tilde.to=3")
    assert longer == load(text, "sweep.parameters.model.D_tilde=[1,2,3]") != load(text)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("N: {from: 5, to: 1, step: 1}", "is empty"),
        ("N: {from: 1, to: 5, step: 0}", "the step is 0"),
        ("N: {from: 1, to: 5}", "sweep.parameters.N.step: is missing"),
        ("N: {from: 1, to: 2, step: 0.5}", "whole number"),
        ("N: {from: 1, to: 1e12, step: 1}", "the limit"),
        ("N: []", "the list is empty"),
        ("N: [100, 1e2]", "100 is listed twice"),
        ("N: [10, 0]", "sweep.parameters.N: must be at least 1"),
        ("model.R: [-1, 1]", "model.R: must be greater than 0"),
        ("model.R: [1,5, 2,5]", "one number or two"),
        ("model.p: [7, 8]", "model.p: unknown key"),
        ("D_tilde: [1]", "did you mean model.D_tilde?"),
        ("scheme: [lattice]", "not a numeric key"),
    ],
)
def test_mistakes(refusal, line, expected):
    message = refusal(swept(line))
    assert expected in message
    assert "line 15" in message


def test_a_parameter_without_effect_cannot_be_swept(refusal):
    message = refusal(swept("model.parameters.b: [1, 2]"), "model={name: custom, diffusivity: 1}")
    assert "the model does not use it" in message


def test_every_point_is_validated(refusal):
    assert "at the point time.start = 400" in refusal(swept("time.start: [0, 400]"))


def test_the_product_is_limited(refusal):
    many = "{from: 1, to: 101, step: 1}"
    assert "10201 points" in refusal(swept(f"N: {many}", f"seed: {many}"))


def test_a_state_cannot_be_carried_between_grids(refusal):
    assert "cannot be carried" in refusal(swept("grid.shape: [8, 16]"), "sweep.branches=up")


def test_derived_seeds_are_stable_and_distinct():
    digest = hashlib.sha256(b'[1, "dk", 8]').digest()
    assert derive_seed(1, "dk", 8.0) == int.from_bytes(digest[:8], "big") >> 1
    assert derive_seed(1, ("p", np.float64(8))) == derive_seed(np.int64(1), ["p", 8])
    labels = [(), (8,), ("8",), (8.5,), (1, 2), (2, 1), (12,), ((1, 2),)]
    assert len({derive_seed(seed, *each) for each in labels for seed in (0, 1)}) == 16


@pytest.mark.parametrize(
    ("key", "written", "values"),
    [
        ("N", {"from": 1000, "to": 8000, "count": 4, "spacing": "log"}, (1000, 2000, 4000, 8000)),
        ("N", {"from": 10, "to": 100, "count": 3, "spacing": "log"}, (10, 32, 100)),
        ("N", np.geomspace(1000, 8000, 4), (1000, 2000, 4000, 8000)),
        ("model.R", {"from": 0.1, "to": 0.001, "count": 3, "spacing": "log"}, (0.1, 0.01, 0.001)),
        ("model.R", {"from": 0.1, "to": 0.4, "count": 4}, (0.1, 0.2, 0.3, 0.4)),
    ],
)
def test_ranges_by_count(load, key, written, values):
    assert load().updated({"sweep.parameters": {key: written}}).sweep.values() == {key: values}


@pytest.mark.parametrize(
    "span", ["from: 0, count: 3, spacing: log", "from: 1, step: 2, spacing: log", "from: 1"]
)
def test_an_impossible_range_is_refused(refusal, span):
    assert "log spacing" in refusal(CLEAN, f"sweep.parameters.N={{to: 9, {span}}}")
