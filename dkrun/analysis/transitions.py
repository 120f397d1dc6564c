"""Where each branch of a sweep changes between uniform and patterned, and its hysteresis."""

import itertools
from collections.abc import Sequence
from typing import Literal, NamedTuple

from dkrun.config import Config
from dkrun.models.building import build_equation
from dkrun.models.family import families
from dkrun.observables.base import Subject
from dkrun.observables.pattern import power_from_shells
from dkrun.storage.result import Result, Series
from dkrun.theory import linear
from dkrun.theory.fluctuations import uniform_level
from dkrun.theory.threshold import find_threshold
from dkrun.theory.uniform import SAME_RATE

#: A pattern that loses this share of its power within the window may be on its way out.
_MELTING = 0.3
#: In units of the margin: how far the grid and the step may shift a threshold, and what is near it.
_SHIFT, _NEAR = 0.01, 0.3
#: Keys along which the system stays the same.
_NOT_CONTROLS = ("seed", "realizations", "output.")


class State(NamedTuple):
    """One finished point of a branch."""

    value: float
    #: Undecided is an unstable state without a pattern yet, or a stable one that is losing it.
    phase: Literal["uniform", "patterned", "undecided"]
    power: float
    #: The least softness of the uniform state: 1 without interactions, and negative if unstable.
    margin: float
    drifting: bool
    #: Whether its power still rises by a tenth within the window.
    growing: bool = False


class Bracket(NamedTuple):
    """Neighbours in different phases, and how many points between them have no result."""

    low: State
    high: State
    skipped: int


class Branch(NamedTuple):
    """The points along the first swept key, at fixed values of the others."""

    framework: str
    name: str
    others: tuple[tuple[str, float], ...]
    config: Config
    states: list[State]
    missing: list[float]

    @property
    def decided(self) -> list[State]:
        return [state for state in self.states if state.phase != "undecided"]

    @property
    def brackets(self) -> list[Bracket]:
        return [
            Bracket(low, high, sum(low.value < value < high.value for value in self.missing))
            for low, high in itertools.pairwise(self.decided)
            if low.phase != high.phase
        ]


def classify(series: Series, value: float) -> State | None:
    """None for a point that is not complete, has no s(k), or has no linear theory."""
    attrs, config = series.attrs, series.config
    subject = Subject(config, series.framework, build_equation(config))
    if series.status != "complete" or "structure_peak" not in attrs:
        return None
    if "pattern_power" in attrs:
        power, wavenumber = attrs["pattern_power"], attrs["pattern_k"]
    else:
        power, wavenumber = power_from_shells(subject, series["structure_function"])
    if (level := uniform_level(subject.equation, wavenumber, subject.average)) is None:
        return None
    drift = attrs.get("pattern_power_drift", 0.0)
    state = State(
        value, "undecided", power, level.margin, bool(drift or attrs["drifting"]), drift > 0.1
    )
    if power <= level.power:
        return state._replace(phase="uniform") if level.margin > 0 else state
    melting = level.margin > 0 and drift < -_MELTING
    return state if melting else state._replace(phase="patterned")


def find_branches(result: Result) -> list[Branch]:
    """A sweep's branches, without the points whose model has no uniform state to leave."""
    if result.config.sweep is None:
        return []
    key, *keys = result.config.sweep.values()
    branches: dict[tuple[object, ...], Branch] = {}
    for series in sorted(result.series, key=lambda series: series.values[key]):
        equation = build_equation(series.config)
        if not (linear.applies(equation) and equation.grid.periodic_axes):
            continue
        label = series.framework, series.branch, tuple((k, series.values[k]) for k in keys)
        branch = branches.setdefault(label, Branch(*label, series.config, [], []))
        if state := classify(series, series.values[key]):
            branch.states.append(state)
        else:
            branch.missing.append(series.values[key])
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


