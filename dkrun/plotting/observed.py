"""Kind `observed`: each observable, and what each current has transported, against time."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from dkrun.plotting import labels, layout, named, style
from dkrun.plotting.runs import Options, Run

fits = named.fits


def draw(runs: Sequence[Run], options: Options) -> Figure:
    figure, cells = named.grid(runs, options)
    for axes, quantity, panel in cells:
        for curve in style.curves(panel.runs):
            time, values = curve.run.series["time"], curve.run.series[quantity.dataset]
            values = np.ma.masked_invalid(values)
            mean, several = values.mean(axis=0).filled(np.nan), len(values) > 1
            curve.draw(axes, time, mean, "mean ± standard deviation" if several else "")
            if several:
                spread = values.std(axis=0, ddof=1).filled(np.nan)
                colour = curve.look["color"]
                axes.fill_between(time, mean - spread, mean + spread, color=colour, alpha=0.2, lw=0)
        style.scale_time(axes, panel.runs)
        layout.annotate(axes, panel.title, "t", quantity.label)
    return layout.finish(figure, [axes for axes, *_ in cells], labels.heading(runs))
