"""Where each branch of a sweep changes between uniform and patterned, or in its mass."""

import itertools
from collections.abc import Collection, Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from dkrun.analysis import mass_transitions
from dkrun.config import Config
from dkrun.models.building import build_equation
from dkrun.models.equation import Equation
from dkrun.observables.base import Subject
from dkrun.observables.pattern import chosen_wavenumber, power_from_shells
from dkrun.observables.structure import peak_outside_ring
from dkrun.storage.masses import is_in_several_states, measured_equation, thresholds_along
from dkrun.storage.result import Result, Series
from dkrun.theory import linear
from dkrun.theory.fluctuations import in_ring, pattern_wavenumber, uniform_level
from dkrun.theory.uniform import SAME_RATE

#: A pattern that loses this share of its power within the window may be on its way out.
_MELTING = 0.3
#: Without noise, a lasting power above this share of the mass squared is no uniform state.
_UNEVEN = 1e-3
#: In units of the margin: how far the grid and the step may shift a threshold, and what is near it.
_SHIFT, _NEAR = 0.01, 0.3
#: Keys along which the system stays the same.
_NOT_CONTROLS = ("seed", "realizations", "output.")

#: A branch's framework, its name, and its values of the swept keys after the first.
Label = tuple[str, str, tuple[tuple[str, float], ...]]


class State(NamedTuple):
    """One finished point of a branch."""

    value: float
    #: Undecided is an unstable state without a pattern yet, or a stable one that is losing it.
    #: So is a power from realizations in different uniform states, or a faint pattern.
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
    #: The series behind `states` and `missing`, in the order of their values.
    series: Sequence[Series] = ()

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


def _equation_of(series: Series) -> Equation:
    """The equation whose uniform state a point is judged against: that of its measured masses.

    A pattern can keep a population alive that would die out if it were spread evenly. It is then
    judged against the uniform state that the start leads to.
    """
    start = build_equation(series.config)
    measured = measured_equation(series, start)
    return measured if linear.applies(measured) or not measured.mass else start


def _power(series: Series, subject: Subject) -> tuple[float, float]:
    """The pattern power and k*.

    The stored ring was chosen for the config's start. If it misses the k* of the state that the run
    is in, or the file has none, the power comes from the shells of s(k). So does the power of a
    pattern that lies outside the ring.
    """
    attrs, own = series.attrs, pattern_wavenumber(subject.equation)
    if "pattern_power" in attrs and (own is None or in_ring(np.array(own), attrs["pattern_k"])):
        power, wavenumber = attrs["pattern_power"], attrs["pattern_k"]
    else:
        wavenumber = chosen_wavenumber(subject, series["structure_function"])
        power = power_from_shells(subject, series["structure_function"], wavenumber)
    if peak_outside_ring(subject, {**attrs, "pattern_power": power, "pattern_k": wavenumber}):
        power = power_from_shells(subject, series["structure_function"], attrs["peak_k"])
    return power, wavenumber


def classify(series: Series, value: float) -> State | None:
    """None for a point that is not complete, has no s(k), or has no linear theory."""
    attrs = series.attrs
    if series.status != "complete" or "structure_peak" not in attrs:
        return None
    subject = Subject(series.config, series.framework, _equation_of(series))
    power, wavenumber = _power(series, subject)
    if (level := uniform_level(subject.equation, wavenumber, subject.average)) is None:
        return None
    drift = attrs.get("pattern_power_drift", 0.0)
    state = State(
        value, "undecided", power, level.margin, bool(drift or attrs["drifting"]), drift > 0.1
    )
    if power <= level.power:
        # Species can form strong stripes that all but cancel in the total density.
        if subject.noisy:
            faint = attrs.get("peak_is_selected") and not pattern_wavenumber(subject.equation)
        else:
            faint = power > _UNEVEN * subject.equation.mass**2 and drift > -_MELTING
        return state._replace(phase="uniform") if level.margin > 0 and not faint else state
    doubtful = drift < -_MELTING or is_in_several_states(series, subject.equation)
    return state if level.margin > 0 and doubtful else state._replace(phase="patterned")


def _series_by_branch(result: Result) -> dict[Label, list[Series]]:
    """A sweep's series, in the order of its first key."""
    if result.config.sweep is None:
        return {}
    key, *keys = result.config.sweep.values()
    branches: dict[Label, list[Series]] = {}
    for series in sorted(result.series, key=lambda series: series.values[key]):
        label = series.framework, series.branch, tuple((k, series.values[k]) for k in keys)
        branches.setdefault(label, []).append(series)
    return branches


def find_branches(result: Result) -> list[Branch]:
    """A sweep's branches, without the points that have no uniform state to leave."""
    branches = []
    for label, everyone in _series_by_branch(result).items():
        equations = zip(everyone, map(_equation_of, everyone), strict=True)
        if kept := [s for s, each in equations if each.grid.periodic_axes and linear.applies(each)]:
            values = [series.values[_first_key(result)] for series in kept]
            states = list(map(classify, kept, values))
            missing = [value for value, state in zip(values, states, strict=True) if not state]
            found = [state for state in states if state]
            branches.append(Branch(*label, kept[0].config, found, missing, kept))
    return branches


