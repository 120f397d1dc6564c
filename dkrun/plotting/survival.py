"""Kind `survival`: the share of the realizations that `time.stop_when` has not yet ended."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from dkrun.plotting import labels, layout, style
from dkrun.plotting.runs import Options, Run


def fits(run: Run) -> bool:
    return run.has("first_passage_time")


def draw(runs: Sequence[Run], options: Options) -> Figure:
    panels = layout.split(runs)
    figure, slots = layout.grid(len(panels))
    for panel, axes in zip(panels, slots, strict=True):
        for curve in style.curves(panel.runs):
            series = curve.run.series
            passages = series["first_passage_time"][: series.attrs["realizations_done"]]
            time = np.union1d(series["time"], passages[np.isfinite(passages)])
            share = 1 - np.searchsorted(np.sort(passages), time, "right") / len(passages)
            flat = f"flat at {share[-1]:.2g}" if series.attrs.get("passed_share", 1) < 1 else ""
            curve.draw(axes, time, share, flat, drawstyle="steps-post")
        axes.set_ylim(-0.02, 1.02)
        style.scale_time(axes, panel.runs)
        layout.annotate(axes, panel.title, "t", "share that has not passed")
    return layout.finish(figure, slots, labels.heading(runs))
