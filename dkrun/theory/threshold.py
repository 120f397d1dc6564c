"""Where the uniform state turns unstable."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from dkrun.models.equation import Equation
from dkrun.models.family import Family
from dkrun.numerics.shells import shells_of
from dkrun.theory.linear import collective_diffusivity, softest_mode


class Threshold(NamedTuple):
    """The critical value of a key for an infinite system, and for the box's own modes."""

    key: str
    infinite: float
    box: float | None
    wavenumber: float
    unstable_above: bool


def find_threshold(families: Iterable[Family]) -> Threshold | None:
    """The threshold of the first family of equations that has one."""
    return next(filter(None, map(_threshold_in, families)), None)


def _threshold_in(family: Family) -> Threshold | None:
    def margin(value: float, in_box: bool) -> float:
        equation = family.at(value)
        if not (equation and equation.homogeneous and equation.sole.uniform_response[0] > 0):
            return math.nan
        if not equation.nonlocal_:
            return float(collective_diffusivity(equation, 0.0))
        return _lowest_in_box(equation) if in_box else softest_mode(equation)[1]

    infinite = _root(lambda value: margin(value, False), family.value)
    critical = family.at(infinite[0]) if infinite else None
    if not (infinite and critical and critical.nonlocal_):
        return None
    box = _root(lambda value: margin(value, True), infinite[0])
    wavenumber = softest_mode(critical)[0]
    return Threshold(family.key, infinite[0], box[0] if box else None, wavenumber, infinite[1])


def _lowest_in_box(equation: Equation) -> float:
    k = shells_of(equation.grid).distinct_wavenumbers
    highest = max(8 * max(f.wavenumber for f in equation.radial_functions), k[0])
    return float(collective_diffusivity(equation, k[k <= highest]).min())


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
                return brentq(margin, low, high, xtol=1e-10 * (high - low)), above < below
            ends[side] = value, there
    return None
