"""Seeded property tests: any text is a config or a message, and numbers are read exactly."""

from hypothesis import given, settings
from hypothesis import strategies as st

from dkrun import InputError, load_config
from dkrun.config import config_from_yaml
from tests.config.conftest import CLEAN

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)

BASE = config_from_yaml(CLEAN)
TEXT = CLEAN + "sweep: {parameters: {model.R: {from: 1, to: 3, step: 1}, N: [1,2]}}\n"
FRAGMENTS = st.sampled_from([*"[]{}:,&*!|>'\"#%-?\t\n 0e.\\", "<<: ", "&a ", "*a", "null"])
KEYS = st.sampled_from(
    [
        "model",
        "model.name",
        "model.parameters",
        "model.diffusivity",
        "framework",
        "N",
        "grid",
        "grid.shape",
        "grid.length",
        "time.dt",
        "initial",
        "initial.path",
        "output",
        "sweep",
        "sweep.parameters",
        "sweep.parameters.N",
        "sweep.parameters.model.R",
        "sweep.branches",
    ]
)
WORDS = st.sampled_from(["name", "custom", "dk", "file", "N", "from", "to", "step", "1", "auto"])
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | WORDS | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS | st.integers(), inner),
    max_leaves=5,
)


def assert_refused_or_round_trips(read):
    try:
        config = read()
    except InputError as error:
        assert str(error)
        assert "Input should" not in str(error)  # Pydantic's wording, which names no remedy.
    else:
        assert config_from_yaml(config.to_yaml()) == config


@seeded
@given(
    st.integers(0, len(TEXT)), st.integers(0, 6), st.lists(FRAGMENTS | st.characters(), max_size=3)
)
def test_damaged_text(start, removed, inserted):
    text = TEXT[:start] + "".join(inserted) + TEXT[start + removed :]
    assert_refused_or_round_trips(lambda: config_from_yaml(text))


@seeded
@given(st.dictionaries(KEYS, VALUES, min_size=1, max_size=2))
def test_any_value_under_any_key(changes):
    assert_refused_or_round_trips(lambda: load_config(BASE, changes))


@seeded
@given(st.floats(1e-300, 1e300), st.sampled_from(["{!r}", "'{!r}'", "{:.17e}", "{:.17E}"]))
def test_real_numbers_keep_every_bit(number, form):
    text = form.format(number).replace("-", "−")
    config = config_from_yaml(CLEAN.replace("0.07", text))
    assert config.model.D_tilde == number
    assert config == load_config(BASE, [f"model.D_tilde={text}"])


@seeded
@given(st.integers(1, 10**6), st.integers(1, 999), st.integers(0, 20), st.integers(0, 9))
def test_ranges_equal_the_typed_decimals(first, step, count, digits):
    last = first + count * step
    span = {"from": f"{first}e-{digits}", "to": f"{last}e-{digits}", "step": f"{step}e-{digits}"}
    values = BASE.updated({"sweep.parameters.model.R": span}).sweep.values()["model.R"]
    assert values == tuple(float(f"{i}e-{digits}") for i in range(first, last + 1, step))
