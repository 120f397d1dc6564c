"""Kernels and pair potentials: functions of distance, with their range and Fourier transform."""

import functools
import math

import numpy as np
from scipy import special

from dkrun.errors import InputError
from dkrun.formula.term import Term
from dkrun.models.interaction import Interaction
from dkrun.numerics.buffers import Array
from dkrun.numerics.jumps import find_jumps

#: The area of the unit sphere in each dimension.
_SURFACE = {1: 2.0, 2: 2 * math.pi, 3: 4 * math.pi}
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
#: A function may keep this fraction of its largest value beyond half the box.
_WIDEST_TAIL = 1e-2
#: Past this k·reach the transform of a function without jumps is taken as zero, provided that
#: it has fallen below this fraction of ∫|f|.
_HIGHEST_PHASE, _NEGLIGIBLE = 4000.0, 1e-4
#: The transform is interpolated over spans of k·reach this wide, at this degree.
_SPAN, _DEGREE = 8.0, 19


class TooWide(InputError):
    """The function has not decayed within half the box."""


class RadialFunction(Interaction):
    """f(r) in a periodic box. Its tail is followed through periodic images, up to four boxes."""

    def __init__(self, term: Term, dimension: int, side: float, *, normalise: bool) -> None:
        self.term = term
        self.dimension = dimension
        self.factor = 1.0
        self._known_series: dict[float, Array] = {}
        r = side * np.concatenate([np.geomspace(1e-9, 1e-2, 2000), np.linspace(0.0101, 4, 20000)])
        self._smallest = float(r[0])
        values = self(r)
        #: The distances at which the function jumps.
        self.jumps, poles = find_jumps(self, r)
        if poles or abs(values[0]) > 1.05 * np.abs(values[r >= 100 * r[0]]).max():
            raise InputError(
                f"{term} is singular or undefined at r = {round(min(poles, default=0), 7):.4g}. "
                "Give it a finite core, as in 1/sqrt(r**2 + a**2)"
            )
        largest = float(np.abs(values).max())
        tail = float(np.abs(values[r > side / 2 * (1 + 1e-9)]).max())
        if tail > _WIDEST_TAIL * largest:
            raise TooWide(
                f"{term} is wider than half the box: beyond r = {side / 2:g} it still has "
                f"{tail / largest:.0%} of its largest value, and the limit is {_WIDEST_TAIL:.0%}. "
                "Set model.nearest_image: true, shorten its range, or enlarge grid.length"
            )
        last = np.flatnonzero(np.abs(values) >= 1e-14 * largest)[-1]
        #: The distance beyond which the function is negligible.
        self.reach = float(r[min(last + 1, r.size - 1)])
        if self.jumps and self.jumps[-1] >= r[last] * (1 - 1e-12):
            self.reach = self.jumps[-1]
        self.is_top_hat = len(self.jumps) == 1 and bool(np.all(values[: last + 1] == values[0]))
        peak = int(np.argmax(np.abs(values)))
        self._half_height = float(r[peak + np.argmax(np.abs(values[peak:]) <= largest / 2)])
        self.is_zero = largest == 0
        if normalise:
            self._normalise()

    def __call__(self, r: Array) -> Array:
        # r = 0 is approached, so that formulas like sin(r)/r have a value there.
        return self.factor * self.term(r=np.maximum(r, self._smallest))

    def slope(self, r: Array) -> Array:
        """df/dr."""
        step = 1e-6 * self.radius
        below = np.maximum(r - step, 0)
        return np.asarray((self(r + step) - self(below)) / (r + step - below))

    @functools.cached_property
    def radius(self) -> float:
        """The radius of a top hat with the same mean square distance, or less for a sharp core."""
        r, weights = self._quadrature(0.0)
        mean_square = np.sum(np.abs(weights) * r**2) / np.sum(np.abs(weights))
        equivalent = math.sqrt(mean_square * (self.dimension + 2) / self.dimension)
        return min(equivalent, 2.5 * self._half_height)

    def transform(self, k: Array | float) -> Array:
        """∫ f(|x|) e^(−ik·x) dx: exact for a top hat, and to about 1e-10 of ∫|f| otherwise."""
        k = np.abs(np.asarray(k, float))
        if self.is_top_hat:
            volume = ball_volume(self.dimension, self.reach)
            height = self(np.zeros(1))[0]
            return np.asarray(height * volume * _mean_wave(self.dimension + 2, k * self.reach))
        phase = k * self.reach
        wanted = phase <= (np.inf if self.jumps else _HIGHEST_PHASE)
        if not wanted.all():
            self._require_decayed()
        result = np.zeros(k.shape)
        if wanted.any():
            result[wanted] = self._interpolate(phase[wanted])
        return result

    def _require_decayed(self) -> None:
        left = np.abs(self._series(_HIGHEST_PHASE // _SPAN - 1)).sum()
        if left > _NEGLIGIBLE * np.abs(self._quadrature(0.0)[1]).sum():
            raise InputError(
                f"{self.term} has a tail too long beside its core to be resolved in this box. "
                f"Cut the tail off, for instance with a factor exp(-(r/{50 * self.radius:.2g})**2)"
            )

    def _interpolate(self, phase: Array) -> Array:
        """The transform is band-limited, so a short Chebyshev series covers each span of k."""
        span, offset = np.divmod(phase, _SPAN)
        spans, which = np.unique(span, return_inverse=True)
        series = np.transpose([self._series(float(each)) for each in spans])
        x = 2 * offset / _SPAN - 1
        later = current = np.zeros_like(x)
        for coefficients in series[:0:-1]:
            later, current = current, coefficients[which] + 2 * x * current - later
        return np.asarray(series[0][which] + x * current - later)

    def _series(self, span: float) -> Array:
        if span not in self._known_series:
            self._known_series[span] = np.polynomial.chebyshev.chebinterpolate(
                lambda x: self._integrate(_SPAN * (span + (x + 1) / 2) / self.reach), _DEGREE
            )
        return self._known_series[span]

    def _integrate(self, k: Array) -> Array:
        r, weights = self._quadrature(float(k.max(initial=0.0)))
        return np.asarray((_mean_wave(self.dimension, np.outer(k, r)) * weights).sum(axis=1))

    def _quadrature(self, k: float) -> tuple[Array, Array]:
        """Gauss-Legendre nodes, and weights that include f and the sphere's area."""
        edges = np.unique(
            np.concatenate(
                [
                    np.linspace(0, self.reach, 65 + int(k * self.reach / 8)),
                    self.reach * 0.5 ** np.arange(6, 24),
                    [jump for jump in self.jumps if jump < self.reach],
                ]
            )
        )
        half = np.diff(edges)[:, None] / 2
        r = (edges[:-1, None] + half * (1 + _NODES)).ravel()
        area = _SURFACE[self.dimension] * r ** (self.dimension - 1)
        return r, (half * _WEIGHTS).ravel() * area * self(r)

    def _normalise(self) -> None:
        weights = self._quadrature(0.0)[1]
        if not weights.sum() > 1e-6 * np.abs(weights).sum():
            raise InputError(f"{self.term} cannot be normalised: its integral is not positive")
        self.factor = 1 / float(weights.sum())


def ball_volume(dimension: int, radius: float) -> float:
    return _SURFACE[dimension] / dimension * radius**dimension


def _mean_wave(dimension: int, q: Array) -> Array:
    """The mean of e^(−ik·x) over a sphere, which is also that over a ball two dimensions lower."""
    if dimension == 1:
        return np.asarray(np.cos(q))
    if dimension == 2:
        return np.asarray(special.j0(q))
    if dimension == 3:
        return np.sinc(q / np.pi)
    q = np.maximum(q, 1e-30)
    return np.asarray(
        2 * special.j1(q) / q if dimension == 4 else 3 * special.spherical_jn(1, q) / q
    )
