"""From YAML text to a tree of text values with their line numbers.

Values stay text until the schema knows what they should be, so YAML 1.1 never gets to read
`no` as false, `010` as 8, `1:30` as 90 or `1e-5` as a word.
"""

import itertools
import re
from collections.abc import Mapping
from typing import Any

import yaml

from dkrun.config.text import UNREADABLE, tidy

MAX_NESTING = 20
MAX_VALUES = 100_000

_TAG = "tag:yaml.org,2002:"
_PLAIN_TAGS = {
    _TAG + name
    for name in ("str", "int", "float", "bool", "null", "timestamp", "value", "seq", "map")
}
_SYNTAX_REMEDIES = {
    "mapping values are not allowed": "check the indentation, and put a space after each colon",
    "expected ',' or": "close each [ and {, and put a formula in quotes",
    "alias": "define an anchor (&name) before its use, and put a formula in quotes",
    "escape": "put a path with backslashes in single quotes",
    "another document": "keep one config per file",
    "end of stream": "close the quotes",
}


class Block(dict[str, Any]):
    """A mapping that remembers where each key was written: a line number, or None."""

    def __init__(self, items: Mapping[str, Any] | None = None) -> None:
        super().__init__(items or {})
        self.lines: dict[str, int | None] = dict(getattr(items, "lines", {}))


class Unreadable(ValueError):
    """The text is not YAML that we can go on with."""

    def __init__(self, *complaints: tuple[int, str]) -> None:
        super().__init__(complaints)
        self.complaints = list(complaints)


def read_yaml(text: str) -> tuple[Any, list[tuple[int, str]]]:
    """The tree, and complaints (line, message) that do not prevent its validation."""
    text = tidy(text)
    tabs = [
        (number, "a tab is used to indent; YAML needs spaces")
        for number, line in enumerate(text.split("\n"), 1)
        if re.match(r" *\t\s*[^\s#]", line)
    ]
    if tabs:
        raise Unreadable(*tabs)
    try:
        root = _Composer(text.replace("\t", " ")).get_single_node()
    except yaml.MarkedYAMLError as error:
        raise Unreadable(_syntax_complaint(error)) from None
    builder = _Builder()
    return (None if root is None else builder.build(root, ())), builder.complaints


def _syntax_complaint(error: yaml.MarkedYAMLError) -> tuple[int, str]:
    mark = error.problem_mark or error.context_mark
    cause = str(error.problem)
    if error.context and error.context_mark:
        cause += f" ({error.context} from line {error.context_mark.line + 1})"
    remedy = next(
        (remedy for sign, remedy in _SYNTAX_REMEDIES.items() if sign in cause),
        "check the indentation, and that each line reads `key: value`",
    )
    return (mark.line + 1 if mark else 1), f"not valid YAML: {cause}; {remedy}"


def _line(node: yaml.Node) -> int:
    return int(node.start_mark.line) + 1


def _too_deep(line: int) -> Unreadable:
    return Unreadable((line, f"nested more than {MAX_NESTING} deep, the limit; flatten it"))


def _too_many(line: int) -> Unreadable:
    return Unreadable((line, f"over {MAX_VALUES} values with aliases expanded, the limit"))


class _Composer(yaml.SafeLoader):
    """Stops at the limits while parsing, before recursion or time run out."""

    depth = 0
    count = 0

    def compose_node(self, parent: yaml.Node | None, index: int) -> yaml.Node | None:
        self.depth += 1
        self.count += 1
        if self.depth > MAX_NESTING:
            raise _too_deep(self.line + 1)
        if self.count > MAX_VALUES:
            raise _too_many(self.line + 1)
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node


