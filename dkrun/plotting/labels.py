"""Names for runs and panels that say just what tells them apart."""

import textwrap
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from dkrun.plotting.runs import Run

_SYMBOLS = {"D_tilde": "D̃", "alpha": "α", "grid.shape": "cells", "grid.length": "L"}
_STATUS = {"complete": "", "failed": " (failed)"}
_MOST_FACTS = 3


def symbol(key: str) -> str:
    """A dotted key as a figure shows it."""
    if key.startswith("model.species."):
        return "{3} of {2}".format(*key.split("."))
    name = key.rsplit(".", 1)[-1] if key.startswith("model.") else key
    return _SYMBOLS.get(name, name)


def phrase(facts: Mapping[str, Any]) -> str:
    """For instance "p = 8, N = 20000, up"."""
    return ", ".join(filter(None, (_fact(key, value) for key, value in facts.items())))


def differing(runs: Sequence[Run], skip: Collection[str] = ()) -> list[str]:
    """The keys that have several values among the runs."""
    keys = dict.fromkeys(key for run in runs for key in run.facts if key not in skip)
    return [key for key in keys if len({r.facts[key] for r in runs if key in r.facts}) > 1]


def distinctions(runs: Sequence[Run], skip: Collection[str] = ()) -> list[str]:
    """For each run, the facts in which the runs differ, or its file where those do not serve."""
    keys = differing(runs, skip)
    texts = [phrase({key: run.facts[key] for key in keys if key in run.facts}) for run in runs]
    counts = Counter((run.framework, text) for run, text in zip(runs, texts, strict=True))
    paths = {run.path for run in runs}
    short = len({path.name for path in paths}) == len(paths)
    names = [run.path.name if short else str(run.path) for run in runs]
    if len(keys) > _MOST_FACTS and len(paths) == len(runs):
        return names
    alike = {text for (_, text), count in counts.items() if count > 1}
    return [join(t, name) if t in alike else t for t, name in zip(texts, names, strict=True)]


def status(run: Run) -> str:
    return _STATUS.get(run.series.status, " (unfinished)")


def heading(runs: Sequence[Run]) -> str:
    """The model and the numbers that all the runs share."""
    varied = differing(runs)
    if "model.name" in varied:
        return ""
    shared = {
        key: value
        for run in runs
        for key, value in run.facts.items()
        if key not in varied
        and type(value) in (int, float)
        and (key in run.series.values or not key.startswith("model.species."))
        and (key.startswith("model.") or key == "N" or key in run.series.values)
    }
    return f"{runs[0].config.model.name}: {phrase(shared)}".removesuffix(": ")


def times(values: Iterable[float]) -> str:
    return "t = " + ", ".join(dict.fromkeys(f"{value:.4g}" for value in sorted(values)))


def join(*parts: str) -> str:
    return ", ".join(filter(None, parts))


def wrapped(text: str, width: int) -> str:
    """The text in lines that fit, with nothing in it that a font cannot show."""
    lines = ("".join(c if c.isprintable() else "?" for c in line) for line in text.split("\n"))
    return "\n".join(textwrap.fill(line, width, max_lines=4, placeholder=" …") for line in lines)


def _fact(key: str, value: Any) -> str:
    if key in ("branch", "scheme", "model.name", "species"):
        return "" if value == "auto" else str(value)
    parts = value if isinstance(value, tuple) else (value,)
    shown = "×".join(f"{part:.10g}" if isinstance(part, float) else str(part) for part in parts)
    return f"{symbol(key)} = {shown}"
