"""`grid.boundary`: one word, one for each axis, or one for each side."""

from collections.abc import Mapping
from typing import Any

from dkrun.config.terms import POSITION, formula_text
from dkrun.config.values import by_plain_name, choose, fold, shown

WORDS = ("periodic", "reflecting", "absorbing")
#: A word, or {"reservoir": its density as a formula of the parameters, or one for each species}.
Side = str | dict[str, Any]


def read_boundary(value: Any, dimension: int) -> Side | dict[str, Any]:
    """A side that serves all, or else for each axis a side or [low, high]."""
    axes = POSITION[:dimension]
    if isinstance(value, list | tuple):
        if dimension > 1 and len(value) != dimension:
            raise ValueError(f"has {len(value)} values, but the box has {dimension} axes")
        value = dict(zip(axes, [value] if dimension == 1 and value[1:] else value, strict=False))
    if not isinstance(value, Mapping) or any(fold(key) == "reservoir" for key in value):
        return _side(value)
    given = {choose(key, axes): each for key, each in value.items() if each is not None}
    if missing := [axis for axis in axes if axis not in given]:
        raise ValueError(f"has no {missing[0]}; give a boundary for each axis")
    read = {axis: _axis(given[axis]) for axis in axes}
    first = read["x"]
    return first if not isinstance(first, list) and all(v == first for v in read.values()) else read


def sides_of(boundary: Any, dimension: int) -> list[tuple[Side, Side]]:
    """The low and the high side of each axis, from what `read_boundary` gave."""
    per_axis = isinstance(boundary, dict) and "x" in boundary
    ends = [boundary[axis] if per_axis else boundary for axis in POSITION[:dimension]]
    return [(each[0], each[1]) if isinstance(each, list) else (each, each) for each in ends]


def reservoir_formulas(boundary: Any, dimension: int) -> list[dict[str, str] | str]:
    return [
        s["reservoir"]
        for pair in sides_of(boundary, dimension)
        for s in pair
        if isinstance(s, dict)
    ]


def _axis(value: Any) -> Side | list[Side]:
    if not isinstance(value, list | tuple):
        return _side(value)
    if len(value) != 2:
        raise ValueError("give an axis one boundary, or two as [low, high]")
    low, high = map(_side, value)
    if low != high and "periodic" in (low, high):
        raise ValueError("periodic joins the two sides of an axis, so neither can be anything else")
    return low if low == high else [low, high]


def _side(value: Any) -> Side:
    if isinstance(value, Mapping) and [fold(key) for key in value] == ["reservoir"]:
        (density,) = value.values()
        if isinstance(density, Mapping):
            given = by_plain_name(density).items()
            return {"reservoir": {str(name): formula_text(each) for name, each in given}}
        return {"reservoir": formula_text(density)}
    if isinstance(value, Mapping | list | tuple):
        raise ValueError(f"expected {', '.join(WORDS)} or {{reservoir: 2}}, not {shown(value)}")
    if (word := choose(value, [*WORDS, "reservoir"])) == "reservoir":
        raise ValueError("a reservoir needs its density, as in {reservoir: 2}")
    return word
