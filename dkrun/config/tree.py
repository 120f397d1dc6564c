"""A config before validation: nested mappings, addressed by dotted keys in any spelling."""

import re
import unicodedata
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from dkrun.config.reactions import directions, identity
from dkrun.config.reader import Block
from dkrun.config.section import Problem, Problems, problems_in
from dkrun.config.shorthands import one_way, reactions_block, species_block
from dkrun.config.values import fold, plain_digits, spelled, suggestion

#: The path of a key, and its new value.
Change = tuple[tuple[str, ...], Any]

#: Sections whose bare value stands for one key, as in `model: I`.
BARE_KEYS = {"model": "name", "initial": "kind"}
#: Sections whose keys are the user's own, and so keep their letter case.
_USERS_NAMES = (
    "model.parameters",
    "model.species",
    "model.reactions",
    "output.observe",
    "output.currents",
    "initial.density",
)
#: Those in which an empty value is a mistake, so that null must take the key out.
_REMOVABLE = ("model.parameters", "model.reactions", "output.observe", "output.currents")
_SHORTHANDS = {"model.species": species_block, "model.reactions": reactions_block}
FRAMEWORKS = ("particles", "dk", "deterministic")


def split_setting(setting: str) -> tuple[str, str]:
    """The key and the value of KEY=VALUE. The = of an arrow, => or <=>, belongs to the key."""
    key, value, *_ = *re.split("=(?!=*>)", setting, maxsplit=1), ""
    return key, value


def split_key(dotted: str) -> tuple[str, ...]:
    """The path of a dotted key. Under sweep.parameters, the rest of it is a single key."""
    parts = [part.strip() for part in plain_digits(dotted).split(".")]
    if len(parts) > 3 and _where(parts[:2]) == "model.reactions":
        return (*parts[:2], ".".join(parts[2:]))
    if len(parts) > 3 and _folded(parts[:2]) == ["sweep", "parameters"]:
        of_range = fold(parts[-1]) in ("from", "to", "step", "count", "spacing")
        end = len(parts) - (of_range and _folded(parts[2:-1]) != ["model", "parameters"])
        return (*parts[:2], ".".join(parts[2:end]), *parts[end:])
    return tuple(parts)


def same_key(first: str, second: str) -> bool:
    """Whether two dotted keys are spellings of one. The user's names keep their letter case."""
    one, other = split_key(first), split_key(second)
    if (where := _where(one[:-1])) in _REMOVABLE and where == _where(other[:-1]):
        return _meaning(where, one[-1]) == _meaning(where, other[-1])
    if _folded(one[:2]) == ["model", "species"] and one[2:3] != other[2:3]:
        return False
    return _folded(one) == _folded(other)


def lookup(tree: Any, path: Sequence[str]) -> Any:
    """The value at a path, or None."""
    for depth in range(len(path)):
        tree = _opened(tree, path[:depth])
        tree = tree.get(_written(tree, path[: depth + 1]))
    return tree


def keys_at(tree: Any, path: Sequence[str]) -> list[str]:
    """The keys of the section at a path."""
    return list(_opened(lookup(tree, path), path))


def species_in(path: Sequence[str]) -> str | None:
    """The species whose entry in model.species a path leads into, if any."""
    return path[2] if len(path) > 2 and _where(path[:2]) == "model.species" else None


def assigned(tree: Any, path: Sequence[str], value: Any, depth: int = 0) -> Block:
    """A copy of the tree with a value at a path. An anchor's other uses keep their own.

    Raises Problems if the path leads through a faulty shorthand, or None has nothing to remove.
    """
    parents = path[:depth]
    try:
        block = _opened(tree, parents, strict=True)
        if depth + 1 == len(path):
            for name, each in _settings(parents, path[-1], value):
                _put(block, (*parents, name), each)
            return block
    except ValueError as error:
        raise Problems(*problems_in(error, *parents)) from None
    key = _written(block, path[: depth + 1])
    block[key] = assigned(block.get(key), path, value, depth + 1)
    block.lines.setdefault(key, None)
    if value is None and not block[key] and _where(path[: depth + 1]) in _REMOVABLE:
        block[key] = None  # Without its last entry, the section is left out.
    return block


def _settings(parents: Sequence[str], key: str, value: Any) -> list[tuple[str, Any]]:
    """The keys to set, with their values. A reversible reaction stands for two."""
    if _where(parents) != "model.reactions":
        return [(key, value)]
    return [(way, None) for way in directions(key)] if value is None else one_way(key, value)


def _put(block: Block, path: Sequence[str], value: Any) -> None:
    """Set or remove the path's last key in the block."""
    where, key = _where(path[:-1]), _written(block, path)
    if where == "model.reactions" and path[-1] not in block:
        # A reaction that was written twice has the sum of its rates, and all of that is replaced.
        for other in [each for each in block if each != key and identity(each) == identity(key)]:
            del block[other]
    if value is not None or where not in _REMOVABLE:
        block[key], block.lines[key] = value, None
    elif key in block:
        del block[key]
        block.lines.pop(key, None)
    else:
        remedy = suggestion(key, list(map(str, block))) if block else f"there is no {where}"
        raise Problems(Problem((key,), f"null finds nothing to remove; {remedy}"))


def line_of(tree: Any, path: Sequence[str]) -> int | None:
    """The line of a key, or of the nearest section around it that was written."""
    line = None
    for depth in range(len(path)):
        tree = _opened(tree, path[:depth])
        key = _written(tree, path[: depth + 1])
        if key not in tree.lines:
            break
        line, tree = tree.lines[key], tree[key]
    return line


def _folded(path: Sequence[str]) -> list[str]:
    return [fold(part) for part in path]


def _where(path: Sequence[str]) -> str:
    return ".".join(_folded(path))


def _opened(node: Any, path: Sequence[str], *, strict: bool = False) -> Block:
    """A copy of a node as a mapping, with its shorthand written out.

    A faulty shorthand raises a ValueError if `strict`, and is otherwise left to validation.
    """
    where = _where(path)
    if node is not None and where in _SHORTHANDS:
        try:
            return _SHORTHANDS[where](node)
        except ValueError:
            if strict:
                raise
    if isinstance(node, Mapping):
        return Block(node)
    if node is not None and where in BARE_KEYS:
        return Block({BARE_KEYS[where]: node})
    if node is not None and where == "time.dt":
        return Block(dict.fromkeys(FRAMEWORKS, node))
    return Block()


def _written(block: Block, path: Sequence[str]) -> str:
    """How the block spells the last key of the path."""
    parents, key = _folded(path[:-1]), path[-1]
    users_names = ".".join(parents) in _USERS_NAMES or parents[-1:] in (
        ["pairpotential"],
        ["pairtransform"],
    )
    if key in block or (parents, key) == (["model"], "N"):
        return key
    if users_names:
        where = ".".join(parents)
        return next((each for each in block if _meaning(where, each) == _meaning(where, key)), key)
    if parents == ["sweep", "parameters"]:
        return next((each for each in block if same_key(str(each), key)), key)
    return spelled(key, block) or key


def _meaning(where: str, name: object) -> Hashable:
    """What all spellings of one of the user's names share, in the section `where`."""
    if where == "model.reactions":
        return identity(str(name))
    if where == "model.parameters":
        return unicodedata.normalize("NFKC", str(name))
    return plain_digits(str(name))
