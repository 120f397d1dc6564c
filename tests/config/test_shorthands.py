"""The short forms of species and reactions, and changes that reach into them."""

import math
import re
from pathlib import Path

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from dkrun import InputError, load_config, open_result
from dkrun.config import config_from_yaml, expand
from tests.config.test_examples import VALIDATOR

REST = "framework: deterministic\ngrid: {shape: 4}\ntime: {end: 1}\nseed: 1\n"
BINDING = ("species: A, B, C", "reactions:", "  - A + B <-> C: [1, 2]", "  - 2 A -> 0: 3")


def model(*lines):
    """A config whose custom model has these lines, from line 3 on."""
    return "model:\n  name: custom\n" + "".join(f"  {line}\n" for line in lines) + REST


def rates(config):
    return [(text, float(rate)) for text, rate in (config.model.reactions or {}).items()]


@pytest.mark.parametrize(
    "species",
    [
        "S, I, R",
        "S,I,R",
        "[S, I, R]",
        "[S: {}, I: , R]",
        "\n    - name: S\n    - Name: I\n    - R:",
    ],
)
def test_species_forms_are_read_changed_and_swept_alike(load, caplog, species):
    short, long = model(f"species: {species}"), model("species: {S: {}, I: {}, R: {}}")
    assert load(short).to_yaml() == load(long).to_yaml()
    VALIDATOR.validate(yaml.safe_load(short))
    for setting in "model.species.I.share=0.1", "sweep.parameters.model.species.R.share=[0, 1]":
        assert load(short, setting).to_yaml() == load(long, setting).to_yaml()
    assert not caplog.text


def test_a_species_may_be_called_name(load):
    assert load(model("species: [name: {share: 1}, B]")).model.shares() == {"name": 1, "B": 0}


@pytest.mark.parametrize(
    "reactions",
    [
        "[A + B -> C: 1, C -> A + B: 2]",
        "[{A + B -> C: 1, C -> A + B: 2}]",
        "[{reaction: A + B -> C, rate: 1}, {Rate: 2, equation: C -> A + B}]",
        "[[A + B -> C, 1], 'C -> A + B: 2']",
        "|\n    A + B -> C, 1\n\n    C -> A + B; 2",
        "[{reaction: A + B <-> C, rates: [1, 2]}]",
        "\n    A + B <-> C: 1, 2",
        *[f"{{A + B {arrow} C: [1, 2]}}" for arrow in ("<->", "<=>", "<-->", "⇌", "⇄", "↔")],
    ],
)
def test_reaction_forms_are_read_and_changed_alike(load, reactions):
    short = model("species: A, B, C", f"reactions: {reactions}")
    long = model("species: A, B, C", "reactions: {A + B -> C: 1, C -> A + B: 2}")
    assert load(short).to_yaml() == load(long).to_yaml()
    VALIDATOR.validate(yaml.safe_load(short))
    assert rates(load(short, "model.reactions.C=>B+A=5")) == [("A + B -> C", 1), ("C -> A + B", 5)]


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("species: [{share: 1, diffusivity: 2}]", "line 3: model.species: write each species"),
        ("species: [[A, B]]", "remove the inner brackets"),
        ("species: [A, {name: A, share: 1}]", "model.species.A: is given twice"),
        ("species: {A1: , A₁: }", "model.species.A1: is given twice"),
        ("species: A B", "a name is a letter"),
        ("species:\n    - name: A\n      shar: 1", "line 5: model.species.A.shar: unknown key"),
        ("reactions:\n    A <-> 0: 1", "line 4: model.reactions.A <-> 0: a reversible reaction"),
        ("reactions: {A ⇌ 0: [1, 2, 3]}", "write `A ⇌ 0: [forward, reverse]`"),
        ("reactions: {A <-> 0: 0,5}", "needs two rates"),
        ("reactions: {A <-> 0: [1, 2], A -> 0: 3}", "A -> 0: is given twice"),
        ("reactions: [A -> 0: 1, A -> 0: 3]", "A -> 0: is given twice"),
        ("reactions: [A -> 0]", "with its rate, as `A -> B: 1`"),
        ("reactions: [A -> 0: 0,5]", "not '5'"),
        ("reactions: [{reaction: A -> 0, rate: 1, order: 2}]", "keys 'reaction, rate, order'"),
        ("reactions: {A -> 0: }", "not an empty value"),
        ("reactions: {A <- 0: 1}", "write one arrow"),
        ("reactions:\n    - A -> 0: 1\n    - A <-> Z: [1, 2]", "line 5: model.reactions.Z -> A"),
        ("parameters: {k1: 1, k₁: 2}", "already has a meaning"),
        ("diffusivity: 2e₁", "cannot read the formula"),
    ],
)
def test_mistakes_are_named_and_no_override_hides_them(refusal, written, expected):
    assert expected in refusal(model(written))
    assert expected in refusal(model(written), "model.species.Q={}", "model.reactions.A->2A=1")


