"""Where the uniform state turns unstable, and to which wavelength."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dkrun.config import Config
from dkrun.errors import InputError
from dkrun.models.equation import Equation, build_equation


class Threshold(NamedTuple):
    """The critical value of a key for an infinite system, and for the box's own modes."""

    key: str
    infinite: float
    box: float | None
    wavenumber: float
    unstable_above: bool


def softest_mode(equation: Equation) -> tuple[float, float]:
    """The wavenumber at which D_c(k) is lowest, and that value: negative means unstable."""
    k = np.linspace(0, 8 * max(f.wavenumber for f in equation.radial_functions), 1000)
    for _ in range(5):
        values = equation.collective_diffusivity(k)
        best = int(np.argmin(values))
        found = float(k[best]), float(values[best])
        k = np.linspace(k[max(best - 1, 0)], k[min(best + 1, k.size - 1)], 21)
    return found


def pattern_wavelength(config: Config) -> float | None:
    """The wavelength that turns unstable first.

    Under attraction that is the longest one, so the fastest growing one is given instead.
    """
    equation = build_equation(config)
    if not (equation.nonlocal_ and equation.homogeneous):
        return None
    scale = max(f.wavenumber for f in equation.radial_functions)
    k, lowest = softest_mode(equation)
    D, local, _ = equation.uniform_response()
    if lowest >= (D + local) * (1 - 1e-6):
        return None
    if k > 1e-3 * scale:
        return 2 * math.pi / k
    if lowest >= 0:
        return None
    ks = np.linspace(0, 2 * scale, 4001)[1:]
    return 2 * math.pi / float(ks[np.argmin(ks**2 * equation.collective_diffusivity(ks))])


def find_threshold(config: Config, key: str | None = None) -> Threshold | None:
    """The threshold in a key of the model, with the others held.

    Without a key, the model's control parameter is taken; for a custom model, the first of the
    swept and then of its other parameters that has a threshold.
    """
    terms = config.model.terms(len(config.grid.shape), math.prod(config.grid.length))
    if not (terms.kernel or terms.pair_potential):
        return None
    for each in [key] if key else _candidate_keys(config):
        if each.startswith("model.") and (found := _threshold_in(config, each)):
            return found
    return None


def _candidate_keys(config: Config) -> list[str]:
    if config.model.control_parameter:
        return [f"model.{config.model.control_parameter}"]
    swept = list(config.sweep.parameters) if config.sweep else []
    return swept + [f"model.parameters.{name}" for name in getattr(config.model, "parameters", ())]


def _threshold_in(config: Config, key: str) -> Threshold | None:
    name = key.rsplit(".", 1)[1]
    parameters = getattr(config.model, "parameters", None)
    start = float(getattr(config.model, name) if parameters is None else parameters[name])

    def equation_at(value: float) -> Equation:
        change = {name: value} if parameters is None else {"parameters": parameters | {name: value}}
        model = config.model.model_copy(update=change)
        return build_equation(config.model_copy(update={"model": model}))

    def margin(value: float, in_box: bool) -> float:
        if parameters is None and value < 0:  # No named model with a threshold allows that.
            return math.nan
        try:
            equation = equation_at(value)
        except InputError:
            return math.nan
        if not (equation.homogeneous and equation.uniform_response()[0] > 0):
            return math.nan
        if not equation.nonlocal_:
            return float(equation.collective_diffusivity(0.0))
        return _lowest_in_box(equation) if in_box else softest_mode(equation)[1]

    infinite = _root(lambda value: margin(value, False), start)
    if infinite is None or not equation_at(infinite[0]).nonlocal_:
        return None
    box = _root(lambda value: margin(value, True), infinite[0])
    wavenumber = softest_mode(equation_at(infinite[0]))[0]
    return Threshold(key, infinite[0], box[0] if box else None, wavenumber, infinite[1])


def _lowest_in_box(equation: Equation) -> float:
    k = np.unique(equation.grid.wavenumbers())[1:]
    highest = max(8 * max(f.wavenumber for f in equation.radial_functions), k[0])
    return float(equation.collective_diffusivity(k[k <= highest]).min())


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
