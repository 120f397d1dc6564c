"""Kind `histogram`: how an observable or a current is distributed, in the window or at a time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from dkrun.config.timeline import build_timeline
from dkrun.numerics.buffers import Array
from dkrun.plotting import labels, layout, named, style
from dkrun.plotting.named import Named
from dkrun.plotting.runs import Options, Run

fits = named.fits
#: Values that differ by less than this share, as those of a conserved mass do, go into one bin.
_ROUNDING = 1e-12
#: Fewer realizations than this have too few mean currents for a histogram.
_FEW = 10


class _Sample(NamedTuple):
    """Some values of one run, and how they were taken."""

    values: Array
    when: str


def draw(runs: Sequence[Run], options: Options) -> Figure:
    figure, cells = named.grid(runs, options)
    for axes, quantity, panel in cells:
        curves, (label, found) = style.curves(panel.runs), _samples(panel.runs, quantity, options)
        finite = [values[np.isfinite(values)] for values, _ in found]
        edges = _edges([v if c.run.noisy else v[:0] for c, v in zip(curves, finite, strict=True)])
        for curve, values in zip(curves, finite, strict=True):
            look = {key: curve.look[key] for key in ("color", "linestyle")}
            if curve.run.noisy and values.size > 1:
                heights = np.histogram(values, edges, density=True)[0]
                axes.stairs(heights, edges, label=curve.label, **look)
            elif values.size:
                axes.axvline(values.mean(), label=curve.label, **look)
        title = labels.join(panel.title, *dict.fromkeys(when for _, when in found))
        layout.annotate(axes, title, label, "probability density")
    return layout.finish(figure, [axes for axes, *_ in cells], labels.heading(runs))


def _samples(runs: Sequence[Run], quantity: Named, options: Options) -> tuple[str, list[_Sample]]:
    """What the x axis shows, and each run's values."""
    if not quantity.is_current:
        if options.times or any(_spreads_at_a_time(run, quantity) for run in runs):
            return quantity.label, [_at_a_time(run, quantity, options) for run in runs]
        windows = (run.series[quantity.dataset][:, _opening(run) :] for run in runs)
        return quantity.label, [_Sample(each, "averaging window") for each in windows]
    steps = [np.diff(run.series["time"][_opening(run) :]) for run in runs]
    if options.times or not all(map(len, steps)):
        return quantity.label, [_at_a_time(run, quantity, options) for run in runs]
    few = any(run.noisy and run.series.length("realization") < _FEW for run in runs)
    if few and np.allclose(pooled := np.concatenate(steps), pooled[0], atol=0):
        when = f"over each interval of {pooled[0]:.3g} between the window's samples"
        rates = (np.diff(run.series[quantity.dataset][:, _opening(run) :]) for run in runs)
        return quantity.mean_label, [_Sample(each / pooled[0], when) for each in rates]
    return quantity.mean_label, [_window_means(run, quantity) for run in runs]


def _opening(run: Run) -> int:
    return build_timeline(run.config).window


def _spreads_at_a_time(run: Run, observable: Named) -> bool:
    """Whether it has not settled, and has several realizations to show in place of the window."""
    drifts = run.series.attrs.get(f"{observable.column}_drift")
    return bool(drifts and run.series.length("realization") > 1)


def _at_a_time(run: Run, quantity: Named, options: Options) -> _Sample:
    time = run.series["time"]
    index = int(np.abs(time - max(options.times, default=time[-1])).argmin())
    return _Sample(run.series[quantity.dataset][:, index], labels.times([time[index]]))


def _window_means(run: Run, current: Named) -> _Sample:
    """What each realization has transported within the window, over the window's length."""
    time, transported, first = run.series["time"], run.series[current.dataset], _opening(run)
    means = (transported[:, -1] - transported[:, first]) / (time[-1] - time[first])
    which = "each realization" + " that ran to the end" * bool(np.isnan(means).any())
    return _Sample(means, f"mean of {which}, t = {time[first]:.4g} to {time[-1]:.4g}")


def _edges(samples: Sequence[Array]) -> Array:
    """Even bins. Whole particles give an indicator even steps, of which each bin holds as many."""
    pooled = np.concatenate([*samples, []])
    size = np.abs(pooled).max(initial=0)
    if not size or np.ptp(pooled) <= _ROUNDING * size:
        return np.asarray((pooled.mean() if size else 0) + np.array([-0.5, 0.5]) * (size or 1))
    width = np.ptp(pooled) / min(max(np.sqrt(max(map(len, samples))), 5), 40)
    for values in samples:
        levels = np.unique(np.round(values / width, 6)) * width
        if 1 < len(levels) < values.size / 2 and (step := np.diff(levels).min()) > width / 20:
            width = step * np.ceil(width / step)
            low = levels[0] - step / 2 - width * np.ceil((levels[0] - pooled.min()) / width)
            return np.asarray(np.arange(low, pooled.max() + width, width))
    edges = np.arange(pooled.min(), pooled.max() + width, width)
    edges[-1] = max(edges[-1], pooled.max())  # Rounding can leave the largest value outside.
    return np.asarray(edges)