@pytest.mark.parametrize(
    ("key", "value", "expected"),
    [
        ("A+B->C", 5, [5, 2, 3]),
        ("B + A => C", 5, [5, 2, 3]),
        ("C→A+B", 5, [1, 5, 3]),
        ("A+A-->∅", 5, [1, 2, 5]),
        ("C<=>B+A", [5, 6], [6, 5, 3]),
        ("C->B+A", None, [1, None, 3]),
        ("A+B⇌C", None, [None, None, 3]),
    ],
)
def test_a_change_finds_its_reaction_in_any_spelling(load, caplog, key, value, expected):
    text, key = model(*BINDING), f"model.reactions.{key}"
    wanted = [(r, k) for (r, _), k in zip(rates(load(text)), expected, strict=True) if k]
    assert rates(load(text, f"{key}={value or 'null'}")) == wanted
    assert rates(load(text).updated({key: value})) == wanted
    assert rates(load_config(yaml.safe_load(text), {key: value})) == wanted
    assert not caplog.text


def test_another_reaction_is_added(load):
    assert rates(load(model(*BINDING), "model.reactions.A->0=4"))[2:] == [
        ("2 A -> 0", 3),
        ("A->0", 4),
    ]


@pytest.mark.parametrize(
    ("key", "expected"),
    [("B+A=>C", [[7, 2, 3], [8, 2, 3]]), ("C->0", [[1, 2, 3, 7], [1, 2, 3, 8]])],
)
def test_a_rate_can_be_swept(load, key, expected):
    config = load(model(*BINDING), f"sweep.parameters.model.reactions.{key}=[7, 8]")
    assert config_from_yaml(config.to_yaml()) == config
    assert [[k for _, k in rates(point.config)] for point in expand(config)] == expected


@pytest.mark.parametrize(
    ("parameters", "expected"),
    [
        ("{model.reactions.A+B<->C: [1, 2]}", "sweep one direction"),
        ("{model.reactions.A+B->C: 1, model.reactions.B+A->C: 2}", "is given twice"),
        ("{model.reactions.a->0: 1}", "there is no species 'a'"),
    ],
)
def test_mistakes_in_a_swept_rate(refusal, parameters, expected):
    assert expected in refusal(model(*BINDING), f"sweep.parameters={parameters}")


def test_null_removes_a_reaction_a_parameter_and_an_observed_name(load, refusal):
    text = model("parameters: {k: 1}", "reactions: {A -> 0: k}") + "output: {observe: {m: x}}"
    keys = ["model.reactions.A->0", "model.parameters.k", "output.observe.m"]
    assert load(text, *(f"{key}=null" for key in keys)).to_yaml() == load(model()).to_yaml()
    assert load(text).updated(dict.fromkeys(keys)) == load(model())
    for key in "model.reactions.A->2A", "model.parameters.K", "output.observe.M":
        assert f"--set: {key}: null finds nothing to remove" in refusal(text, f"{key}=null")
        with pytest.raises(InputError, match="nothing to remove"):
            load(text).updated({key: None})


