"""Wall-time limits as people and batch systems write them."""

import re

from dkrun.errors import InputError

_NUMBER = r"([0-9]+\.?[0-9]*(?:e[+-]?[0-9]{1,2})?|\.[0-9]+)"
_FORMS = (
    rf"(?:{_NUMBER}d)?(?:{_NUMBER}h)?(?:{_NUMBER}m(?:in)?)?(?:{_NUMBER}s)?",
    r"(?:([0-9]+)-)?([0-9]+):([0-5][0-9]):([0-5][0-9])",
    rf"()()(){_NUMBER}",
)
_SECONDS_IN = (86400, 3600, 60, 1)


def seconds(text: str) -> float:
    """Read 5400, 90m, 1h30m, 01:30:00 or 2-00:00:00. 1:30 is ambiguous, and refused."""
    for form in _FORMS:
        if match := re.fullmatch(form, re.sub(r"(?<=[a-z]) | (?=[a-z])", "", text.strip().lower())):
            parts = zip(match.groups(), _SECONDS_IN, strict=True)
            if total := sum(float(count or 0) * unit for count, unit in parts):
                return total
    raise InputError(
        f"--max-wall-time: {text!r} is not a positive duration; "
        "write seconds, or 90m, 2h, 1h30m or HH:MM:SS"
    )
