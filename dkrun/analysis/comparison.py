"""How far a number moves when a run is refined, and what that says of its error."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from dkrun.numerics.buffers import Array

Verdict = Literal["converged", "too noisy to tell", "not converged", "cannot be told from 0"]
#: How sure it must be that an error is below the tolerance, and that it is above.
_SURE_BELOW, _SURE_ABOVE = 0.95, 0.995
#: A change of more than this share is too large for an order to hold.
_ASYMPTOTIC = 0.25


class Refinement(NamedTuple):
    """A spacing in time or space, divided by a factor. The order is None where it is unclear."""

    what: Literal["step", "grid", "headings", "samples"]
    factor: int
    order: float | None

    @property
    def lowest_order(self) -> float:
        """The order, or else the first. Passages that samples miss fall only as √spacing."""
        return self.order or (0.5 if self.what == "samples" else 1)

    @property
    def gain(self) -> float:
        """The coarse run's error over the change."""
        return float(1 / (1 - self.factor**-self.lowest_order))


@dataclass(frozen=True)
class Comparison:
    """One quantity of one framework under one refinement. A profile has no `value`."""

    framework: str
    refinement: str
    factor: int
    quantity: str
    value: float | None
    refined: float | None
    #: The change and its standard error, as shares of the quantity's size.
    change: float
    change_error: float
    #: The given run's error that this change implies, as such a share.
    error: float
    extrapolated: float | None
    verdict: Verdict
    #: For a verdict that is too noisy to tell, how many times the realizations would settle it.
    more_realizations: float | None


class Judge(NamedTuple):
    """Compares batches of the given run and of the refined one, which are paired by their seeds."""

    framework: str
    refinement: Refinement
    tolerance: float

    def numbers(
        self, name: str, given: Array, refined: Array, size: float, granularity: float
    ) -> Comparison:
        count, shifts, size = len(given), refined - given, max(size, 1e-300)
        shift, error = float(shifts.mean()), _error_of_mean(shifts)
        beyond = max(abs(shift) - granularity, 0)
        low = (beyond - _quantile(count, _SURE_ABOVE) * error) / size
        high = (beyond + _quantile(count, _SURE_BELOW) * error) / size
        clear = (
            self.refinement.order
            and not granularity
            and low > 0
            and abs(shift) < _ASYMPTOTIC * size
        )
        limit = float(given.mean() + self.refinement.gain * shift) if clear else None
        values = float(given.mean()), float(refined.mean()), limit
        return self._verdict(name, values, shift / size, error / size, (low, beyond / size, high))

    def profiles(self, name: str, given: Array, refined: Array) -> Comparison:
        """The rms change over the rms of the profile. Only what different batches share counts."""
        count = len(given)
        shifts = (refined - given).reshape(count, -1) / np.linalg.norm(given.mean(axis=0))
        products = shifts @ shifts.T
        square, error = float(products[0, 0]), 0.0
        if count > 1:
            np.fill_diagonal(products, 0)
            square = products.sum() / (count * (count - 1))
            without = (products.sum() - 2 * products.sum(axis=0)) / ((count - 1) * (count - 2))
            error = float(without.std() * math.sqrt(count - 1))
        low, change, high = (
            math.sqrt(max(square + sigmas * error, 0))
            for sigmas in (-_quantile(count, _SURE_ABOVE), 0, _quantile(count, _SURE_BELOW))
        )
        spread = math.sqrt(change**2 + error) - change
        return self._verdict(name, (None, None, None), change, spread, (low, change, high))

    def _verdict(
        self,
        name: str,
        values: tuple[float | None, float | None, float | None],
        change: float,
        change_error: float,
        bounds: tuple[float, float, float],
    ) -> Comparison:
        low, error, high = (self.refinement.gain * bound for bound in bounds)
        verdict: Verdict = "converged" if high <= self.tolerance else "not converged"
        more = None
        if low <= self.tolerance < high:
            # A change that is within its own noise says nothing of how far the error is from 0.
            room = max(abs(self.tolerance - error * (2 * error > high)), self.tolerance / 2)
            verdict, more = "too noisy to tell", max((1.5 * (high - error) / room) ** 2, 2.0)
        what, factor, _ = self.refinement
        value, refined, limit = values
        found = change, change_error, error, limit, verdict, more
        return Comparison(self.framework, what, factor, name, value, refined, *found)


def bound_if_zero(given: Array, refined: Array) -> float | None:
    """The largest size that a number can have, if its batches cannot tell it from 0."""
    both = (given + refined) / 2
    size, doubt = abs(float(both.mean())), _quantile(len(both), _SURE_ABOVE) * _error_of_mean(both)
    return size + doubt if size < doubt else None


def _error_of_mean(values: Array) -> float:
    return float(values.std(ddof=1) / math.sqrt(len(values))) if len(values) > 1 else 0.0


def _quantile(count: int, probability: float) -> float:
    """Student's."""
    return float(special.stdtrit(count - 1, probability)) if count > 1 else 0.0