class _Builder:
    """Turns nodes into lists, Blocks and text, expanding aliases and merge keys."""

    def __init__(self) -> None:
        self.complaints: list[tuple[int, str]] = []
        self.count = 0
        self.depth = 0

    def build(self, node: yaml.Node, path: tuple[str, ...]) -> Any:
        self.count += 1
        if self.count > MAX_VALUES:
            raise _too_many(_line(node))
        if self.depth > MAX_NESTING:
            raise _too_deep(_line(node))
        if node.tag not in _PLAIN_TAGS:
            self._complain(node, path, f"the tag {node.tag} is not supported; remove it")
        if isinstance(node, yaml.ScalarNode):
            return self._scalar(node, path)
        self.depth += 1
        value = (self._mapping if isinstance(node, yaml.MappingNode) else self._list)(node, path)
        self.depth -= 1
        return value

    def _complain(self, node: yaml.Node, path: tuple[str, ...], message: str) -> None:
        self.complaints.append((_line(node), f"{'.'.join(path)}: {message}" if path else message))

    def _scalar(self, node: yaml.ScalarNode, path: tuple[str, ...]) -> str | None:
        text: str = node.value
        if UNREADABLE in text:
            self._complain(node, path, "has a character in an unknown encoding; save as UTF-8")
        if node.tag == _TAG + "null":
            return None
        curly_quoted = re.fullmatch("[“”„‘’](.*)[“”‘’]", text)
        return curly_quoted[1] if curly_quoted else text

    def _list(self, node: yaml.Node, path: tuple[str, ...]) -> list[Any]:
        pairs = list(itertools.pairwise(node.value))
        # [100,100] is a list of two, but [6,5, 7,5] is probably 6.5 and 7.5.
        if not all(_touch(*pair) for pair in pairs):
            for left, right in (pair for pair in pairs if _split_number(*pair)):
                self._complain(
                    left,
                    path,
                    f"'{left.value},{right.value}' could be one number or two; "
                    "write decimals with a point, and a space after each comma of a list",
                )
        return [self.build(item, path) for item in node.value]

    def _mapping(self, node: yaml.Node, path: tuple[str, ...]) -> Block:
        block, merged = Block(), []
        previous: tuple[str, yaml.Node] | None = None
        for key_node, value_node in node.value:
            if not isinstance(key_node, yaml.ScalarNode):
                self._complain(key_node, path, "a key must be a name; remove the extra brackets")
            elif key_node.tag == _TAG + "merge":
                merged += self._merged(value_node, path)
            elif previous and not value_node.value and _split_number(previous[1], key_node):
                # {D: 0,07} parses as two keys. Rejoined, the schema explains the comma.
                block[previous[0]] += f",{key_node.value}"
                previous = previous[0], key_node
            else:
                key = self._scalar(key_node, path) or key_node.value
                if key in block:
                    complaint = f"is given twice, first on line {block.lines[key]}; remove one"
                    self._complain(key_node, (*path, key), complaint)
                block[key], block.lines[key] = self.build(value_node, (*path, key)), _line(key_node)
                previous = key, value_node
        for other in merged:
            for key in [key for key in other if key not in block]:
                block[key], block.lines[key] = other[key], other.lines[key]
        return block

    def _merged(self, node: yaml.Node, path: tuple[str, ...]) -> list[Block]:
        value = self.build(node, path)
        blocks = value if isinstance(value, list) else [value]
        if all(isinstance(block, Block) for block in blocks):
            return blocks
        self._complain(node, path, "<< merges mappings only; give it an alias of one")
        return []


def _touch(left: yaml.Node, right: yaml.Node) -> bool:
    """Whether a single character, the comma, lies between two nodes."""
    return bool(right.start_mark.index == left.end_mark.index + 1)


def _split_number(left: yaml.Node, right: yaml.Node) -> bool:
    """Whether two unquoted values read as one number with a comma in it."""
    return (
        isinstance(left, yaml.ScalarNode)
        and isinstance(right, yaml.ScalarNode)
        and not (left.style or right.style)
        and _touch(left, right)
        and bool(re.fullmatch(r"[-+−]?\d+,\d+([eE][-+−]?\d+)?", f"{left.value},{right.value}"))
    )
