"""The points of a sweep."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from pydantic import ValidationError

from dkrun.config.messages import describe
from dkrun.config.schema import Config
from dkrun.config.section import Problem, Problems, problems_in, refuse
from dkrun.config.sweep import Number
from dkrun.config.tree import assigned, split_key
from dkrun.errors import InputError


class Point(NamedTuple):
    """One combination of the swept values, and the config that runs it."""

    values: dict[str, Number]
    config: Config


def expand(config: Config) -> list[Point]:
    """Every point, validated, with the last key varying fastest. No sweep gives one point."""
    try:
        return list(points_of(config))
    except Problems as error:
        raise InputError(describe(error.problems)) from None


def points_of(config: Config) -> Iterator[Point]:
    """Yield the valid points, then raise the problems of the others."""
    swept = config.sweep.values() if config.sweep else {}
    base = {**config.as_written(), "sweep": None}
    problems: dict[Problem, Problem] = {}
    for combination in itertools.product(*swept.values()):
        values = dict(zip(swept, combination, strict=True))
        tree = base
        for key, value in values.items():
            on_every_axis = [value] * len(config.grid.shape)
            tree = assigned(tree, split_key(key), on_every_axis if key == "grid.shape" else value)
        try:
            yield Point(values, Config.model_validate(tree))
        except ValidationError as error:
            for problem in problems_in(error):
                problems.setdefault(problem, _blame_sweep(problem, values))
    refuse(*problems.values())


def _blame_sweep(problem: Problem, values: dict[str, Number]) -> Problem:
    key = ".".join(problem.key)
    if key in values:
        return Problem(("sweep", "parameters", key), problem.message)
    point = ", ".join(f"{name} = {value}" for name, value in values.items())
    return Problem(problem.key, f"at the point {point}: {problem.message}")
