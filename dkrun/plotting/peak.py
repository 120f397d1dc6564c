"""Kind `peak`: the maximum of s(k) against time."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from dkrun.plotting import labels, layout, style
from dkrun.plotting.runs import Options, Run


def fits(run: Run) -> bool:
    return run.has("structure_peak")


def draw(runs: Sequence[Run], options: Options) -> Figure:
    panels = layout.split(runs)
    figure, slots = layout.grid(len(panels))
    for panel, axes in zip(panels, slots, strict=True):
        for curve in style.curves(panel.runs):
            curve.draw(axes, curve.run.series["time"], curve.run.series["structure_peak"])
        style.use_log_scale(axes, panel.runs)
        windows = {(run.config.output.average_from, run.config.time.end) for run in panel.runs}
        start, end = windows.pop()
        if start is not None and not windows:
            axes.axvspan(start, end, color="0.93", zorder=0, label="averaging window")
        layout.annotate(axes, panel.title, "t", "peak of s(k)")
    return layout.finish(figure, slots, labels.heading(runs))
