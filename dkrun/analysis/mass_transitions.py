"""Where a mass jumps or dies out along a branch of a sweep, and where two branches differ in it.

Two points cannot tell a jump from a steep but smooth change. So a jump is reported only where the
rate equations of the uniform state have one between the points.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dkrun.config.timeline import build_timeline
from dkrun.errors import InputError
from dkrun.models.building import build_equation
from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array
from dkrun.storage.masses import (
    is_well_mixed,
    mass_history,
    mass_statistic,
    measured_equation,
    particle_number,
)
from dkrun.storage.result import Series
from dkrun.theory import kinetics, linear
from dkrun.theory.measured import SAME_STATE, is_near

#: Two masses differ if they are this many errors apart, as well as the share `SAME_STATE`.
_ERRORS = 5
#: A point has settled if its masses are within this share of the rate equations' limit.
_SETTLED = 0.2
#: Without rate equations, a falling mass below this share of the branch's largest has died out.
_TRACE = 1e-3
#: A change is smooth if bisection shrinks it below this share.
_JUMP = 0.05
#: It is a jump if halving keeps the first share of it, in an interval that is at most the second
#: share of its distance from the nearer point.
_KEPT, _NARROW = 0.9, 2.0**-12
#: Within this share of its value, an interval lies at the point itself.
_AT_THE_POINT = 1e-9
_MOST_BISECTIONS = 60


class Point(NamedTuple):
    """One finished point of a branch. Each array has an entry for each species."""

    value: float
    series: Series
    #: The equation with the mean masses over the averaging window.
    equation: Equation
    errors: Array
    #: The change across the window, as a share of the mass; 0 if it does not drift.
    drifts: Array
    #: Whether it is uniform enough for the rate equations.
    mixed: bool
    #: The masses at which the rate equations end, if those describe this point.
    limit: Array | None
    #: Whether the point has come near that limit.
    settled: bool
    #: Whether the mass is 0 throughout the second half of the window.
    empty: Array
    #: Whether the mass rises across the window, beyond its noise.
    rising: Array
    #: The least and the greatest mass in the window, with the axes (bound, species).
    span: Array

    @property
    def masses(self) -> Array:
        return np.array(self.equation.masses)


def read_points(branch: Sequence[Series], key: str) -> list[Point]:
    """The finished points whose mass is a result, from series in the order of their values."""
    finished = (each for each in branch if each.status == "complete" and "mass" in each.attrs)
    return [_read_point(series, series.values[key]) for series in finished]


def _read_point(series: Series, value: float) -> Point:
    equation = measured_equation(series, build_equation(series.config))
    masses, drifts = np.array(equation.masses), mass_statistic(series, equation, "drift")
    window = mass_history(series, equation)[build_timeline(series.config).window :]
    mixed = is_well_mixed(series, equation)
    limit, settled = _limit(equation) if mixed else None, False
    if limit is not None:
        settled = is_near(np.where((limit == 0) & (drifts < 0), 0, masses), limit, _SETTLED)
        if not (settled or drifts.any() or linear.only_reacts_and_diffuses(equation)):
            limit = None  # A steady pattern can keep masses that no uniform state has.
    errors = mass_statistic(series, equation, "error")
    if N := particle_number(series):
        # One realization gives no error. Then the shot noise and the samples' scatter stand in.
        scatter = np.maximum(np.sqrt(masses / N), 0 if settled else window.std(axis=0))
        errors = np.maximum(errors, scatter / np.sqrt(series.attrs["realizations_done"]))
    empty = window[len(window) // 2 :].max(axis=0) <= 0
    rising = drifts > 0 if N else window[-1] > window[0]
    span = np.array([window.min(axis=0), window.max(axis=0)])
    return Point(
        value, series, equation, errors, drifts, mixed, limit, settled, empty, rising, span
    )


def _limit(equation: Equation) -> Array | None:
    """The masses at which the rate equations end, if the model has them and they do."""
    known = kinetics.has_rate_equations(equation)
    densities = kinetics.final_densities(equation) if known else None
    return None if densities is None else densities * equation.grid.volume


def _apart(one: Array, other: Array) -> Array:
    return np.asarray(np.abs(one - other) > SAME_STATE * np.maximum(one, other))


def _differing(one: Point, other: Point) -> Array:
    """Whether each mass differs clearly between two points, and does not merely lag behind."""
    clear = np.abs(one.masses - other.masses) > _ERRORS * np.hypot(one.errors, other.errors)
    if one.limit is not None and other.limit is not None:
        clear &= _apart(one.limit, other.limit)
    else:
        ahead = other.masses - one.masses
        clear &= (one.drifts * ahead <= 0) & (other.drifts * ahead >= 0)
        # Two phases of one cycle have different means, but pass through the same masses.
        clear &= (one.span[1] < other.span[0]) | (other.span[1] < one.span[0])
    return np.asarray(clear & _apart(one.masses, other.masses))


def _fates(points: Sequence[Point]) -> Array:
    """For each point and species: −1 if it dies out, 1 if it lasts, and 0 if that is still open."""
    trace, fates = _TRACE * np.max([point.masses for point in points], axis=0), []
    for point in points:
        if point.limit is None:
            gone = (point.masses <= trace) & (point.drifts < 0)
            fate = np.where(gone, -1, point.drifts >= 0)
        else:
            fate = np.where(point.limit > 0, 1, -1)
        fate = np.where(point.rising, np.maximum(fate, 0), fate)
        fates.append(np.where(point.empty, -1, fate))
    return np.array(fates)


def _jumping(low: Point, high: Point, key: str) -> Array:
    """Whether each mass jumps in the rate equations between two settled points.

    The swept value and the starting masses go together from one point's to the other's. The
    interval is halved again and again, and the half with the larger change is kept. A smooth
    change shrinks with the interval, and a jump does not. But 1/k over many decades changes almost
    wholly beside one point, so the interval must get narrow against its distance from the points.
    """
    changed, below, above = _differing(low, high), low.limit, high.limit
    assert below is not None and above is not None
    change, left, right = np.where(changed, np.abs(above - below), np.inf), 0.0, 1.0

    def gap(one: Array, other: Array) -> Array:
        return np.asarray(np.abs(one - other) / change)

    for _ in range(_MOST_BISECTIONS):
        if (before := gap(below, above).max()) < _JUMP:
            break
        middle = (left + right) / 2
        if (there := _limit_between(low, high, key, middle)) is None:
            # At a bifurcation itself the rate equations are too slow to follow.
            middle = left + 0.4 * (right - left)
            if (there := _limit_between(low, high, key, middle)) is None:
                break
        if gap(below, there).max() > gap(there, above).max():
            right, above = middle, there
        else:
            left, below = middle, there
        nearer, distance = (low, left) if left < 1 - right else (high, 1 - right)
        if distance + right - left <= _NARROW and not nearer.masses.all():
            break  # A population that chance has killed would grow again from any trace.
        distance = max(distance, _AT_THE_POINT * abs(nearer.value / (high.value - low.value)))
        if right - left <= _NARROW * min(distance, 1) and gap(below, above).max() > _KEPT * before:
            return np.asarray(gap(below, above) >= _JUMP)
    return np.zeros(len(change), bool)


def _limit_between(low: Point, high: Point, key: str, share: float) -> Array | None:
    """The rate equations' final masses, a share of the way from one point to the other."""
    config, value = low.series.config, low.value + share * (high.value - low.value)
    try:
        if key == "N":  # Formulas take any N, and whole numbers would make steps of their own.
            config = config.model_copy(update={key: value})
        else:
            config = config.updated({key: value})
        equation = build_equation(config)
    except InputError:  # The key takes only whole numbers, say.
        return None
    start = (1 - share) * low.masses + share * high.masses
    return _limit(equation.with_masses(tuple(start.tolist())))


