"""Kind `peak`: the maximum of s(k), or the pattern power, against time."""

import itertools
from collections.abc import Sequence

from matplotlib.figure import Figure

from dkrun.errors import InputError
from dkrun.plotting import labels, layout, style
from dkrun.plotting.runs import Options, Run

#: Each quantity's dataset and label.
QUANTITIES = {
    "peak": ("structure_peak", "peak of s(k)"),
    "power": ("pattern_power", "pattern power"),
}


def fits(run: Run) -> bool:
    return run.has("structure_peak")


def draw(runs: Sequence[Run], options: Options) -> Figure:
    panels, names = layout.split(runs), options.quantities or ("peak",)
    for name in names:
        if name not in QUANTITIES or not all(run.has(QUANTITIES[name][0]) for run in runs):
            raise InputError(f"these results have no {name} against time; use peak")
    figure, slots = layout.grid(len(panels) * len(names), len(panels) if names[1:] else None)
    for (name, panel), axes in zip(itertools.product(names, panels), slots, strict=True):
        dataset, label = QUANTITIES[name]
        for curve in style.curves(panel.runs):
            curve.draw(axes, curve.run.series["time"], curve.run.series[dataset])
        if name == "peak":
            style.use_log_scale(axes, panel.runs)
        style.scale_time(axes, panel.runs)
        style.shade_window(axes, panel.runs)
        layout.annotate(axes, panel.title, "t", label)
    return layout.finish(figure, slots, labels.heading(runs))
