"""Kind `histogram`: how an observable is distributed, over the window or at a time."""

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from dkrun.config.timeline import build_timeline
from dkrun.numerics.buffers import Array
from dkrun.plotting import labels, layout, observed, style
from dkrun.plotting.runs import Options, Run

fits = observed.fits
#: Values that differ by less than this share, as those of a conserved mass do, go into one bin.
_ROUNDING = 1e-12


def draw(runs: Sequence[Run], options: Options) -> Figure:
    panels, names = layout.split(runs), observed.names_shown(runs, options)
    figure, slots = layout.grid(len(panels) * len(names), len(panels) if panels[1:] else None)
    for (name, panel), axes in zip(itertools.product(names, panels), slots, strict=True):
        curves = style.curves([run for run in panel.runs if run.has(f"observed_{name}")])
        found = [_values(curve.run, name, options) for curve in curves]
        edges = _edges([values for values, _ in found])
        for curve, (values, _) in zip(curves, found, strict=True):
            look = {key: curve.look[key] for key in ("color", "linestyle")}
            if curve.run.noisy and values.size > 1:
                heights = np.histogram(values, edges, density=True)[0]
                axes.stairs(heights, edges, label=curve.label, **look)
            elif values.size:
                axes.axvline(values.mean(), label=curve.label, **look)
        title = labels.join(panel.title, *dict.fromkeys(when for _, when in found))
        layout.annotate(axes, title, name, "probability density")
    return layout.finish(figure, slots, labels.heading(runs))


def _values(run: Run, name: str, options: Options) -> tuple[Array, str]:
    """Over the window where the observable has settled; otherwise the realizations at one time."""
    time, values = run.series["time"], run.series[f"observed_{name}"]
    if options.times or (run.series.attrs.get(f"observed_{name}_drift") and len(values) > 1):
        index = int(np.abs(time - max(options.times, default=time[-1])).argmin())
        values, when = values[:, index], labels.times([time[index]])
    else:
        values, when = values[:, build_timeline(run.config).window :], "averaging window"
    return values[np.isfinite(values)], when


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
