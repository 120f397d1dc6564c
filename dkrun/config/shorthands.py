"""The ways to write `species` and `reactions`, each turned into the mapping that is stored."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from dkrun.config.arithmetic import split_outside_brackets
from dkrun.config.reactions import directions, has_arrow
from dkrun.config.reader import Block
from dkrun.config.section import Problem, Problems
from dkrun.config.values import fold, listed, names, plain_digits, shown

#: A key, its value, and the line where the key was written: None for an override, 0 if unknown.
Entry = tuple[str, Any, int | None]

_REACTION_KEYS = {"reaction": "reaction", "equation": "reaction", "rate": "rate", "rates": "rate"}


def species_block(written: Any) -> Block:
    """Each species' name with its own terms."""
    entries = _entries(written) if isinstance(written, Mapping) else _listed_species(written)
    return _block((name, {} if terms is None else terms, line) for name, terms, line in entries)


def reactions_block(written: Any) -> Block:
    """Each reaction, in one direction, with its rate."""
    if isinstance(written, Mapping):
        entries = list(_entries(written))
    else:
        items = written.strip().splitlines() if isinstance(written, str) else listed(written)
        entries = [entry for item in items if item != "" for entry in _listed_reactions(item)]
    return _block(
        (reaction, rate, line)
        for text, rates, line in entries
        for reaction, rate in one_way(text, rates)
    )


def one_way(reaction: str, rates: Any) -> list[tuple[str, Any]]:
    """A reaction with its rate, or the two directions of a reversible one with theirs."""
    if len(ways := directions(reaction)) == 1:
        return [(reaction, rates)]
    if isinstance(rates, str):
        rates = split_outside_brackets(rates.strip().removeprefix("[").removesuffix("]"), r",\s")
    if len(rates := listed(rates)) != 2:
        remedy = f"write `{reaction}: [forward, reverse]`"
        raise Problems(Problem((reaction,), f"a reversible reaction needs two rates; {remedy}"))
    return list(zip(ways, rates, strict=True))


def _listed_species(written: Any) -> Iterator[Entry]:
    bare = set()  # A name without terms may be repeated, as nothing is lost.
    for item in names(written):
        if isinstance(item, Mapping):
            yield _one_species(item)
        elif isinstance(item, list | tuple):
            raise ValueError("expected names, as in [S, I, R]; remove the inner brackets")
        elif (name := str(item).strip()) not in bare:
            bare.add(name)
            yield name, None, 0


def _one_species(item: Mapping[Any, Any]) -> Entry:
    """Read `{name: S, share: 0.9}` or `{S: {share: 0.9}}`."""
    for key, name, line in _entries(item):
        if fold(key) == "name" and isinstance(name, str):
            terms = Block(item)
            del terms[key]
            return name.strip(), terms, line
    if len(item) != 1 or item == {"name": None}:
        raise ValueError(
            "write each species of a list as `- S`, `- S: {share: 0.9}` or "
            f"`- {{name: S, share: 0.9}}`, not with the keys {shown(', '.join(map(str, item)))}"
        )
    return next(_entries(item))


def _listed_reactions(item: Any) -> list[Entry]:
    """Read `{A -> B: 1}`, `{reaction: A -> B, rate: 1}`, `[A -> B, 1]` or the text `A -> B, 1`."""
    found = shown(item)
    if isinstance(item, Mapping):
        entries = list(_entries(item))
        if entries and all(has_arrow(key) for key, _, _ in entries):
            return entries
        given = {_REACTION_KEYS.get(fold(key)): value for key, value, _ in entries}
        if len(item) == 2 and given.keys() == {"reaction", "rate"}:
            return [(str(given["reaction"]), given["rate"], entries[0][2])]
        found = f"with the keys {shown(', '.join(map(str, item)))}"
    else:
        parts = re.split(r"[:;]|,\s", item, maxsplit=1) if isinstance(item, str) else listed(item)
        if len(parts) == 2 and isinstance(parts[0], str) and has_arrow(parts[0]):
            return [(parts[0].strip(), parts[1], 0)]
    raise ValueError(
        "write each reaction with its rate, as `A -> B: 1` or `- {reaction: A -> B, rate: 1}`, "
        f"not {found}"
    )


def _entries(mapping: Mapping[Any, Any]) -> Iterator[Entry]:
    lines = getattr(mapping, "lines", {})
    return ((str(key), value, lines.get(key, 0)) for key, value in mapping.items())


def _block(entries: Iterable[Entry]) -> Block:
    block = Block()
    for written, value, line in entries:
        if (key := plain_digits(written)) in block:
            raise Problems(Problem((key,), "is given twice; remove one"))
        block[key] = value
        if line != 0:
            block.lines[key] = line
    return block
