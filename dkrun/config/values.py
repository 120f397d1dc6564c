"""Numbers, lists and names as people type them. A ValueError names the remedy."""

import difflib
import math
import numbers
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from decimal import Decimal
from typing import Any, get_args

from pydantic import BeforeValidator

from dkrun.config import arithmetic

MAX_NUMBER_LENGTH = 100

_DIGITS = "[0-9]+(?:_[0-9]+)*"
NUMBER_PATTERN = rf"[+-]?(?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})(?:[eE][+-]?[0-9]{{1,4}})?"
DASHES = str.maketrans(dict.fromkeys("\u2010\u2011\u2012\u2013\u2212", "-"))
_SUBSCRIPTS = str.maketrans("₀₁₂₃₄₅₆₇₈₉", "0123456789")
#: What stands between the values of two axes. The x of exp and max does not.
_BETWEEN_AXES = r"(?<!e)(?<!ma)x|[X×]|,\s"

_TRAPS = {
    r"[+-]?0[0-9_].*": "has a leading zero, which some programs read as octal; remove it",
    r".*[0-9],[0-9].*": "has a comma; write decimals with a point (0.5) and thousands as 20000",
    r"[0-9]+(?:[\s'’][0-9]+)+": "is in several parts; write one number as 20000, several as [2, 3]",
    r"[0-9]+(?::[0-9.]+)+": "has a colon; write a plain number",
    r"(?i)[+-]?\.?(?:nan|inf|infinity)": "is not finite; write a finite number",
}
_SYNONYMS = {
    "d\u0303": "dtilde",
    "d~": "dtilde",
    "α": "alpha",
    "realisations": "realizations",
    "frameworks": "framework",
}


class NotANumber(ValueError):
    """Text that is neither a number nor a known slip in writing one."""


def shown(value: object) -> str:
    """A value as a message quotes it."""
    if isinstance(value, Mapping):
        return "a mapping"
    if isinstance(value, list | tuple):
        return "a list"
    text = "an empty value" if value is None else repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def exact(value: object) -> Decimal:
    """The decimal number that was written."""
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real | Decimal):
        raise ValueError(f"expected a number, not {shown(value)}")
    text = str(value).strip().translate(DASHES)
    if len(text) > MAX_NUMBER_LENGTH:
        raise ValueError(f"a number may have at most {MAX_NUMBER_LENGTH} characters")
    for pattern, complaint in _TRAPS.items():
        if re.fullmatch(pattern, text):
            raise ValueError(f"{shown(value)} {complaint}")
    if not re.fullmatch(NUMBER_PATTERN, text):
        raise NotANumber(f"{shown(value)} is not a number; write one such as 0.5, 20000 or 1e-5")
    number = Decimal(text)
    if number and not 0 < abs(float(number)) < math.inf:
        raise ValueError(f"{text} is outside the range of floating point; rescale the units")
    return number


def computed(value: object) -> Decimal:
    """The decimal number that was written, or the value of arithmetic such as 2*pi."""
    try:
        return exact(value)
    except NotANumber as error:
        text, refusal = str(value).strip().translate(DASHES), error
    try:
        number = arithmetic.evaluate(text)
    except arithmetic.NotArithmetic:
        raise ValueError(f"{refusal}, or arithmetic on numbers and pi such as 2*pi/3") from None
    except ValueError as error:
        raise ValueError(f"{shown(value)} {error}") from None
    for literal in arithmetic.literals(text):
        exact(literal)
    return Decimal(repr(number))


def real(value: object) -> float:
    """A finite number, which may be written as arithmetic."""
    return float(computed(value)) + 0.0  # The sum turns -0.0 into 0.0.


def whole(value: object) -> int:
    """A whole number, which may be written as 2e4."""
    number = exact(value)
    if isinstance(value, str) and re.fullmatch(r"[1-9][0-9]{0,2}\.[0-9]{3}", value.strip()):
        raise ValueError(
            f"{shown(value)} could be a decimal or thousands; write a whole number without a point"
        )
    nearest = number.to_integral_value()
    # A script's np.geomspace(1000, 8000, 4) has 2000.0000000000002.
    if abs(number - nearest) > min(abs(number) * Decimal("1e-14"), Decimal("0.01")):
        raise ValueError(f"must be a whole number, not {number}")
    return int(nearest)