def describe_branch(points: Sequence[Point], key: str) -> str:
    """A branch's jumps and extinctions in words; empty if it has none."""
    found: dict[tuple[int, int], tuple[int, str]] = {}
    for i, j in itertools.pairwise(i for i, point in enumerate(points) if point.settled):
        mixed = all(point.mixed for point in points[i:j])
        if mixed and (jumps := _jumping(points[i], points[j], key)).any():
            found[i, j] = _most_changed(points[i], points[j], jumps), "a jump"
    for i, j, species in _extinctions(points):
        abrupt = found.get((i, j), (0, ""))[1].startswith("a jump")
        found[i, j] = species, "a jump to extinction" if abrupt else "extinction"
    texts = []
    for (i, j), (species, kind) in sorted(found.items()):
        low, high = (f"{p.value:.10g} ({_mass_text(p, species)})" for p in (points[i], points[j]))
        texts.append(f"between {low} and {high}, {kind}{_drift_text(points[i : j + 1], species)}")
    return "; ".join(texts)


def _extinctions(points: Sequence[Point]) -> Iterator[tuple[int, int, int]]:
    """The indices of two points between which a species of the start dies out, and its own."""
    if not points:
        return
    started = np.any([build_equation(points[i].series.config).masses for i in (0, -1)], axis=0)
    for species, fates in enumerate(_fates(points).T):
        for i, j in itertools.pairwise(np.flatnonzero(fates).tolist()):
            if started[species] and fates[i] != fates[j]:
                yield i, j, species