def test_subscript_digits_are_plain_ones_in_every_name(load):
    text = model(
        "parameters: {k₁: 1, k₂: 2}",
        "species: [H₂: {pair_potential: {O₂: k₁*exp(-r)}}, O₂]",
        "reactions: {2H₂ <-> O₂: [k₁*rho_O₂, k₂]}",
    ) + (
        "initial: {kind: formula, density: {H₂: k₁ + x}}\n"
        "output: {observe: {m₁: {of: x, species: H₂}}}\n"
        "sweep: {parameters: {model.parameters.k₂: [1, 2], model.species.O₂.share: 0.5}}\n"
    )
    changes = (
        "model.parameters.k₁=3\nmodel.reactions.O₂->2H₂=2*k₂\noutput.observe.m₁.of=2*x\n"
        "grid.boundary={reservoir: {H₂: k₁}}\ntime.stop_when=m₁ > k₁\n"
        "sweep.parameters.model.parameters.k₂=[4, 5]"
    )
    plain = str.maketrans("₁₂", "12")
    stored = {
        load(text.translate(in_file), *changes.translate(in_set).splitlines()).to_yaml()
        for in_file in ({}, plain)
        for in_set in ({}, plain)
    }
    assert len(stored) == 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_the_forms_survive_an_editor(load, encoding):
    text = model("species: A, B", "parameters: {k₁: 2×π}", "reactions:", "  - A ⇌ B: [k₁, 1]")
    saved = text.replace("\n", "\r\n").replace(" ", "\u00a0").encode(encoding)
    assert load(saved) == load(text)


NAMES = ("A", "b", "O2")
SIDES = st.lists(st.sampled_from(NAMES), max_size=2).map(lambda side: tuple(sorted(side)))
PAIRS = st.lists(st.frozensets(SIDES, min_size=2, max_size=2), min_size=1, max_size=3, unique=True)


@settings(derandomize=True, database=None, deadline=None, max_examples=100)
@given(PAIRS, st.integers(1, 9), st.integers(1, 9), st.data())
def test_any_mix_of_short_forms_is_the_long_form(pairs, above, below, data):
    def pick(*choices):
        return data.draw(st.sampled_from(choices))

    def typed(text):
        return pick(text, re.sub(r"(?<=[Ok])2", "₂", text))

    def config(value, species, reactions):
        terms = {"parameters": {typed("k2"): value}, "species": species, "reactions": reactions}
        return yaml.safe_dump({"model": {"name": "custom", **terms}}, sort_keys=False) + REST

    shares, species = {name: pick({}, {"share": 0.25}) for name in NAMES}, []
    for name, terms in shares.items():
        forms = [{typed(name): terms}, {"name": typed(name), **terms}]
        species.append(pick(*forms, *([] if terms else [typed(name)])))
    long, short = {}, []
    for index, pair in enumerate(pairs):
        left, right = (" + ".join(side) or "0" for side in sorted(pair))
        ways = {f"{left} -> {right}": "k2", f"{right} -> {left}": str(index)}
        long |= ways
        both = {f"{left} {pick('<->', '<=>', '⇌')} {right}": [typed("k2"), index]}
        for text, rate in pick(ways, both).items():
            text = typed(text)
            forms = {text: rate}, {"reaction": text, "rate": rate}, [text, rate]
            short.append(pick(*forms))
    written = config(f"{above}*pi/{below}", species, short)
    expected = config_from_yaml(config(above * math.pi / below, shares, long))
    assert config_from_yaml(written).to_yaml() == expected.to_yaml()

    target = pick(*long)
    respelled = pick("=>", " → ").join("+".join(s.split(" + ")[::-1]) for s in target.split(" -> "))
    changed = load_config(yaml.safe_load(written), [f"model.reactions.{typed(respelled)}=7"])
    assert list(changed.model.reactions.items()) == list((long | {target: "7"}).items())


def test_a_set_rate_and_a_swept_rate_are_the_ones_that_run(dkrun):
    Path("a.yaml").write_text(model("species: A, B", "reactions: [A <-> B: [1, 0]]"))
    sweep = "sweep.parameters.model.reactions.A=>B=[2, 3]"
    for command, setting, expected in (
        ("simulate", "model.reactions.A->B=2", [2]),
        ("sweep", sweep, [2, 3]),
    ):
        assert dkrun(f"{command} a.yaml --force --workers 1 --set", setting).status == 0
        with open_result("a.h5") as result:
            left = [series["species_mass"][-1, 0] for series in result.series]
        assert left == pytest.approx([math.exp(-rate) / 2 for rate in expected], rel=1e-3)
    assert dkrun("check a.yaml --set", sweep).status == 0
    assert dkrun("plot a.h5 --dpi 40 --kind sweep --quantity mass").status == 0
