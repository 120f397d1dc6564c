"""The times at which a run is sampled and photographed."""

import bisect
import functools
import itertools
import math
from fractions import Fraction
from typing import NamedTuple

from dkrun.config.output import MAX_FRAMES
from dkrun.config.schema import Config
from dkrun.errors import InputError

#: With log spacing from a start at 0 or before, the first output comes after this share of the run.
FIRST_SHARE = 1e-3


class Timeline(NamedTuple):
    """Sample and snapshot times. One that is in both lists is the same float in both."""

    samples: tuple[float, ...]
    snapshots: tuple[float, ...]
    #: The index of the first sample in the averaging window.
    window: int


def build_timeline(config: Config) -> Timeline:
    time, output = config.time, config.output
    ends = (*time.extended_from, time.end)
    spaced = (
        _times if output.spacing == "linear" else functools.partial(_log_times, output.first_time)
    )
    samples = spaced(time.start, ends, output.samples)
    average_from = time.midpoint if output.average_from is None else output.average_from
    rounding = 8 * math.ulp(max(abs(average_from), abs(time.start)))
    window = min(bisect.bisect_left(samples, average_from - rounding), len(samples) - 1)
    return Timeline(samples, spaced(time.start, ends, output.snapshots), window)


def shortest_interval(config: Config) -> float:
    """The shortest time between samples or between snapshots, apart from the one at an end."""
    first_end = (*config.time.extended_from, config.time.end)[0]
    timeline = build_timeline(config)
    firsts = timeline.samples[:3], timeline.snapshots[:3]
    return min(b - a for times in firsts for a, b in itertools.pairwise(times) if a < first_end)


def _exact(value: float) -> Fraction:
    """The decimal number that the user wrote."""
    return Fraction(str(value))


@functools.lru_cache(maxsize=8)
def _times(start: float, ends: tuple[float, ...], count: int) -> tuple[float, ...]:
    """`count` even times up to the first end, that spacing beyond it, and every end."""
    origin = _exact(start)
    spacing = (_exact(ends[0]) - origin) / (count - 1)
    unit = math.lcm(origin.denominator, spacing.denominator)
    offset, stride = int(origin * unit), int(spacing * unit)
    intervals = (_exact(ends[-1]) - origin) // spacing
    if intervals > MAX_FRAMES:
        raise InputError(
            f"time.end: at the spacing of the first run this takes over {MAX_FRAMES} output "
            "times, the limit; start a new run from this one, with initial.kind: file"
        )
    times = {(offset + index * stride) / unit for index in range(intervals + 1)}
    if len(times) <= intervals:
        raise InputError(
            f"{count} output times between time.start and time.end are too close to tell apart; "
            "use fewer, or a time.start nearer to zero"
        )
    return tuple(sorted(times.union(map(float, ends))))


@functools.lru_cache(maxsize=8)
def _log_times(
    first: float | None, start: float, ends: tuple[float, ...], count: int
) -> tuple[float, ...]:
    """`count` times in even ratios up to the first end, that ratio beyond it, and every end.

    The ratios are of t itself if the run starts after 0, and else of the time since its start.
    """
    origin = min(start, 0.0)
    if first is None:
        first = start if start > 0 else start + FIRST_SHARE * (ends[0] - start)
    intervals = count - 1 - (first > start)
    growth = math.log((ends[0] - origin) / (first - origin))
    reach = math.log((ends[-1] - origin) / (first - origin)) / growth
    if intervals * reach > MAX_FRAMES:
        raise InputError(f"time.end: this takes over {MAX_FRAMES} output times, the limit")
    shares = (index / intervals for index in range(math.ceil(intervals * reach)))
    times = (origin + (first - origin) * math.exp(growth * share) for share in shares)
    apart = [t for t in times if not any(math.isclose(t, end, rel_tol=1e-12) for end in ends)]
    result = tuple(sorted({start, *apart, *ends}))
    if len(result) < count:
        raise InputError(
            f"{count} output times in even ratios are too close to tell apart; use fewer"
        )
    return result