def character(branch: Branch, bracket: Bracket) -> str | None:
    """Whether the power jumps or rises continuously; None where the points cannot tell.

    A continuous rise, traced back along its first two points, vanishes at the threshold. A jump has
    a pattern where the uniform state is still stable, or a full one just past the threshold.
    """
    rising = bracket.high.phase == "patterned"
    states = branch.decided if rising else branch.decided[::-1]
    uniform, first = (bracket.low, bracket.high) if rising else (bracket.high, bracket.low)
    if first.margin > _SHIFT:
        return "a jump"
    steady = [s for s in states[states.index(first) :] if s.phase == "patterned" and not s.growing]
    if len(steady) < 2 or steady[1].margin >= steady[0].margin or steady[0].margin < -_NEAR:
        return None
    near, far = steady[:2]
    slope = (far.power - near.power) / (near.margin - far.margin)
    gain = slope * (_SHIFT - near.margin)
    if near.power - uniform.power < 2 * gain:
        return "a continuous rise"
    return "a jump" if near.power > max(4 * gain, -10 * near.margin) else None


def describe_transitions(result: Result) -> list[str]:
    """Lines for the closing summary; none where there is no uniform state or no interaction."""
    if result.config.sweep is None:
        return []
    key = next(iter(result.config.sweep.values()))
    if key.startswith(_NOT_CONTROLS):
        return []
    branches = [b for b in find_branches(result) if len(b.states) + len(b.missing) > 1]
    if all(abs(state.margin - 1) < SAME_RATE for branch in branches for state in branch.states):
        return []
    total = " of the total density" * bool(getattr(branches[0].config.model, "species", None))
    lines = [
        f"Transitions in {key}, by pattern power{total} against the uniform state's fluctuations:"
    ]
    groups: dict[str, dict[str, Branch]] = {}
    for branch in branches:
        others = (f"{name} = {value:.10g}" for name, value in branch.others)
        groups.setdefault(", ".join([branch.framework, *others]), {})[branch.name] = branch
    thresholds: dict[str, str] = {}
    for label, group in groups.items():
        for name, branch in group.items():
            system = repr((branch.config.model, branch.config.grid))
            if system not in thresholds:
                thresholds[system] = _threshold(branch.config, key)
            lines.append(f"  {label}, {name}: {_describe(branch)}{thresholds[system]}")
        pair = [name for name in ("up", "down", "fresh") if name in group][:2]
        if len(pair) == 2:
            loop = _describe_loop(*(group[name] for name in pair))
            lines.append(f"  {label}, hysteresis loop ({' against '.join(pair)}): {loop}")
    return lines


def _threshold(config: Config, key: str) -> str:
    found = find_threshold(families(config, key))
    return f"; linear threshold {found.box:.5g}" if found and found.box is not None else ""


def _describe(branch: Branch) -> str:
    if not branch.states:
        return "no finished points"
    if brackets := branch.brackets:
        several = f"{len(brackets)} crossings: " if len(brackets) > 1 else ""
        return several + "; ".join(_describe_bracket(branch, each) for each in brackets)
    text = "none decided"
    if decided := branch.decided:
        first, last = decided[0], decided[-1]
        text = f"none in range, {first.phase} from {first.value:.10g} to {last.value:.10g}"
    return text + _caveats(branch.states, len(branch.missing))


def _describe_bracket(branch: Branch, bracket: Bracket) -> str:
    low, high, skipped = bracket
    text = f"between {low.value:.10g} ({low.phase}) and {high.value:.10g} ({high.phase})"
    kind = character(branch, bracket) or "too few points near it to tell its kind"
    within = [state for state in branch.states if low.value <= state.value <= high.value]
    return f"{text}, {kind}{_caveats(within, skipped)}"


def _describe_loop(first: Branch, second: Branch) -> str:
    width = loop_width(first.brackets, second.brackets)
    if width is None:
        return "width unknown, as it needs a transition on both branches"
    unresolved = " (no hysteresis resolved)" if width[0] == 0 else ""
    return f"width between {width[0]:.6g} and {width[1]:.6g}{unresolved}"


def _caveats(states: Sequence[State], missing: int) -> str:
    text = f", with {missing} failed or unfinished point(s) left out" if missing else ""
    if undecided := [f"{s.value:.10g}" for s in states if s.phase == "undecided"]:
        text += f", undecided at {', '.join(undecided)}"
    if drifting := [f"{s.value:.10g}" for s in states if s.drifting]:
        text += f", still drifting at {', '.join(drifting)} (raise time.end)"
    return text