def listed(value: Any) -> list[Any]:
    """A list, where a single value stands for a list of one."""
    if isinstance(value, Iterable) and not isinstance(value, str | Mapping):
        return list(value)
    return [value]


def per_axis(value: Any) -> list[Any]:
    """One to three values, as a list or as 128x128."""
    if isinstance(value, str) and not re.match("0[xX]", value):
        value = re.split(r"[xX×]|,\s", value)
    values = listed(value)
    if not 1 <= len(values) <= 3:
        raise ValueError(f"give one to three values, one per axis, not {len(values)}")
    return values


def reals_per_axis(value: Any) -> list[Any]:
    """One to three real numbers, as a list, as 2x3 or as 2*pi x pi."""
    if not isinstance(value, str) or re.match("0[xX]", value) or len(value) > 3 * MAX_NUMBER_LENGTH:
        return per_axis(value)
    parts = arithmetic.split_outside_brackets(value, _BETWEEN_AXES)
    crossed = len(parts) > len(arithmetic.split_outside_brackets(value, r",\s"))
    # Where products are written with *, the letter x is no product.
    could_multiply = "×" in value or "*" not in value.replace("**", "^")
    if crossed and could_multiply and not all(map(is_plain_number, parts)):
        for part in parts:
            computed(part)
        parts = [part.strip() for part in parts]
        raise ValueError(
            f"{shown(value)} could be a product or one value per axis; "
            f"write {'*'.join(parts)} or [{', '.join(parts)}]"
        )
    return per_axis(parts)


def is_plain_number(text: str) -> bool:
    """Whether the text is a number without any arithmetic."""
    return bool(re.fullmatch(NUMBER_PATTERN, text.strip().translate(DASHES)))


def distinct(value: Any) -> tuple[Any, ...]:
    """The values of a list that must be neither empty nor repetitive."""
    if not value:
        raise ValueError("the list is empty; give at least one value")
    seen = set()
    for each in value:
        if each in seen:
            raise ValueError(f"{each} is listed twice; remove one")
        seen.add(each)
    return tuple(value)


def names(value: Any) -> list[Any]:
    """A list of names, where the brackets may be left out."""
    return value.split(",") if isinstance(value, str) else listed(value)


def plain_digits(text: str) -> str:
    """The text with the subscript digits of its names as plain ones: k₁ becomes k1."""
    if text.isascii():
        return text
    return re.sub(r"[^\W\d₀-₉]\w*", lambda name: name[0].translate(_SUBSCRIPTS), text)


def by_plain_name(value: Any) -> Any:
    """A mapping with `plain_digits` in its keys. Any other value stays as it is."""
    if not isinstance(value, Mapping):
        return value
    keys = [plain_digits(key) if isinstance(key, str) else key for key in value]
    return dict(zip(distinct(keys) if keys else (), value.values(), strict=True))


def fold(name: object) -> str:
    """What is left of a name without its letter case and word separators."""
    text = unicodedata.normalize("NFKC", str(name)).translate(DASHES).casefold()
    text = re.sub(r"[\s_-]", "", text)
    return _SYNONYMS.get(text, text)


def spelled(name: object, known: Iterable[str]) -> str | None:
    """The known name that `name` is a spelling of."""
    folded = fold(name)
    return next((each for each in known if fold(each) == folded), None)


def closest(name: object, known: Collection[str]) -> str | None:
    """The known name that `name` may be a slip for."""
    by_fold = {fold(each): each for each in known}
    close = difflib.get_close_matches(fold(name)[:100], by_fold, n=1)
    return by_fold[close[0]] if close else None


def suggestion(name: object, known: Collection[str]) -> str:
    """The remedy for a name that is not known."""
    close, choices = closest(name, known), ", ".join(known)
    return f"did you mean {close}? (known: {choices})" if close else f"use {choices}"


def choose(value: object, known: Collection[str]) -> str:
    """One of the known names, in any letter case."""
    if isinstance(value, str) and (name := spelled(value, known)):
        return name
    raise ValueError(f"{shown(value)} is not a choice here; {suggestion(value, known)}")


def one_of(literal: Any) -> BeforeValidator:
    """Read a field as one of the names of a Literal type."""
    return BeforeValidator(lambda value: choose(value, get_args(literal)))


#: Annotations that read a field as a number. They go after its bounds.
REAL = BeforeValidator(real)
WHOLE = BeforeValidator(whole)
