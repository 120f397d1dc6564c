"""Kind `msd`: the particles' mean square displacement, beside that of free ones."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from dkrun.plotting import labels, layout, style
from dkrun.plotting.runs import Options, Run
from dkrun.theory import exact


def fits(run: Run) -> bool:
    return run.has("msd")


def draw(runs: Sequence[Run], options: Options) -> Figure:
    panels = layout.split(runs)
    figure, slots = layout.grid(len(panels))
    for panel, axes in zip(panels, slots, strict=True):
        for curve in style.curves(panel.runs):
            series = curve.run.series
            elapsed = series["time"][1:] - curve.run.config.time.start
            curve.draw(axes, elapsed, series["msd"][1:])
            free = exact.free_displacement(curve.run.equation, elapsed)
            style.draw_theory(axes, elapsed, free, "free particles")
        if any((run.series["msd"] > 0).any() for run in panel.runs):
            axes.set(xscale="log", yscale="log")
        layout.annotate(axes, panel.title, "time since the start", "mean square displacement")
    return layout.finish(figure, slots, labels.heading(runs))
