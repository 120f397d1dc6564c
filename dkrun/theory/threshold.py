"""Where the uniform state turns unstable."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from dkrun.models.family import Family
from dkrun.theory.linear import (
    can_pattern,
    has_infinite_limit,
    leading_wave,
    softest_in_box,
    softest_mode,
)
from dkrun.theory.measured import is_near
from dkrun.theory.uniform import UniformState, uniform_state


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


def find_threshold(
    families: Iterable[Family], masses: tuple[float, ...] | None = None
) -> Threshold | None:
    """The threshold of the first family of equations that has one.

    It is that of the uniform state which the reactions lead to from the species' `masses`, by
    default those of the config's start.
    """
    # A family varies a parameter or a share. A sweep may also vary a reaction's rate.
    varied = (each for each in families if not each.key.startswith("model.reactions."))
    return next(filter(None, (_threshold_in(family, masses) for family in varied)), None)


def _threshold_in(family: Family, masses: tuple[float, ...] | None) -> Threshold | None:
    @functools.cache
    def at(value: float) -> UniformState | None:
        if (equation := family.at(value)) is None:
            return None
        # The search goes far from the given value, where a D such as ρ^p can overflow.
        with np.errstate(over="ignore", invalid="ignore"):
            state = uniform_state(equation.with_masses(masses) if masses else equation)
            if not (state and np.isfinite(D := state.diffusivities).all() and D.min() >= 0):
                return None
        return state if state.free_diffusivity(np.ones(1)) > 0 else None

    def margin(value: float) -> float:
        return softest_mode(state)[1] if (state := at(value)) else math.nan

    @functools.cache
    def margin_in_box(value: float) -> float:
        return softest_in_box(state, near)[1] if (state := at(value)) else math.nan

    def is_one_state(low: float, high: float) -> bool:
        one, other = at(low), at(high)
        return not (one and other) or is_near(one.densities, other.densities, 0.01)

    infinite = _root(margin, family.value, is_one_state)
    near = softest_mode(state)[0] if infinite and (state := at(infinite[0])) else 0.0
    box = _root(margin_in_box, infinite[0] if infinite else family.value, is_one_state)
    found = infinite or box
    critical = at(found[0]) if found else None
    if not (found and critical and can_pattern(critical.equation)):
        return None
    wavenumber = near if infinite else softest_in_box(critical)[0]
    unbounded = infinite and has_infinite_limit(critical.equation)
    # The least stable direction need not be that of one of the box's modes.
    in_box = critical.drifts.anisotropic and not unbounded
    eigenvalue = leading_wave(critical)[1] if in_box else critical.eigenvalue(wavenumber)
    return Threshold(
        family.key,
        found[0] if unbounded else None,
        box[0] if box else None,
        wavenumber,
        found[1],
        float(eigenvalue.imag),
    )


def _root(
    margin: Callable[[float], float], start: float, is_one_state: Callable[[float, float], bool]
) -> tuple[float, bool] | None:
    """The zero of `margin` nearest to `start`, and whether it is negative above that zero.

    Where bistable reactions lead to a stable state on one side and to an unstable one on the
    other, the margin changes sign without a zero. `is_one_state` tells that from two values.
    """
    from scipy.optimize import brentq

    if start:
        factors = 2.0 ** np.array([0.1, 0.5, 1, 2, 3, 5, 8, 12])
        outward = [start * factors, start / factors]
    else:
        sizes = 2.0 ** np.array([0.2, 1, 2, 4, 6, 10, 16, 18, 20, 24]) / 1e4
        outward = [sizes, -sizes]
    ends = [(start, margin(start))] * 2
    for values in zip(*outward, strict=True):
        for side, value in enumerate(values):
            (low, below), (high, above) = sorted([ends[side], (value, there := margin(value))])
            if below * above <= 0:
                with contextlib.suppress(ValueError):  # The margin is NaN somewhere between.
                    zero = brentq(margin, low, high, xtol=1e-10 * (high - low))
                    if is_one_state(zero - 1e-7 * (high - low), zero + 1e-7 * (high - low)):
                        return zero, above < below
            ends[side] = value, there
    return None
