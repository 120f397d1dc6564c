"""Warnings for configs that run, but probably not as they were meant."""

from pathlib import Path

import pytest

from dkrun.config import expand
from tests.config.test_shorthands import model, rates

HUNT = model("species: prey, fox", "reactions: {prey + fox -> 2 fox: 1}")
TWICE = model("species: A, B, C", "reactions: {A + B -> C: 1, B + A -> C: 2}")


@pytest.mark.parametrize(
    "setting", ["model.species.Prey.share=0.1", "sweep.parameters.model.species.Prey.share=[0, 1]"]
)
def test_an_invented_species_is_kept_with_one_warning(load, caplog, setting):
    config = load(HUNT, setting)
    assert all("Prey" in point.config.model.species for point in expand(config))
    config.updated({"seed": 2})
    (warning,) = caplog.messages
    assert "adds a species 'Prey'" in warning
    assert "did you mean prey?" in warning


def test_updated_warns_of_an_invented_species(load, caplog):
    load(HUNT).updated({"model.species.wolf.diffusivity": 2})
    assert "did you mean prey or fox?" in caplog.text


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        (HUNT, ["model.species.fox.share=0.1"]),
        (HUNT, ["model.species=[prey, fox, owl]", "model.species.owl.share=0.1"]),
        (HUNT, ["model.species.owl.share=0.1", "model.reactions.owl->0=1"]),
        (model(), ["model.species.A.diffusivity=2"]),
        (model("parameters: {k: 1, mass: 2}", "reactions: {A -> 0: k/mass}"), []),
        (model("species: A, B", "reactions: {A -> B: 1, B -> A: 1, A + B -> 2 B: 1}"), []),
    ],
)
def test_what_is_meant_gets_no_warning(load, caplog, text, settings):
    load(text, *settings)
    assert not caplog.text


def test_null_does_not_remove_a_species_and_says_so(load, caplog):
    config = load(model("species: {A: , B: {diffusivity: 2}}"), "model.species.B=null")
    assert config == load(model("species: A, B"))
    (warning,) = caplog.messages
    assert "does not remove B" in warning


@pytest.mark.parametrize(
    ("name", "setting"),
    [
        ("t", "model.reactions.A->0=2*t"),
        ("t", "output.observe.m=x*t"),
        ("rho_A", "model.diffusivity=rho_A"),
        ("mass", "time.stop_when=t > mass"),
        ("pattern_power", "time.stop_when=t > pattern_power"),
    ],
)
def test_a_parameter_that_hides_a_variable(load, caplog, name, setting):
    assert load(model(f"parameters: {{{name}: 1}}"), setting).model.parameters == {name: 1}
    (warning,) = caplog.messages
    assert f"hides the variable {name}" in warning


def test_a_reaction_in_two_spellings(load, caplog):
    assert rates(load(TWICE)) == [("A + B -> C", 1), ("B + A -> C", 2)]
    (warning,) = caplog.messages
    assert "their rates add" in warning
    assert rates(load(TWICE, "model.reactions.B + A -> C=null")) == [("A + B -> C", 1)]
    assert rates(load(TWICE, "model.reactions.A+B->C=5")) == [("A + B -> C", 5)]
    assert rates(load(TWICE, "model.reactions.A+B->C=null")) == []
    assert len(caplog.messages) == 1


@pytest.mark.parametrize("command", ["check --json", "sweep --workers 1", "simulate --workers 1"])
def test_a_command_prints_each_warning_once(dkrun, command):
    text = model("species: A, B", "parameters: {t: 1}", "reactions: {A -> B: t, A->B: 1}")
    Path("a.yaml").write_text(text + "sweep: {parameters: {model.species.b.share: [0.1, 0.2]}}")
    status, _, err = dkrun(f"{command} a.yaml --set model.species.B=null")
    assert status == 0
    for warning in "hides the variable", "rates add", "did you mean B?", "does not remove":
        assert err.count(warning) == 1
