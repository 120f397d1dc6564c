"""How much of a mean flux is noise or rounding, and the part of it that stands out.

The Dean-Kawasaki current holds the white noise √(2Dρ/N)·ξ. Averaged over a time T, n realizations
and a volume V, that has the variance 2Dρ/(N·n·T·V). This is an estimate for the figures, and no
standard error: it leaves out what interactions, drifts and reactions do to the fluctuations.
"""

import math
from typing import NamedTuple

import numpy as np

from dkrun.config.timeline import build_timeline
from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import Grid
from dkrun.plotting.runs import Run

#: A flux is 0 if it carries the mass through less than this share of the box within the window.
_NEGLIGIBLE = 1e-7
#: The flux D·ρ/h from a cell to its neighbour and the one back cancel to this share.
_ROUNDING = 1e-12
#: About how often pure noise may stand out somewhere in a picture.
_FALSE_ALARMS = 0.003
#: A plane is resolved on at most this many points along an axis.
_MOST_POINTS = 256


class Resolved(NamedTuple):
    """A flux in a plane, on even points along x and y."""

    points: list[Array]
    #: With the axes (component, x, y). It is NaN where it does not stand out from the noise.
    flux: Array
    #: The standard deviation in cells of the Gaussian that has smoothed it.
    smoothing: float


class Noise:
    """The noise in the mean flux of a run, or of the one species that the run shows."""

    def __init__(self, run: Run) -> None:
        self._run, self._grid = run, run.equation.grid
        self._density = np.maximum(run.series["mean_density"], 0)
        self._span, count = _window(run)
        #: 1/(N·n·T).
        self._weight = run.noisy / ((run.config.N or 1) * count * self._span)
        self._samples = len(run.series["time"]) - build_timeline(run.config).window
        self._D = self._diffusivity()
        self._mobility = self._D * self._density

    @property
    def floor(self) -> float:
        """A flux up to this size is rounding, or the decay of the start's perturbation."""
        grid, perturbation = self._grid, self._run.config.initial.perturbation
        distance = max(_NEGLIGIBLE * min(grid.length), perturbation * max(grid.spacing))
        cancelled = self._mobility.max() / min(grid.spacing)
        return float(max(self._density.mean() * distance / self._span, _ROUNDING * cancelled))

    @property
    def cell_variance(self) -> Array:
        """Of each component in each cell, in 2D and 3D.

        A cell that the samples found nearly empty may still have been crossed. So each cell counts
        as if one more particle had been seen in it, and one more had passed through it.
        """
        volume = self._grid.cell_volume
        unseen = self._weight * self._span / (self._samples * volume)
        crossing = self._weight * max(self._grid.spacing) / volume
        mobility = self._mobility + self._D * unseen
        return np.asarray(2 * mobility * self._weight / volume + crossing**2)

    def along_a_line(self) -> Array:
        """The standard deviation in 1D, where conservation holds most of the noise back.

        N times the variance of what crosses a point is 2ρ√(DT/π) at first, which the finite mass
        limits. Where particles can pass right through the box, it goes on as 2T/∫dx/(Dρ).
        """
        (h,), kinds = self._grid.spacing, self._run.equation.wall_kinds
        mass, left = self._density.sum() * h, (self._density.cumsum() - self._density / 2) * h
        limit = 2 * left * (1 - left / (mass or 1)) if kinds == {"reflecting"} else mass / 2
        early = np.minimum(2 * np.sqrt(self._mobility * self._density * self._span / np.pi), limit)
        passes = "reflecting" not in kinds and self._mobility.min() > 1e-100
        late = 2 * self._span / (h / self._mobility).sum() if passes else 0.0
        return np.asarray(np.sqrt(np.hypot(early, late) * self._weight / self._span))

    def _diffusivity(self) -> Array:
        """D at the mean densities, with what swimming adds to it over the window."""
        run, equation = self._run, self._run.equation
        species = equation.species[equation.names.index(run.species) if run.species else 0]
        parts = run.series["species_mean_density"] if equation.is_mixture else self._density[None]
        sensed = {}
        for name, quantity in equation.densities_used.items():
            total = parts[list(quantity.sources)].sum(axis=0)
            if quantity.smoothed:
                torus, axes = self._grid.padded, range(self._grid.dimension)
                modes = quantity.kernels[0].on_modes(torus) * np.fft.rfftn(total, torus.shape, axes)
                total = np.fft.irfftn(modes, torus.shape, axes)[*map(slice, self._grid.shape)]
            sensed[name] = total
        persistence = 1 / (species.turning_rate + 2 / self._span) / self._grid.dimension
        moments = run.config.time.end - self._span * (np.arange(7) * 0.618 % 1)
        with np.errstate(all="ignore"):
            values = [
                each.on_grid(each.diffusivity, sensed)
                + each.on_grid(each.speed, sensed) ** 2 * persistence
                for each in map(species.at, moments if "t" in species.variables else moments[:1])
            ]
        return np.asarray(np.nan_to_num(np.mean(values, axis=0), posinf=0).clip(min=0))


def _window(run: Run) -> tuple[float, int]:
    """The length of the window that the flux covers, and how many realizations ran through it."""
    timeline, done = build_timeline(run.config), run.series.attrs["realizations_done"]
    opening, second = timeline.samples[timeline.window : timeline.window + 2]
    end = timeline.samples[-1] if done else run.series["time"][-1]
    if done and run.has("first_passage_time"):
        done = int(np.isnan(run.series["first_passage_time"][:done]).sum())
    return float(max(end, second) - opening), max(done, 1)


def resolve(flux: Array, variance: Array, floor: float, grid: Grid) -> Resolved:
    """Smooth a flux in the xy plane as far as makes the most of it stand out from its noise."""
    best, most, width = None, -1.0, max(grid.shape[:2]) / _MOST_POINTS / 2
    widths = [width if width > 0.5 else 0.0]
    while variance.any() and (width := max(2 * widths[-1], 1.0)) <= max(grid.shape[:2]) / 4:
        widths.append(width)
    for width in widths:
        (x, along_x), (y, along_y) = (_smoother(grid, axis, width) for axis in (0, 1))
        smooth, noise = along_x @ flux @ along_y.T, along_x**2 @ variance @ along_y.T**2
        # Noise exceeds z standard deviations in one patch with the probability exp(−z²/2).
        patches = math.prod(1 + n / max(2 * width, 1) for n in grid.shape[:2])
        z2 = 2 * math.log(patches * len(widths) / _FALSE_ALARMS)
        excess = np.square(smooth).sum(axis=0) - z2 * noise - floor**2
        if (shown := excess.clip(min=0).sum()) > most:
            best, most = Resolved([x, y], np.where(excess > 0, smooth, np.nan), width), shown
    return best or Resolved(grid.centres()[:2], np.full_like(flux, np.nan), 0.0)


def _smoother(grid: Grid, axis: int, width: float) -> tuple[Array, Array]:
    """Points along an axis, and the weight of each cell in the Gaussian mean around each point."""
    n = grid.shape[axis]
    count = min(n, _MOST_POINTS)
    places = (np.arange(count) + 0.5) * n / count
    distance = np.abs(places[:, None] - (np.arange(n) + 0.5))
    if grid.periodic[axis]:
        distance = np.minimum(distance, n - distance)
    weights = np.exp(-0.5 * np.square(distance / width)) if width else np.eye(n)
    points = grid.corner[axis] + places * grid.spacing[axis]
    return points, weights / weights.sum(axis=1, keepdims=True)
