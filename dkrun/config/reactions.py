"""Reactions as chemists write them: `prey + fox -> 2 fox`, with 0 for nothing."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from dkrun.config.values import suggestion

MAX_REACTIONS, MAX_REACTANTS, MAX_PRODUCTS = 64, 3, 12
_ARROW = re.compile(r"-+>|=>|→|⟶|[−–—]+>")
_TERM = re.compile(r"([0-9]{0,6})\s*\*?\s*([^\W\d]\w*)")


class Sides(NamedTuple):
    """The species of each particle that goes in, and of each that comes out."""

    reactants: tuple[int, ...]
    products: tuple[int, ...]


def read_reaction(text: str, names: Sequence[str]) -> Sides:
    if re.search("<|⇌|⇄|↔", text):
        raise ValueError("a reaction runs one way; write the reverse as another, with its own rate")
    if len(halves := _ARROW.split(text)) != 2:
        raise ValueError(f"write one arrow, as in `{names[0]} -> 2 {names[0]}: 1`")
    reactants = _side(halves[0], names, MAX_REACTANTS, "reactants")
    products = _side(halves[1], names, MAX_PRODUCTS, "products")
    if sorted(reactants) == sorted(products):
        raise ValueError("it changes nothing, as both sides are the same")
    return Sides(reactants, products)


def _side(text: str, names: Sequence[str], most: int, what: str) -> tuple[int, ...]:
    found: list[int] = []
    for part in [] if text.strip() in ("", "0", "∅", "Ø") else text.split("+"):
        if not (match := _TERM.fullmatch(part.strip())) or int(match[1] or 1) == 0:
            raise ValueError(
                f"cannot read {part.strip()!r}; write a species, as in `2 {names[0]}`, or 0"
            )
        if match[2] not in names:
            raise ValueError(f"there is no species {match[2]!r}; {suggestion(match[2], names)}")
        found += [names.index(match[2])] * int(match[1] or 1)
        if len(found) > most:
            raise ValueError(f"it has more than {most} {what}, which is the limit")
    return tuple(found)
