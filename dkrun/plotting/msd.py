"""Kind `msd`: the particles' mean square displacement, beside that of free ones."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from dkrun.plotting import labels, layout, style
from dkrun.plotting.runs import Options, Run
from dkrun.theory.displacement import survivors_displacement
from dkrun.theory.measured import mass_row


def fits(run: Run) -> bool:
    return run.has("msd") and bool(np.isfinite(run.series["msd"]).any())


def draw(runs: Sequence[Run], options: Options) -> Figure:
    panels = layout.split(runs)
    figure, slots = layout.grid(len(panels))
    for panel, axes in zip(panels, slots, strict=True):
        for curve in style.curves(panel.runs):
            series = curve.run.series
            elapsed = series["time"][1:] - curve.run.config.time.start
            curve.draw(axes, elapsed, series["msd"][1:])
            masses = series.frame(mass_row(curve.run.equation), 0)
            free = survivors_displacement(curve.run.equation, np.atleast_1d(masses), elapsed)
            style.draw_theory(axes, elapsed, free, "free particles")
        if any((run.series["msd"] > 0).any() for run in panel.runs):
            axes.set(xscale="log", yscale="log")
        layout.annotate(axes, panel.title, "time since the start", "mean square displacement")
    return layout.finish(figure, slots, labels.heading(runs))
