"""Runs strung into lines along one parameter."""

from collections.abc import Sequence
from typing import Any

from dkrun.plotting import labels
from dkrun.plotting.runs import Run


def position(run: Run, key: str) -> float | None:
    """The run's value of a numeric key."""
    value = run.series.values.get(key, run.facts.get(key))
    return value if isinstance(value, int | float) else None


def varied_keys(runs: Sequence[Run]) -> list[str]:
    """The numeric keys with several values: swept ones first, then those that differ by file."""
    swept = [key for run in runs for key in run.series.values]
    keys = dict.fromkeys([*swept, *labels.differing(runs)])
    return [key for key in keys if len({position(run, key) for run in runs} - {None}) > 1]


def lines(runs: Sequence[Run], key: str) -> list[list[Run]]:
    """The runs that differ only in the key, in its order. Sweeps over it keep to their file."""
    groups: dict[tuple[Any, ...], list[Run]] = {}
    for run in runs:
        if position(run, key) is not None:
            others = tuple(item for item in run.facts.items() if item[0] != key)
            source = run.path if key in run.series.values else None
            groups.setdefault((source, run.framework, others), []).append(run)
    return [sorted(group, key=lambda run: position(run, key) or 0) for group in groups.values()]
