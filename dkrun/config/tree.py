"""A config before validation: nested mappings, addressed by dotted keys in any spelling."""

from collections.abc import Mapping, Sequence
from typing import Any

from dkrun.config.values import fold, spelled

#: Sections whose bare value stands for one key, as in `model: I`.
BARE_KEYS = {"model": "name", "initial": "kind"}
#: Sections whose keys are the user's own, and so keep their letter case.
_USERS_NAMES = (
    "model.parameters",
    "model.species",
    "model.reactions",
    "output.observe",
    "initial.density",
)
FRAMEWORKS = ("particles", "dk", "deterministic")


class Block(dict[str, Any]):
    """A mapping that remembers where each key was written: a line number, or None."""

    def __init__(self, items: Mapping[str, Any] | None = None) -> None:
        super().__init__(items or {})
        self.lines: dict[str, int | None] = dict(getattr(items, "lines", {}))


def split_key(dotted: str) -> tuple[str, ...]:
    """The path of a dotted key. Under sweep.parameters, the rest of it is a single key."""
    parts = [part.strip() for part in dotted.split(".")]
    if len(parts) > 3 and _folded(parts[:2]) == ["sweep", "parameters"]:
        of_range = fold(parts[-1]) in ("from", "to", "step", "count", "spacing")
        end = len(parts) - (of_range and _folded(parts[2:-1]) != ["model", "parameters"])
        return (*parts[:2], ".".join(parts[2:end]), *parts[end:])
    return tuple(parts)


def same_key(first: str, second: str) -> bool:
    """Whether two dotted keys are spellings of one. Formula parameters keep their letter case."""
    one, other = split_key(first), split_key(second)
    if _folded(one[:-1]) == ["model", "parameters"] and one[-1] != other[-1]:
        return False
    if _folded(one[:2]) == ["model", "species"] and one[2:3] != other[2:3]:
        return False
    return _folded(one) == _folded(other)


def lookup(tree: Any, path: Sequence[str]) -> Any:
    """The value at a path, or None."""
    for depth in range(len(path)):
        tree = _opened(tree, path[:depth])
        tree = tree.get(_written(tree, path[: depth + 1]))
    return tree


def assigned(tree: Any, path: Sequence[str], value: Any, depth: int = 0) -> Block:
    """A copy of the tree with a value at a path. An anchor's other uses keep their own."""
    block = _opened(tree, path[:depth])
    key = _written(block, path[: depth + 1])
    if depth + 1 < len(path):
        block[key] = assigned(block.get(key), path, value, depth + 1)
        block.lines.setdefault(key, None)
    else:
        block[key], block.lines[key] = value, None
    return block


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


def _opened(node: Any, path: Sequence[str]) -> Block:
    """A copy of a node as a mapping, with its shorthand written out."""
    if isinstance(node, Mapping):
        return Block(node)
    where = ".".join(_folded(path))
    if node is not None and where in BARE_KEYS:
        return Block({BARE_KEYS[where]: node})
    if node is not None and where == "time.dt":
        return Block(dict.fromkeys(FRAMEWORKS, node))
    if isinstance(node, list) and where == "model.species":
        return Block(dict.fromkeys(map(str, node)))
    return Block()


def _written(block: Block, path: Sequence[str]) -> str:
    """How the block spells the last key of the path."""
    parents, key = _folded(path[:-1]), path[-1]
    users_names = ".".join(parents) in _USERS_NAMES or parents[-1:] in (
        ["pairpotential"],
        ["pairtransform"],
    )
    if key in block or users_names or (parents, key) == (["model"], "N"):
        return key
    if parents == ["sweep", "parameters"]:
        return next((each for each in block if same_key(str(each), key)), key)
    return spelled(key, block) or key
