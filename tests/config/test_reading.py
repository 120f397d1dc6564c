"""Configs as they are really saved or typed."""

import pytest

from dkrun import InputError, load_config
from dkrun.config import config_from_yaml
from tests.config.conftest import CLEAN

MODEL = "model:\n  name: soft_core\n  D_tilde: 0.07"


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        *[("0.00001", each) for each in ("1e-5", "1E-5", "1.0e-05", "'1e-5'", "1e−5", ".00001")],
        *[("20000", each) for each in ("2e4", "20_000", '"20000"', "2.0e4", "+20000", "“2e4”")],
        *[("[128, 128]", each) for each in ("128x128", "128 × 128", "[128,128]", "128, 128")],
        *[("soft_core", each) for each in ("IV", "iv", "Ⅳ", "Soft-Core", "SOFT_CORE")],
        *[("D_tilde", each) for each in ("D̃", "d_tilde", "D_TILDE")],
        ("start: -1", "start: −1"),
        ("[particles, dk]", "Particles, DK"),
        ("grid:\n  shape", "GRID:\n  Shape"),
        (" ", "\u00a0"),
        ("\n", "\r\n"),
        ("\n", "\r"),
        ("\n", "\t\n"),
        ("N: ", "N:\t"),
        ("# A comment", "---"),
        ("# A comment", "seed:\noutput:\ninitial: uniform"),
        (MODEL, "x-base: &m {name: IV, D_tilde: 1}\nmodel: {<<: *m, D_tilde: 0.07}"),
        (MODEL, "model: {<<: [{D_tilde: 0.07}, {name: IV, D_tilde: 1}]}"),
        ("[128, 128]", "[&n 128, *n]"),
    ],
)
def test_other_spellings_give_the_same_config(load, clean, typed):
    assert clean in CLEAN
    assert load(CLEAN.replace(clean, typed)) == load()


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac_roman"]
)
def test_encodings(load, encoding):
    assert load(CLEAN.replace("A comment", "López… 5 µm").encode(encoding)) == load()


@pytest.mark.parametrize(
    ("clean", "typed", "expected"),
    [
        ("  D_tilde: 0.07\n", "", "line 2: model.D_tilde: is missing"),
        ("D_tilde", "D_tlde", "line 4: model.D_tlde: unknown key; did you mean D_tilde?"),
        ("N: 20000", "N: 20000\nN: 1", "line 7: N: is given twice, first on line 6"),
        ("N: 20000", "N: 20000\nn: 1", "line 7: n: N is given twice"),
        ("  end", "\tend", "line 11: a tab"),
        ("0.07", "0,07", "line 4: model.D_tilde: '0,07' has a"),
        (MODEL, "model: {name: IV, D_tilde: 1,5}", "line 2: model.D_tilde: '1,5' has a comma"),
        (MODEL, "model: {name: II, N: 1000}", "line 2: model.N: the number of particles goes"),
        ("[128, 128]", "[6,5, 7]", "line 8: grid.shape: '6,5' could be one number or two"),
        ("[128, 128]", "128 128", "is in several parts"),
        ("[128, 128]", "[128, -4]", "line 8: grid.shape: must be at least 2, not -4"),
        ("[128, 128]", "[2, 2, 2, 2]", "one to three values"),
        ("20000", "010", "line 6: N: '010' has a leading zero"),
        ("20000", "2.5", "line 6: N: must be a whole number"),
        ("20000", "20.000", "could be a decimal or thousands"),
        ("20000", "20,000", "has a comma"),
        ("20000", "10⁴", "is not a number"),
        ("20000", "0x10", "is not a number"),
        ("20000", "on", "'on' is not a number"),
        ("20000", "1e16", "at most 1000000000000000"),
        ("300", "1:30", "line 11: time.end: '1:30' has a colon"),
        ("300", ".nan", "is not finite"),
        ("300", "1e999", "outside the range"),
        ("300", "-2", "line 11: time.end: must be later than time.start"),
        ("0.00001", "0", "time.dt: must be greater than 0"),
        ("0.00001", "{particle: 1}", "time.dt.particle: unknown key; did you mean particles?"),
        ("soft_core", "softcor", "line 3: model.name: 'softcor' is not a choice here; did you"),
        ("[particles, dk]", "[dk, DK]", "dk is listed twice"),
        ("[particles, dk]", "[particles, dk", "line 6: not valid YAML"),
        ("20000", "!!python/name:os.sep ''", "line 6: N: the tag"),
        ("20000", "&loop [*loop]", "nested more than 20 deep"),
        pytest.param("20000", "[" * 5000, "nested more than 20 deep", id="deep"),
    ],
)
def test_mistakes_name_the_line_the_key_and_the_cause(refusal, clean, typed, expected):
    message = refusal(CLEAN.replace(clean, typed))
    assert "run.yaml, line" in message
    assert expected in message


