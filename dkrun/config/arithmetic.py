"""Arithmetic in place of a number, as in `length: 2*pi`. The formula parser reads it."""

import math
import re

from dkrun.formula.syntax import COMPARISONS, calls_in, parse
from dkrun.formula.term import values_of

_LITERAL = r"(?:[0-9][0-9_]*\.?[0-9_]*|\.[0-9][0-9_]*)(?:[eE][+-]?[0-9]+)?"
#: Text that is valid arithmetic, but was probably meant as something else.
_LOOKALIKES = {
    r"(?<![\w.])10-[0-9]+$": "could be a power of ten that lost its superscript; write 1e-3 for "
    "10⁻³, or put spaces around a minus",
    r"\+\s*-": "could be a value with its error; write one number",
    r"[0-9]·(?!10(\^|\*\*))[0-9]": "could be a decimal or a product; write 0.5, or 2*3",
    r"^[0-9.]+(\s*×\s*[0-9.]+)+$": "could be a product or a box's sides; write a product as 2*3",
}


class NotArithmetic(ValueError):
    """The text has something besides numbers, pi, + - * / ^ and functions."""


def literals(text: str) -> list[str]:
    """The numbers that are written out in the text."""
    return re.findall(rf"(?<![\w.]){_LITERAL}", text)


def evaluate(text: str) -> float:
    """The finite value of arithmetic. A ValueError's text continues a sentence about it."""
    try:
        expression = parse(text, ())
    except ValueError:
        raise NotArithmetic from None
    if re.search("%|0[xXoObB]", text) or any(calls_in(expression, (*COMPARISONS, "eq", "ne"))):
        raise NotArithmetic
    for pattern, complaint in _LOOKALIKES.items():
        if re.search(pattern, text):
            raise ValueError(complaint)
    value = float(values_of(expression, {}))
    if not math.isfinite(value):
        raise ValueError("is not finite; write a finite number")
    return value


def split_outside_brackets(text: str, separator: str) -> list[str]:
    """Split at a regular expression, but leave whatever stands in round brackets whole."""
    parts, start, depth = [], 0, 0
    for match in re.finditer(f"[()]|{separator}", text):
        if match[0] in ("(", ")"):
            depth += 1 if match[0] == "(" else -1
        elif depth == 0:
            parts.append(text[start : match.start()])
            start = match.end()
    return [*parts, text[start:]]
