"""Where each branch of a sweep changes between uniform and patterned, and its hysteresis."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dkrun.config import Config, expand
from dkrun.numerics.grid import Grid
from dkrun.numerics.shells import Shells

Row = Mapping[str, Any]

#: The bounds on the excess power that makes a pattern: without noise, and with strong noise.
QUIET_POWER = 0.01
NOISY_POWER = 0.5


class State(NamedTuple):
    """One finished point of a branch."""

    value: float
    patterned: bool
    drifting: bool


class Bracket(NamedTuple):
    """Two finished neighbours that differ, and how many points between them have no result."""

    low: State
    high: State
    skipped: int


class Branch(NamedTuple):
    """The points along the first swept key, at fixed values of the others."""

    framework: str
    name: str
    others: tuple[tuple[str, float], ...]
    states: list[State]
    missing: list[float]

    @property
    def brackets(self) -> list[Bracket]:
        return [
            Bracket(low, high, sum(low.value < value < high.value for value in self.missing))
            for low, high in itertools.pairwise(self.states)
            if low.patterned != high.patterned
        ]


def pattern_level(config: Config, framework: str, k: float) -> float:
    """The s(k) above which the shell at k holds a pattern.

    The shell's excess power, (s − 1/N)·modes, is the relative variance of the density that it
    carries, in any dimension. Near onset a uniform state reaches a few times √(modes/N), and a
    cluster crystal 1 to 3, so the line is drawn at 10·√(modes/N), kept within 0.01 and 0.5.
    """
    shells = _shells(config.grid.shape, config.grid.length)
    modes = float(shells.modes[np.abs(shells.k - k).argmin()])
    gas = 0.0 if framework == "deterministic" or config.N is None else 1 / config.N
    return gas + min(max(10 * math.sqrt(modes * gas), QUIET_POWER), NOISY_POWER) / modes


def find_branches(config: Config, rows: Sequence[Row]) -> list[Branch]:
    """Sort a sweep's summary rows into branches. Only complete points are classified."""
    if config.sweep is None:
        return []
    keys = list(config.sweep.values())
    configs = {tuple(point.values[key] for key in keys): point.config for point in expand(config)}
    branches: dict[tuple[Any, ...], Branch] = {}
    for row in sorted(rows, key=lambda row: row[keys[0]]):
        label = (row["framework"], row["branch"], tuple((key, row[key]) for key in keys[1:]))
        branch = branches.setdefault(label, Branch(*label, [], []))
        if row["status"] != "complete" or row["structure_peak"] is None:
            branch.missing.append(row[keys[0]])
            continue
        point = configs[tuple(row[key] for key in keys)]
        patterned = row["structure_peak"] > pattern_level(point, row["framework"], row["peak_k"])
        branch.states.append(State(row[keys[0]], bool(patterned), bool(row["drifting"])))
    return list(branches.values())


def loop_width(first: Sequence[Bracket], second: Sequence[Bracket]) -> tuple[float, float] | None:
    """The least and greatest distance between two branches' transitions; None if one has none.

    Where a branch crosses several times, its transition may be anywhere between the crossings.
    """
    if not first or not second:
        return None
    one = first[-1].high.value - second[0].low.value
    other = second[-1].high.value - first[0].low.value
    return max(0.0, -one, -other), max(one, other)


def describe_transitions(config: Config, rows: Sequence[Row]) -> list[str]:
    """Lines for the closing summary; none for a sweep without a structure function."""
    branches = [b for b in find_branches(config, rows) if len(b.states) + len(b.missing) > 1]
    if config.sweep is None or not any(branch.states for branch in branches):
        return []
    key = next(iter(config.sweep.values()))
    lines = [
        f"Transitions in {key} (patterned: the peak shell's (s - 1/N) x modes passes "
        f"10 sqrt(modes/N), kept within {QUIET_POWER} and {NOISY_POWER}):"
    ]
    families: dict[str, dict[str, Branch]] = {}
    for branch in branches:
        others = (f"{name} = {value:.10g}" for name, value in branch.others)
        families.setdefault(", ".join([branch.framework, *others]), {})[branch.name] = branch
    for label, family in families.items():
        lines += [f"  {label}, {name}: {_describe(branch)}" for name, branch in family.items()]
        pair = [name for name in ("up", "down", "fresh") if name in family][:2]
        if len(pair) == 2:
            loop = _describe_loop(*(family[name] for name in pair))
            lines.append(f"  {label}, hysteresis loop ({' against '.join(pair)}): {loop}")
    return lines


@functools.lru_cache(maxsize=8)
def _shells(shape: tuple[int, ...], length: tuple[float, ...]) -> Shells:
    return Shells(Grid(shape, length, periodic=True))


def _describe(branch: Branch) -> str:
    if not branch.states:
        return "no finished points"
    if brackets := branch.brackets:
        several = f"{len(brackets)} crossings: " if len(brackets) > 1 else ""
        return several + "; ".join(map(_describe_bracket, brackets))
    first, last = branch.states[0], branch.states[-1]
    text = f"none in range, {_phase(first)} from {first.value:.10g} to {last.value:.10g}"
    return text + _caveats(branch.states, len(branch.missing))


def _describe_bracket(bracket: Bracket) -> str:
    low, high, skipped = bracket
    text = f"between {low.value:.10g} ({_phase(low)}) and {high.value:.10g} ({_phase(high)})"
    return text + _caveats([low, high], skipped)


def _describe_loop(first: Branch, second: Branch) -> str:
    width = loop_width(first.brackets, second.brackets)
    if width is None:
        return "width unknown, as it needs a transition on both branches"
    unresolved = " (no hysteresis resolved)" if width[0] == 0 else ""
    return f"width between {width[0]:.6g} and {width[1]:.6g}{unresolved}"


def _caveats(states: Sequence[State], missing: int) -> str:
    text = f", with {missing} failed or unfinished point(s) left out" if missing else ""
    if drifting := [f"{state.value:.10g}" for state in states if state.drifting]:
        text += f", still drifting at {', '.join(drifting)} (raise time.end)"
    return text


def _phase(state: State) -> str:
    return "patterned" if state.patterned else "uniform"