def test_all_problems_come_at_once_in_line_order(refusal):
    text = CLEAN.replace("20000", "2.5").replace("300", "-5") + "sede: 1\nscheme: fast\nsede: 2\n"
    lines = refusal(text).splitlines()
    assert lines[0] == "the config has 5 problems:"
    assert [line.split("line ")[1].split(":")[0] for line in lines[1:]] == [
        "6",
        "11",
        "14",
        "15",
        "15",
    ]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"", "it is empty"),
        (b"# nothing\n", "it is empty"),
        (b"- a\n", "not a list"),
        (b"\x89HDF\r\n\x1a\n" + bytes(2_000_000), "an HDF5 result, not a config"),
        (b"PK\x03\x04\0\0 and so on", "binary file"),
        (b"#" * 1_000_001, "at most 1000000 bytes"),
        ((CLEAN + "initial: {kind: file, path: é.npy}").encode("cp1252"), "save as UTF-8"),
    ],
    ids=range(7),
)
def test_files_that_are_not_configs(refusal, content, expected):
    assert expected in refusal(content)


def test_alias_expansion_is_limited(refusal):
    levels = [f"a{i + 1}: &a{i + 1} [{', '.join([f'*a{i}'] * 9)}]" for i in range(12)]
    assert "over 100000 values" in refusal("\n".join(["a0: &a0 x", *levels]))


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        load_config(tmp_path / "absent.yaml")
    with pytest.raises(InputError, match="cannot read"):
        load_config(tmp_path)


def test_yaml_booleans_are_ordinary_parameter_names(load):
    custom = "model: {name: custom, diffusivity: no + on, parameters: {no: 1, on: 2}}"
    assert load(CLEAN.replace(MODEL, custom)).model.parameters == {"no": 1, "on": 2}


def test_paths_are_relative_to_the_config(load, tmp_path):
    config = load(CLEAN + "initial:\n  kind: file\n  path: mes données/état 1.npy\n")
    assert config.initial.path == tmp_path / "mes données" / "état 1.npy"
    assert config_from_yaml(config.to_yaml()) == config


def test_set_reads_values_like_the_file(load):
    settings = ["n=2E4", "MODEL.D̃=7e−2", "grid.shape=128x128", "framework=[particles, dk]"]
    different = CLEAN.replace("20000", "5").replace("0.07", "1").replace("128", "4")
    assert load(different, *settings) == load()


def test_set_reaches_into_shorthands_and_removes_keys(load):
    config = load(CLEAN.replace(MODEL, "model: II"), "model.n=2", "time.dt.dk=1", "time.start=null")
    assert (config.model.name, config.model.n, config.time.start) == ("local_diffusivity", 2, 0)
    assert (config.time.step_for("dk"), config.time.step_for("particles")) == (1, 1e-5)


@pytest.mark.parametrize(
    ("setting", "expected"),
    [
        ("N=010", "--set: N: '010' has a leading zero"),
        ("tiem.end=1", "--set: tiem: unknown key; did you mean time?"),
        ("N", "write KEY=VALUE"),
        ("seed=", "write KEY=VALUE"),
        ("N=[1", "not valid YAML"),
        ("N.x=1", "expected a number"),
    ],
)
def test_set_mistakes(refusal, setting, expected):
    assert expected in refusal(CLEAN, setting)
