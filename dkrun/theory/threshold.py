"""Where the uniform state turns unstable."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from dkrun.models.family import Family
from dkrun.theory.linear import applies, can_pattern, eigenvalue, softest_in_box, softest_mode


class Threshold(NamedTuple):
    """The critical value of a key for an infinite system, and for the box's own modes."""

    key: str
    #: None where the interactions span the box.
    infinite: float | None
    box: float | None
    wavenumber: float
    unstable_above: bool
    #: The angular frequency of the first unstable wave: 0 unless it travels or oscillates.
    frequency: float = 0.0


def find_threshold(families: Iterable[Family]) -> Threshold | None:
    """The threshold of the first family of equations that has one."""
    return next(filter(None, map(_threshold_in, families)), None)


def _threshold_in(family: Family) -> Threshold | None:
    at = functools.cache(family.at)

    def margin(value: float, in_box: bool) -> float:
        equation = at(value)
        if not (equation and applies(equation)):
            return math.nan
        if equation.is_plain and not equation.sole.uniform_response[0] > 0:
            return math.nan
        return (softest_in_box if in_box else softest_mode)(equation)[1]

    infinite = _root(lambda value: margin(value, False), family.value)
    box = _root(lambda value: margin(value, True), infinite[0] if infinite else family.value)
    found = infinite or box
    critical = at(found[0]) if found else None
    if not (found and critical and can_pattern(critical)):
        return None
    unbounded = infinite and all(f.has_own_range for f in critical.interactions)
    wavenumber = (softest_mode if unbounded else softest_in_box)(critical)[0]
    frequency = 0.0 if critical.is_plain else float(eigenvalue(critical, wavenumber).imag)
    return Threshold(
        family.key,
        found[0] if unbounded else None,
        box[0] if box else None,
        wavenumber,
        found[1],
        frequency,
    )


def _root(margin: Callable[[float], float], start: float) -> tuple[float, bool] | None:
    """The zero of `margin` nearest to `start`, and whether it is negative above that zero."""
    from scipy.optimize import brentq

    factors = 2.0 ** np.array([0.1, 0.5, 1, 2, 3, 5, 8, 12])
    if start:
        outward = [start * factors, start / factors]
    else:
        outward = [factors**2 / 1e4, -(factors**2) / 1e4]
    ends = [(start, margin(start))] * 2
    for values in zip(*outward, strict=True):
        for side, value in enumerate(values):
            (low, below), (high, above) = sorted([ends[side], (value, there := margin(value))])
            if below * above <= 0:
                with contextlib.suppress(ValueError):  # Somewhere between, there is no state.
                    return brentq(margin, low, high, xtol=1e-10 * (high - low)), above < below
            ends[side] = value, there
    return None
