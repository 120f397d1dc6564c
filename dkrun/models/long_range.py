"""Interactions that span the box, and so have a transform only for its own modes."""

import functools
import math

import numpy as np

from dkrun.errors import InputError
from dkrun.formula.syntax import Call, substituted
from dkrun.formula.term import Term
from dkrun.models.interaction import Interaction
from dkrun.models.radial import RadialFunction
from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import Grid

#: About how many points sample a function over the padded box, by dimension.
_POINTS = 2**16, 2**20, 2**21


def resampled(spectrum: Array, source: Grid, target: Grid) -> Array:
    """A half spectrum on another grid over the same box: 0 for the modes that it does not have."""
    modes = list(zip(target.mode_numbers(), source.shape, strict=True))
    known = math.prod(2 * np.abs(numbers) <= n for numbers, n in modes)
    *others, (last, n) = modes
    index = *(numbers % size for numbers, size in others), np.minimum(last, n // 2)
    return np.asarray(spectrum[index] * known)


class Spanning(Interaction):
    """f of the distance to the nearest image, or between walls of the distance itself."""

    has_own_range = False

    def __init__(self, term: Term, box: Grid, *, normalise: bool) -> None:
        self.term, self.dimension, self._torus = term, box.dimension, box.padded
        self._walled_axes = box.walled_axes
        #: No two points are further apart.
        self.reach = math.hypot(*self._torus.length) / 2
        half = max(self._torus.length) / 2
        cut = substituted(term.expression, {"r": Call("min", ("r", half))})
        inner = Term(term.role, term.text, Call("sub", (cut, float(term(r=half)))))
        #: The function within a ball, shifted by a constant so that it is 0 at the ball's edge.
        self.core = RadialFunction(inner, self.dimension, 2 * half, normalise=False)
        self.jumps, self.is_top_hat, self.factor = self.core.jumps, False, 1.0
        if not np.all(np.isfinite(self._sampled[1])):
            raise InputError(f"{term} is singular or undefined in the box; give it a finite core")
        self.is_zero = self.core.is_zero and not normalise
        if normalise:
            if not (total := float(self._sampled[1].flat[0])) > 0:
                raise InputError(f"{term} cannot be normalised: its integral is not positive")
            self.factor = 1 / total

    def __call__(self, r: Array) -> Array:
        return self.factor * self.term(r=np.maximum(r, 1e-9 * self.reach))

    def slope(self, r: Array) -> Array:
        step = 1e-6 * self.radius
        below, above = np.maximum(r - step, 0), np.minimum(r + step, self.reach)
        return np.asarray((self(above) - self(below)) / np.maximum(above - below, 1e-3 * step))

    @functools.cached_property
    def radius(self) -> float:
        return max(self._torus.length) / 2 if self.core.is_zero else self.core.radius

    @functools.cached_property
    def _sampled(self) -> tuple[Grid, Array]:
        torus = self._torus
        parts = max(int((_POINTS[self.dimension - 1] / torus.size) ** (1 / self.dimension)), 1)
        fine = Grid.torus([parts * n for n in torus.shape], torus.length)
        return fine, np.fft.rfftn(self._on(fine) / self.factor).real * fine.cell_volume

    def _on(self, torus: Grid) -> Array:
        """The values at the separations between a grid's points."""
        axes = zip(torus.shape, torus.spacing, strict=True)
        offsets = np.ix_(*(np.minimum(np.arange(n), n - np.arange(n)) * h for n, h in axes))
        return self(np.sqrt(sum(x**2 for x in offsets)))

    def curvature_on_modes(self, torus: Grid) -> Array:
        """The transform of |∇²f|, without the kink where the padding between walls wraps around."""
        values = self._on(torus)
        laplacian = np.zeros(torus.shape)
        for axis, h in enumerate(torus.spacing):
            laplacian += (np.roll(values, 1, axis) - 2 * values + np.roll(values, -1, axis)) / h**2
        for axis in self._walled_axes:
            n = torus.shape[axis]
            np.moveaxis(laplacian, axis, 0)[[n // 2, (n + 1) // 2]] = 0
        return np.asarray(np.fft.rfftn(np.abs(laplacian)).real * torus.cell_volume)

    def on_modes(self, torus: Grid) -> Array:
        fine, spectrum = self._sampled
        return self.factor * resampled(spectrum, fine, torus)

    def transform(self, k: Array | float) -> Array:
        """The transform, interpolated between the box's modes and averaged over equal |k|."""
        return np.asarray(np.interp(np.abs(k), *self._by_wavenumber))

    @functools.cached_property
    def _by_wavenumber(self) -> tuple[Array, Array]:
        k, which = np.unique(self._torus.wavenumbers().ravel(), return_inverse=True)
        return k, np.bincount(which, self.on_modes(self._torus).ravel()) / np.bincount(which)


class GivenTransform(Interaction):
    """A pair potential by its transform, on the modes of the output grid but for k = 0."""

    def __init__(self, term: Term, box: Grid) -> None:
        self.term, self.dimension, self.box = term, box.dimension, box
        lowest, highest = np.pi / max(box.length), math.hypot(*(np.pi / h for h in box.spacing))
        self._k = np.geomspace(lowest, highest, 400)
        if not np.all(np.isfinite(values := self.transform(self._k))):
            where = self._k[np.argmin(np.isfinite(values))]
            raise InputError(f"{term} is singular or undefined at k = {where:.4g}")
        self.is_zero = not values.any()

    @functools.cached_property
    def radius(self) -> float:
        """The range, from where k²·|Ŵ| peaks or levels off. For Coulomb's it is the box's size."""
        response = self._k**2 * np.abs(self.transform(self._k))
        knee = self._k[np.argmax(response >= 0.8 * response.max())]
        return float(min(1.3 * math.sqrt(self.dimension + 2) / knee, max(self.box.length) / 2))

    def transform(self, k: Array | float) -> Array:
        return np.where(np.equal(k, 0), 0.0, self.term(k=np.abs(k)))

    def on_modes(self, torus: Grid) -> Array:
        return resampled(self._spectrum, self.box.padded, torus)

    @functools.cached_property
    def _spectrum(self) -> Array:
        """Ŵ on the modes. Between walls, W is that of unbounded space, cut off at the box.

        It is found in a far larger box whose images alternate in sign. That has no mode k = 0, and
        so no neutralising background to bend a long-range potential.
        """
        box, torus = self.box, self.box.padded
        if not (walled := box.walled_axes):
            return self.transform(torus.wavenumbers())
        reach = (8 if box.dimension < 3 else 4) * max(box.length[a] for a in walled)
        sizes = [
            min(2 * math.ceil(reach / h / 2), 32 * n) if axis in walled else n
            for axis, (n, h) in enumerate(zip(box.shape, box.spacing, strict=True))
        ]
        numbers = [np.fft.fftfreq(n, 1 / n) + 0.5 * (a in walled) for a, n in enumerate(sizes)]
        axes = zip(numbers, sizes, box.spacing, strict=True)
        k = np.sqrt(sum(x**2 for x in np.ix_(*(2 * np.pi * m / (n * h) for m, n, h in axes))))
        values = np.fft.ifftn(self.transform(k))
        for axis in walled:
            offsets = np.abs(np.fft.fftfreq(torus.shape[axis], 1 / torus.shape[axis])).astype(int)
            phase = np.exp(1j * np.pi * offsets / sizes[axis])
            values = np.moveaxis(np.moveaxis(values, axis, -1)[..., offsets] * phase, -1, axis)
        return np.asarray(np.fft.rfftn(values.real).real)
