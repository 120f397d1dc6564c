"""Kind `clusters`: their number with its coarsening exponent, their mass and their order."""

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dkrun.numerics.fits import fit_power_law
from dkrun.plotting import labels, layout, style
from dkrun.plotting.runs import Options, Run

_LABELS = {"cluster_count": "clusters", "cluster_mass": "mean mass", "bond_order": "|⟨ψ₆⟩|"}


def fits(run: Run) -> bool:
    return any(map(run.has, _LABELS))


def draw(runs: Sequence[Run], options: Options) -> Figure:
    panels, names = layout.split(runs), [n for n in _LABELS if any(run.has(n) for run in runs)]
    figure, slots = layout.grid(len(panels) * len(names), len(names))
    for (panel, name), axes in zip(itertools.product(panels, names), slots, strict=True):
        for curve in style.curves([run for run in panel.runs if run.has(name)]):
            if name == "cluster_count":
                _draw_count(axes, curve)
            else:
                label = None if curve.run.has("cluster_count") else curve.label
                curve.draw(axes, curve.run.series["time"], curve.run.series[name], label=label)
        style.scale_time(axes, panel.runs)
        layout.annotate(axes, panel.title, "t", _LABELS[name])
    return layout.finish(figure, slots, labels.heading(runs))


def _draw_count(axes: Axes, curve: style.Curve) -> None:
    """A power law is fitted from three quarters of the peak down to two clusters, if they halve."""
    time, count = curve.run.series["time"], curve.run.series["cluster_count"]
    top = int(np.nanargmax(count))
    fitted = (np.arange(len(count)) > top) & (count <= 0.75 * count[top]) & (count >= 2)
    halves = fitted.sum() > 3 and count[fitted].min() <= count[top] / 2
    law = fit_power_law(time[fitted], count[fitted]) if halves else None
    curve.draw(axes, time, count, f"coarsening exponent {law.exponent:.2f}" if law else "")
    if law:
        line = law.prefactor * time[fitted] ** law.exponent
        curve.draw(axes, time[fitted], line, label=None, marker="", linestyle=":")
        axes.set_xscale("log", nonpositive="mask")
        axes.set_yscale("log", nonpositive="mask")