def _first_key(result: Result) -> str:
    assert result.config.sweep
    return next(iter(result.config.sweep.values()))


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
    """Lines for the closing summary: on patterns where the model can have any, and on masses."""
    if result.config.sweep is None or (key := _first_key(result)).startswith(_NOT_CONTROLS):
        return []
    masses = list(_mass_lines(result, key))
    heading = [f"Transitions in {key}, by mass:"] if masses else []
    return [*_pattern_lines(result, key), *heading, *masses]


def _pattern_lines(result: Result, key: str) -> Iterator[str]:
    branches = [branch for branch in find_branches(result) if len(branch.series) > 1]
    if not _can_pattern(branches):
        return
    total = " of the total density" * bool(getattr(branches[0].config.model, "species", None))
    yield f"Transitions in {key}, by pattern power{total} against the uniform state's fluctuations:"
    groups: dict[str, dict[str, tuple[Branch, str]]] = {}
    thresholds = thresholds_along([branch.series for branch in branches], key)
    for branch, found in zip(branches, thresholds, strict=True):
        values = " and ".join(f"{each.box:.5g}" for each in found if each.box is not None)
        text = _describe(branch) + f"; linear threshold {values}" * bool(values)
        groups.setdefault(_title(branch.framework, branch.others), {})[branch.name] = branch, text
    for title, group in groups.items():
        yield from (f"  {title}, {name}: {text}" for name, (_, text) in group.items())
        if pair := _loop_branches(group):
            yield _loop_line(title, pair, _describe_loop(*(group[name][0] for name in pair)))


def _can_pattern(branches: Sequence[Branch]) -> bool:
    """Whether "uniform" says anything of this model, because it could have been patterned.

    Local reactions can if they slow the decay of some wave, as an activator does, or have made a
    pattern. Those of species that all move alike have no instability that selects a wave.
    """
    states = [state for branch in branches for state in branch.states]
    if all(abs(state.margin - 1) < SAME_RATE for state in states):
        return False
    patterned = any(state.phase == "patterned" for state in states)
    for equation in (_equation_of(series) for branch in branches for series in branch.series):
        if not equation.reactions or equation.nonlocal_ or equation.is_active:
            return True
        if not linear.only_reacts_and_diffuses(equation) and (
            patterned or pattern_wavenumber(equation)
        ):
            return True
    return False


def _mass_lines(result: Result, key: str) -> Iterator[str]:
    """Only what is found is reported, as most masses change smoothly."""
    groups: dict[str, dict[str, list[mass_transitions.Point]]] = {}
    for (framework, name, others), series in _series_by_branch(result).items():
        points = mass_transitions.read_points(series, key)
        groups.setdefault(_title(framework, others), {})[name] = points
    for title, group in groups.items():
        for name, points in group.items():
            if text := mass_transitions.describe_branch(points, key):
                yield f"  {title}, {name}: {text}"
        pair = _loop_branches(group)
        if pair and (loop := mass_transitions.describe_loop(*(group[name] for name in pair))):
            text, is_hysteresis = loop
            plain = f"  {title}, {' against '.join(pair)}: {text}"
            yield _loop_line(title, pair, text) if is_hysteresis else plain


def _title(framework: str, others: Sequence[tuple[str, float]]) -> str:
    return ", ".join([framework, *(f"{name} = {value:.10g}" for name, value in others)])


def _loop_branches(names: Collection[str]) -> list[str]:
    """The two branches that are compared for hysteresis; none if there is only one."""
    pair = [name for name in ("up", "down", "fresh") if name in names][:2]
    return pair if len(pair) == 2 else []


def _loop_line(title: str, pair: Sequence[str], text: str) -> str:
    return f"  {title}, hysteresis loop ({' against '.join(pair)}): {text}"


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
    text = f"width between {width[0]:.6g} and {width[1]:.6g}"
    if width[0] > 0:
        return text
    for one, other in itertools.product(first.decided, second.decided):
        if one.value == other.value and one.phase != other.phase:
            drifting = ", still drifting" * (one.drifting or other.drifting)
            powers = f"power {one.power:.3g} against {other.power:.3g}{drifting}"
            return f"{text}; the branches differ at {one.value:.10g} ({powers})"
    return f"{text} (no hysteresis resolved)"


def _caveats(states: Sequence[State], missing: int) -> str:
    text = f", with {missing} failed or unfinished point(s) left out" if missing else ""
    if undecided := [f"{s.value:.10g}" for s in states if s.phase == "undecided"]:
        text += f", undecided at {', '.join(undecided)}"
    if drifting := [f"{s.value:.10g}" for s in states if s.drifting]:
        text += f", still drifting at {', '.join(drifting)} (raise time.end)"
    return text
