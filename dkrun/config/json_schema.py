"""A JSON Schema of configs as they are written, for completion and checks in editors."""

from typing import Any, get_args

from dkrun.config.model import MODELS
from dkrun.config.output import Spacing
from dkrun.config.schema import Config
from dkrun.config.sections import InitialKind
from dkrun.config.sweep import Range
from dkrun.config.terms import FORMULAS, PAIR_KEYS
from dkrun.config.values import NUMBER_PATTERN
from dkrun.config.walls import WORDS
from dkrun.formula.syntax import FUNCTIONS

Schema = dict[str, Any]

_FUNCTIONS = "|".join([*FUNCTIONS, "ln", "arc(?:sin|cos|tan)", "m(?:in|ax)imum"])
#: The characters and names that arithmetic is made of. `dkrun check` judges their order.
_ARITHMETIC = rf"(?:[-−+*×·/^(), 0-9._π]|[0-9.][eE]|pi|{_FUNCTIONS})+"


def json_schema() -> Schema:
    """Pydantic's schema of the resolved config, widened by the documented shorthands."""
    schema = Config.model_json_schema()
    sections, keys = schema["$defs"], schema["properties"]
    del sections["Model"]

    bare_names = []
    for name, model in MODELS.items():
        section = sections[model.__name__] = model.model_json_schema()
        sections |= section.pop("$defs", {})
        spellings = [name, model.numeral] if model.numeral else [name]
        section["properties"]["name"] = {"enum": spellings}
        section["required"] = ["name"]  # The sweep may give the others.
        bare_names += spellings
    formula = {"type": ["string", "number"]}
    for terms in sections["Custom"]["properties"], sections["OwnTerms"]["properties"]:
        for term in FORMULAS:
            _allow(terms[term], formula)
        _allow(terms["drift"], {"type": "array", "items": formula})
    by_name = {"type": "object", "additionalProperties": formula}
    for where, key in (
        *((each, key) for each in ("Custom", "OwnTerms") for key in (*PAIR_KEYS, "levy")),
        *(("Custom", "reactions"), ("Initial", "density")),
    ):
        _allow(sections[where]["properties"][key], by_name)
    _allow(sections["Custom"]["properties"]["species"], {"type": ["array", "string"]})
    reactions = sections["Custom"]["properties"]["reactions"]
    two_rates = {"type": "array", "items": formula, "minItems": 2, "maxItems": 2}
    _allow(reactions, {"type": "object", "additionalProperties": {"anyOf": [formula, two_rates]}})
    _allow(reactions, {"type": ["array", "string"]})
    _allow(sections["Observed"]["properties"]["of"], formula)
    keys["model"] = {"anyOf": [{"enum": bare_names}, *(_ref(m.__name__) for m in MODELS.values())]}
    _allow(keys["initial"], {"enum": list(get_args(InitialKind))})

    grid, sweep = sections["Grid"]["properties"], sections["Sweep"]["properties"]
    for axes in (grid["shape"], grid["length"]):
        axes.update(minItems=1, maxItems=3)
    for several in (keys["framework"], sweep["branches"], grid["shape"], grid["length"]):
        _allow(several, several["items"])
    _allow(grid["origin"], {"type": "number"})
    grid["boundary"]["anyOf"] = [{"enum": list(WORDS)}, {"type": ["object", "array"]}]
    _allow(grid["shape"], {"type": "string", "pattern": "^[0-9]+( ?[xX×] ?[0-9]+){1,2}$"})
    for axes in (grid["length"], grid["origin"]):
        _allow(axes, {"type": "string", "pattern": f"^{_ARITHMETIC}(?:[xX]{_ARITHMETIC}){{1,2}}$"})

    number = {"type": "number"}
    output = sections["Output"]["properties"]
    _allow(output["measure"], output["measure"]["items"])
    _allow(output["observe"]["additionalProperties"], formula)
    vector = {"anyOf": [formula, {"type": "array", "items": formula}]}
    _allow(output["currents"]["additionalProperties"], vector)
    _allow(sections["Current"]["properties"]["along"], vector)
    _allow(sections["Current"]["properties"]["across"], by_name)
    sections["Range"] = Range.model_json_schema()
    sections["Range"]["properties"] = dict.fromkeys(Range.known_keys(), number)
    sections["Range"]["properties"]["spacing"] = {"enum": list(get_args(Spacing))}
    values = [number, {"type": "array", "items": number, "minItems": 1}, _ref("Range")]
    sweep["parameters"]["additionalProperties"] = {"anyOf": values}

    schema["patternProperties"] = {r"^(x-|\.)": {"description": "Ignored; a place for anchors."}}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **_with_text_numbers(schema)}


def _ref(section: str) -> Schema:
    return {"$ref": f"#/$defs/{section}"}


def _allow(schema: Schema, alternative: Schema) -> None:
    """Widen a schema in place."""
    strict = {key: schema.pop(key) for key in list(schema) if key not in ("description", "default")}
    schema["anyOf"] = [strict, alternative]


def _with_text_numbers(node: Any) -> Any:
    """Let text stand for any number: arithmetic is text, and to YAML 1.1 parsers so is 1e-5."""
    if isinstance(node, list):
        return [_with_text_numbers(each) for each in node]
    if not isinstance(node, dict):
        return node
    if node.get("type") in ("number", "integer"):
        pattern = _ARITHMETIC if node["type"] == "number" else NUMBER_PATTERN
        return {**node, "type": [node["type"], "string"], "pattern": f"^{pattern}$"}
    return {key: _with_text_numbers(value) for key, value in node.items()}
