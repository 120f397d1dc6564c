"""Load a config from a file, text or a mapping, with overrides, reporting all problems at once."""

import contextlib
import logging
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from dkrun.config import cautions
from dkrun.config.messages import listing, sentence
from dkrun.config.points import points_of
from dkrun.config.reader import Block, Unreadable, read_yaml
from dkrun.config.schema import Config
from dkrun.config.section import Problem, Section, problems_in
from dkrun.config.text import read_text
from dkrun.config.tree import Change, assigned, line_of, lookup, same_key, split_key, split_setting
from dkrun.config.values import shown
from dkrun.errors import InputError

Source = str | os.PathLike[str] | Mapping[str, Any] | Config
Overrides = Mapping[str, Any] | Sequence[str]

#: Top-level keys that start like this are ignored, so that they can hold YAML anchors.
ANCHOR_PREFIXES = ("x-", ".")
#: A dotted key that opens a message or a clause of it, as in "initial.path: ..." or "time.dt = 1".
_BLAMED_KEY = re.compile(r"(?:^|: )([a-z]+(?:\.\w+)+)(?::| =) ")


def load_config(source: Source, overrides: Overrides = ()) -> Config:
    """Read and validate a config, and every point of its sweep.

    `source` is the path of a YAML file, a mapping of the same form, or a Config. `overrides` maps
    dotted keys to values, or lists "KEY=VALUE" as `--set` takes them. Raises InputError.
    """
    if isinstance(source, Config):
        if not overrides:
            return source
        draft = _Draft(source.as_written())
    elif isinstance(source, Mapping):
        draft = _Draft({key: _as_mapping(value) for key, value in source.items()})
    else:
        draft = _Draft.from_file(at_home(source))
    written = draft.tree
    draft.override(overrides)
    config = draft.validate(every_point=True)
    swept = config.sweep.values() if config.sweep else {}
    first_point = [(split_key(key), values[0]) for key, values in swept.items()]
    cautions.warn_of_changes(written, [*draft.changes, *first_point], config.model)
    cautions.warn_of_model(config._sections())
    for name in config.unused_parameters():
        logging.getLogger("dkrun").warning(
            "model.parameters.%s has no effect: no formula uses it (letter case matters)", name
        )
    return config


def config_from_yaml(text: str, format_version: int | None = None) -> Config:
    """The config that `Config.to_yaml` wrote, with the meaning that it had in that format."""
    draft = _Draft.from_text(text, "config", Path())
    if format_version == 1:
        draft.override({"began_in_format": 1})
    return draft.validate(every_point=False)


@contextlib.contextmanager
def locating(source: Source, overrides: Overrides = ()) -> Iterator[None]:
    """Add the file and line to refusals of a key that come after loading, as of initial.path."""
    try:
        yield
    except InputError as error:
        blamed = _BLAMED_KEY.search(str(error))
        if blamed and isinstance(source, str | os.PathLike) and at_home(source).is_file():
            draft = _Draft.from_file(at_home(source))
            draft.override(overrides)
            if line := line_of(draft.tree, split_key(blamed[1])):
                raise InputError(f"{draft.name}, line {line}: {error}") from error
        raise


def warn_of_replaced(config: Config, settings: Sequence[str]) -> None:
    """Warn of each "KEY=VALUE" that the config's sweep would override in turn."""
    for key in config.sweep.parameters if config.sweep else ():
        if any(same_key(key, split_setting(setting)[0]) for setting in settings):
            logging.getLogger("dkrun").warning(
                "the sweep replaces --set %s; use --set sweep.parameters.%s=VALUES", key, key
            )


def _as_mapping(value: Any) -> Any:
    """A section object as a mapping, so that overrides can reach into it."""
    if isinstance(value, Section):
        named = {"name": value.name} if hasattr(value, "name") else {}
        return named | value.model_dump(exclude_unset=True)
    return value


class _Draft:
    """A config on its way to validation, with the complaints about it so far."""

    def __init__(self, tree: Mapping[str, Any], name: str = "", folder: Path = Path()) -> None:
        self.tree = Block(tree)
        self.name = name
        self.folder = folder
        self.overridden = False
        self.changes: list[Change] = []
        self.complaints: list[tuple[int, str]] = []

    @classmethod
    def from_file(cls, path: Path) -> "_Draft":
        return cls.from_text(read_text(path), str(path), path.parent)

    @classmethod
    def from_text(cls, text: str, name: str, folder: Path) -> "_Draft":
        try:
            tree, complaints = read_yaml(text)
        except Unreadable as error:
            lines = (f"{name}, line {line}: {message}" for line, message in error.complaints)
            raise InputError(listing(lines)) from None
        if not tree or not isinstance(tree, Mapping):
            what = f"expected `key: value` lines, not {shown(tree)}" if tree else "it is empty"
            raise InputError(f"{name}, line 1: {what}; `dkrun init` writes an example config")
        draft = cls(tree, name, folder)
        for key in [key for key in tree if key.startswith(ANCHOR_PREFIXES)]:
            del draft.tree[key]
        draft.complaints = [(line, f"{name}, line {line}: {text}") for line, text in complaints]
        return draft

    def override(self, overrides: Overrides) -> None:
        if isinstance(overrides, Mapping):
            for key, value in overrides.items():
                self._change(split_key(key), _as_mapping(value))
            return
        for setting in [overrides] if isinstance(overrides, str) else overrides:
            for message in self._set(setting):
                self.complaints.append((0, f"--set {shown(setting)}: {message}"))

    def _change(self, path: tuple[str, ...], value: Any) -> None:
        try:
            self.tree = assigned(self.tree, path, value)
            self.changes.append((path, value))
        except ValueError as error:
            place = "--set" if self.overridden else self.name
            self.complaints += [(0, sentence(each, place)) for each in problems_in(error)]

    def _set(self, setting: str) -> list[str]:
        key, text = split_setting(setting)
        path = split_key(key)
        if not (text.strip() and all(path)) or len(path) > 4:
            return ["write KEY=VALUE, as in time.end=10; the value null removes a key"]
        try:
            value, complaints = read_yaml(text.strip())
        except Unreadable as error:
            complaints = error.complaints
        else:
            self.overridden = True
            self._change(path, _without_lines(value))
        return [message for _, message in complaints]

    def validate(self, *, every_point: bool) -> Config:
        try:
            config = Config.model_validate(self.tree, context={"folder": self.folder})
            if every_point and config.sweep:
                for _ in points_of(config):
                    pass
        except ValueError as error:
            self.complaints += map(self._placed, problems_in(error))
        if self.complaints:
            in_order = sorted(self.complaints, key=lambda complaint: complaint[0])
            raise InputError(listing(message for _, message in in_order))
        return config

    def _placed(self, problem: Problem) -> tuple[int, str]:
        """A problem's line, and its text after the place where the key was written."""
        path = problem.key
        swept = ("sweep", "parameters", ".".join(path))
        if lookup(self.tree, path) is None and lookup(self.tree, swept) is not None:
            path = swept
        line = line_of(self.tree, path)
        if line:
            place = f"{self.name}, line {line}"
        elif self.overridden and lookup(self.tree, path[:1]) is not None:
            place = "--set"
        else:
            place = self.name
        return line or 0, sentence(problem, place)


def _without_lines(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _without_lines(each) for key, each in value.items()}
    return list(map(_without_lines, value)) if isinstance(value, list) else value


def at_home(source: str | os.PathLike[str]) -> Path:
    """The path with a leading ~ written out, which a shell does not do after `--output=`."""
    return Path(os.path.expanduser(source))  # noqa: PTH111
