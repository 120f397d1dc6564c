"""The masses of a stored series, and the uniform state that they put it in."""

import math
from collections.abc import Sequence

import numpy as np

from dkrun.config.timeline import build_timeline
from dkrun.models.building import build_equation
from dkrun.models.equation import Equation
from dkrun.models.family import families
from dkrun.numerics.buffers import Array
from dkrun.observables.base import mass_keys
from dkrun.storage.result import Series
from dkrun.theory import kinetics, linear
from dkrun.theory.measured import (
    SAME_STATE,
    is_near,
    is_nearly_uniform,
    is_steady,
    mass_row,
    steady_masses,
    with_measured_masses,
)
from dkrun.theory.threshold import Threshold, find_threshold


def particle_number(series: Series) -> int | None:
    """N, or None without noise."""
    return None if series.framework == "deterministic" else series.config.N


def mass_history(series: Series, equation: Equation) -> Array:
    """The mean masses over the realizations so far, with the axes (time, species)."""
    name, count = mass_row(equation), len(equation.species)
    return (series[name] if name in series else np.zeros(0)).reshape(-1, count)


def measured_equation(series: Series, equation: Equation, sample: int | None = None) -> Equation:
    """The series' equation with its masses at a sample, or by default over the averaging window.

    A series that has not come so far gives its latest masses.
    """
    history = mass_history(series, equation)
    first = build_timeline(series.config).window if sample is None else sample
    latest = np.flatnonzero(np.isfinite(history).all(axis=1)).max(initial=0)
    first = min(first, int(latest))
    chosen = history[first:] if sample is None else history[first : first + 1]
    return with_measured_masses(equation, chosen, particle_number(series))


def mass_statistic(series: Series, equation: Equation, statistic: str) -> Array:
    """The "error" or the "drift" of each species' mean mass; 0 where the summary has none."""
    return np.array([series.attrs.get(f"{key}_{statistic}", 0.0) for key in mass_keys(equation)])


def is_well_mixed(series: Series, equation: Equation) -> bool:
    """Whether the rate equations may be applied to the measured masses, which `equation` has.

    A patch can grow where the same mass, spread evenly, would die out. So each species must be
    nearly uniform in the window's first and last snapshot, unless the reactions are linear.
    """
    if kinetics.is_first_order(equation):
        return True
    times, N = series["snapshot_time"], particle_number(series)
    opening = series["time"][: build_timeline(series.config).window + 1].max(initial=-math.inf)
    one_particle, last = 1 / (N * equation.grid.cell_volume) if N else 0.0, len(times) - 1
    name = "species_density" if equation.is_mixture else "density"
    return name in series and all(
        is_nearly_uniform(density, one_particle)
        for index in {min(int(np.searchsorted(times, opening)), last), last} - {-1}
        for density, mass in zip(
            series.frame(name, index).reshape(len(equation.species), -1),
            equation.masses,
            strict=True,
        )
        if mass
    )


def is_in_several_states(series: Series, equation: Equation) -> bool:
    """Whether no one uniform state's theory holds for a noisy series with these measured masses.

    Either a front divides the box, or the realizations' masses scatter far more than shot noise.
    """
    if not ((N := particle_number(series)) and equation.reactions):
        return False
    if linear.only_reacts_and_diffuses(equation) and not (
        is_steady(equation) or is_well_mixed(series, equation)
    ):
        return True
    error = mass_statistic(series, equation, "error").max()
    scatter = error * math.sqrt(series.attrs["realizations_done"])
    return bool(scatter > SAME_STATE * equation.mass + 2 * math.sqrt(equation.mass / N))


def thresholds_along(branches: Sequence[Sequence[Series]], key: str) -> list[list[Threshold]]:
    """For each branch, the linear thresholds in a key of the uniform states at its two ends."""
    known: dict[object, Threshold | None] = {}
    found = []
    for branch in branches:
        distinct = {}
        for end in (branch[0], branch[-1]):
            masses = _masses_of_other_state(end)
            config = (end if masses else branch[0]).config
            written = repr((config.model, config.grid, config.initial, config.constants()))
            system = written, masses, build_equation(config).masses
            if system not in known:
                known[system] = find_threshold(families(config, key), masses)
            if threshold := known[system]:
                distinct[f"{threshold.box or threshold.infinite or 0:.5g}"] = threshold
        found.append(list(distinct.values()))
    return found


def _masses_of_other_state(series: Series) -> tuple[float, ...] | None:
    """The series' masses, if it is in another uniform state than its config's start leads to."""
    start = build_equation(series.config)
    measured = measured_equation(series, start)
    if measured is start or not is_steady(measured):
        return None
    expected = steady_masses(start)
    same = expected is not None and is_near(expected, measured.masses)
    return None if same else measured.masses
