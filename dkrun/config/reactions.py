"""Reactions as chemists write them: `prey + fox -> 2 fox`, with 0 for nothing."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from dkrun.config.values import suggestion

MAX_REACTIONS, MAX_REACTANTS, MAX_PRODUCTS = 64, 3, 12
_ARROW = re.compile(r"-+>|=>|→|⟶|[−–—]+>")
_BOTH_WAYS = re.compile(r"<[-−–—]+>|<=+>|[⇌⇋⇄⇆↔⟷⇔]")
_NOTHING = ("", "0", "∅", "Ø")
_TERM = re.compile(r"([0-9]{0,6})\s*\*?\s*([^\W\d]\w*)")


class Sides(NamedTuple):
    """The species of each particle that goes in, and of each that comes out."""

    reactants: tuple[int, ...]
    products: tuple[int, ...]


def has_arrow(text: str) -> bool:
    return bool(_ARROW.search(text) or _BOTH_WAYS.search(text))


def directions(text: str) -> list[str]:
    """`A -> B` and `B -> A` for `A <-> B`, and any other reaction alone."""
    if len(halves := _BOTH_WAYS.split(text)) != 2:
        return [text]
    left, right = (half.strip() or "0" for half in halves)
    return [f"{left} -> {right}", f"{right} -> {left}"]


def tidied(text: str) -> str:
    """A one-way reaction with the usual arrow and spaces, and its terms in the order written."""
    sides = (" + ".join(map(str.strip, half.split("+"))) for half in _ARROW.split(text))
    return " -> ".join(side or "0" for side in sides)


def identity(text: str) -> Hashable:
    """What all spellings of a reaction share: how many of each species stand on each side."""
    sides = []
    for half in _ARROW.split(text):
        counts: Counter[str] = Counter()
        for part in [] if half.strip() in _NOTHING else half.split("+"):
            if not (match := _TERM.fullmatch(part.strip())):
                return text
            counts[match[2]] += int(match[1] or 1)
        sides.append(frozenset(counts.items()))
    return tuple(sides)


def read_reaction(text: str, names: Sequence[str]) -> Sides:
    if "<" in text or _BOTH_WAYS.search(text):
        raise ValueError("write one arrow, as in `A -> B: 1` or `A <-> B: [forward, reverse]`")
    if len(halves := _ARROW.split(text)) != 2:
        raise ValueError(f"write one arrow, as in `{names[0]} -> 2 {names[0]}: 1`")
    reactants = _side(halves[0], names, MAX_REACTANTS, "reactants")
    products = _side(halves[1], names, MAX_PRODUCTS, "products")
    if sorted(reactants) == sorted(products):
        raise ValueError("it changes nothing, as both sides are the same")
    return Sides(reactants, products)


def _side(text: str, names: Sequence[str], most: int, what: str) -> tuple[int, ...]:
    found: list[int] = []
    for part in [] if text.strip() in _NOTHING else text.split("+"):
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
