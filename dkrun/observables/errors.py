"""The standard error of a mean over the window, where it can be known.

Realizations are independent, so their scatter gives it. One realization's time series gives it only
if the state forgets itself many times within the window. The series cannot show that: it looks the
same with a defect, or an orientation, that is frozen in and differs from seed to seed. So theory
must vouch for it.

The scatter misleads where a pattern can hold defects. A defect in one realization of a hundred can
cause most of the variance, and a run that has none then shows far too little scatter. No number of
realizations rules out a still rarer defect, so the error allows for one that the run has missed.
"""

import math

import numpy as np

from dkrun.numerics.buffers import Array
from dkrun.numerics.moments import Moments
from dkrun.numerics.series import drift, standard_error
from dkrun.numerics.shells import shells_of
from dkrun.observables.base import Measured, Observable, Subject, Summary
from dkrun.theory import exact, linear

#: The window must hold this many of the slowest decay times, and this many independent samples.
_DECAY_TIMES, _INDEPENDENT = 25, 10
#: From this many realizations on, their scatter alone gives the error.
_MANY_REALIZATIONS = 10
#: A pattern that can hold defects always gets an error from this many realizations on. With fewer,
#: the allowance for a missed defect can be many times the true error.
REALIZATIONS_FOR_DEFECTS = 30
#: The share by which a defect is taken to change one realization's value. In model IV's crystals a
#: typical one lowers the pattern power by 7 to 14%, and the peak of s(k) by 14 to 38%.
DEFECT_SHARE, DEFECT_SHARE_OF_PEAK = 0.2, 0.4


def uniform_rates(observable: Observable, measured: Measured) -> Array | None:
    """The decay rate of each mode of the half spectrum, if the run shows a stable uniform state."""
    subject, grid = observable.subject, observable.grid
    # Reactions can leave the mass free to wander, and then nothing forgets.
    known = grid.periodic_axes and not subject.equation.reactions
    rates = linear.growth_rate(subject.equation, grid) if known else None
    if rates is None or subject.N is None or not np.all(rates.ravel()[1:] < 0):
        return None
    s = linear.structure_function(subject.equation, subject.N, grid)
    found = observable.in_window(measured, "structure").mean(axis=0)
    compared = [(found, shells_of(grid).average(np.nan_to_num(np.asarray(s))))]
    if linear.has_different_drifts(subject.equation):
        # Lanes form where every wave is stable, and they hardly show in the total density.
        partial = Moments.unpack(measured.total("partial_structure")).mean
        theory = np.asarray(linear.partial_structure_on_shells(subject.equation, subject.N))
        if not partial.ndim:
            return None
        compared += [(partial[a, a], theory[:, a, a]) for a in range(len(partial))]
    # A pattern, or a start that has not decayed, has many times a uniform state's power.
    uniform = all(np.all(one < 3 * np.maximum(other, other.max() / 2)) for one, other in compared)
    return -rates if uniform else None


def slowest_rate(observable: Observable, measured: Measured) -> float:
    """The rate at which the density's slowest fluctuation decays; 0 where that is not known."""
    if not observable.subject.noisy or observable.subject.realizations >= _MANY_REALIZATIONS:
        return 0.0
    rates = None if observable.grid.walled_axes else uniform_rates(observable, measured)
    if rates is not None:
        return float(rates.ravel()[1:].min())
    return exact.relaxation_rate(observable.subject.equation) or 0.0


def mean_with_error(
    name: str,
    subject: Subject,
    history: Array,
    between: Moments,
    rate: float,
    size: float,
    *,
    defects: bool,
    defect_share: float = DEFECT_SHARE,
) -> Summary:
    """`name`, `name_error` and `name_drift` of a series that is averaged over the realizations.

    `between` has the moments of each realization's mean. `rate` is the slowest at which the
    quantity's correlations decay, or 0 if that is not known. A drift is a share of `size`.
    `defects` says whether the state can hold any; one changes a value by `defect_share` of `size`.
    """
    change, errors = drift(history, size, noisy=subject.noisy), []
    if between.count > 1:
        errors.append(float(np.sqrt(between.variance / between.count)))
    forgets = rate * np.ptp(subject.average.times) >= _DECAY_TIMES and history.size >= _INDEPENDENT
    if subject.noisy and forgets and not change and between.count < _MANY_REALIZATIONS:
        error = standard_error(history)
        errors += [error] if history.var() >= _INDEPENDENT * error**2 else []
    summary: Summary = {
        name: float(history.mean()),
        f"{name}_error": max(errors, default=None),
        f"{name}_drift": change,
    }
    if defects:
        summary[f"{name}_error"] = error_with_defects(between, defect_share * size)
        summary["can_hold_defects"] = 1
    return summary


def error_with_defects(between: Moments, shift: float) -> float | None:
    """√(σ²/n + (Δ/n)²) for n realizations of variance σ², or None if they are too few.

    Δ is the `shift` of one realization's value by a defect, which moves the mean by Δ/n. A few
    realizations are enough only if they differ so much that their scatter is the larger term.
    """
    if between.count < 2:
        return None
    scatter, allowance = math.sqrt(between.variance / between.count), shift / between.count
    if between.count < REALIZATIONS_FOR_DEFECTS and scatter <= allowance:
        return None
    return math.hypot(scatter, allowance)