def describe_loop(first: Sequence[Point], second: Sequence[Point]) -> tuple[str, bool] | None:
    """Where two branches differ in a mass, if they do, and whether that shows hysteresis.

    It does not if one branch has lost a species: a mass of 0 lasts even where it is unstable.
    """
    if not (first and second):
        return None
    points = [*first, *second]
    dies, apart = _fates(points) < 0, []
    theirs = {point.value: j for j, point in enumerate(second, len(first))}
    for i, one in enumerate(first):
        j = theirs.get(one.value, i)
        if (differing := _differing(one, points[j]) & ~(dies[i] & dies[j])).any():
            apart.append((one, points[j], differing))
    if not apart:
        return None
    lost = all(((one.empty | other.empty) & differing).any() for one, other, differing in apart)
    one, other, differing = apart[len(apart) // 2]
    species = _most_changed(one, other, differing)
    span = f"from {apart[0][0].value:.10g} to {apart[-1][0].value:.10g}, as " * (len(apart) > 1)
    masses = f"{_mass_text(one, species)} against {_mass_text(other, species)}"
    drifting = _drift_text([point for *pair, _ in apart for point in pair], species)
    text = f"the branches differ {span}at {one.value:.10g} ({masses}){drifting}"
    if lost:
        text += (
            ". One branch has none left to grow from, so this is hysteresis only if a small "
            "population would die out there too"
        )
    return text, not lost


def _most_changed(one: Point, other: Point, among: Array) -> int:
    """Which of some species changes by the largest share of its mass."""
    larger = np.maximum(np.maximum(one.masses, other.masses), 1e-300)
    return int(np.argmax(among * np.abs(one.masses - other.masses) / larger))


def _mass_text(point: Point, species: int) -> str:
    names = point.equation.names
    name = f"mass of {names[species]}" if len(names) > 1 else "mass"
    if point.empty[species] or not point.masses[species]:
        return f"{name} 0"
    falling = point.limit is not None and not (point.limit[species] or point.rising[species])
    return f"{name} {point.masses[species]:.4g}{', falling to 0' * bool(falling)}"


def _drift_text(points: Sequence[Point], species: int) -> str:
    """A mass that dies out drifts too, but a longer run would not change its fate."""
    lasting = [p for p in points if not p.empty[species] and (p.limit is None or p.limit[species])]
    listed = ", ".join(dict.fromkeys(f"{p.value:.10g}" for p in lasting if p.drifts[species]))
    return f", still drifting at {listed}" if listed else ""
