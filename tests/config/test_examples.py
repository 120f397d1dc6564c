"""The shipped examples, and the JSON Schema that editors check them with."""

import re
from pathlib import Path

import jsonschema
import pytest
import yaml

from dkrun import load_config
from dkrun.cli.examples import example_files
from dkrun.config import Config, config_from_yaml
from dkrun.config.json_schema import json_schema
from dkrun.config.model import MODELS
from dkrun.config.output import Output
from dkrun.config.sections import Grid, Initial, Time
from dkrun.config.sweep import Sweep
from dkrun.formula.syntax import FUNCTIONS
from tests.config.conftest import CLEAN

VALIDATOR = jsonschema.Draft202012Validator(json_schema())


def test_the_schema_is_a_valid_one():
    jsonschema.Draft202012Validator.check_schema(json_schema())


@pytest.mark.parametrize("path", example_files().values(), ids=example_files())
def test_examples_load_and_fit_the_schema(path):
    text, config = path.read_text(encoding="utf-8"), load_config(path)
    assert text.startswith("# ")
    assert config.seed is not None
    assert config_from_yaml(config.to_yaml()) == config
    VALIDATOR.validate(yaml.safe_load(text))
    VALIDATOR.validate(config.to_dict())


@pytest.mark.parametrize(
    ("change", "fits"),
    [
        ({"model": "I", "framework": "dk", "initial": "gaussian", "N": "2e4"}, True),
        ({"grid": {"shape": "8x8", "length": 2}, "time": {"end": 1, "dt": {"dk": "auto"}}}, True),
        ({"model": {"name": "custom", "diffusivity": 2}}, True),
        ({"sede": 1}, False),
        ({"N": 2.5}, False),
        ({"N": 0}, False),
        ({"framework": "fields"}, False),
        ({"model": {"name": "soft_core", "p": 8}}, False),
        ({"grid": {"shape": [1]}}, False),
    ],
)
def test_the_schema_takes_shorthands_and_rejects_mistakes(change, fits):
    assert VALIDATOR.is_valid(yaml.safe_load(CLEAN) | change) == fits


def test_the_reference_names_every_key_and_function():
    page = (Path(__file__).parents[2] / "docs/config.md").read_text(encoding="utf-8")
    sections = (Config, Grid, Time, Initial, Output, Sweep, *MODELS.values())
    names = {key for section in sections for key in section.known_keys()} | set(FUNCTIONS)
    assert names <= set(re.findall(r"\w+", page))
