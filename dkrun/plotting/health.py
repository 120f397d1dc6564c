"""Kind `health`: lost mass and negative mass against time, with the particles per cell."""

import math
from collections.abc import Sequence

from matplotlib.figure import Figure

from dkrun.plotting import labels, layout, style
from dkrun.plotting.runs import Options, Run


def fits(run: Run) -> bool:
    return run.has("mass")


def draw(runs: Sequence[Run], options: Options) -> Figure:
    panels, kept = layout.split(runs), all(run.equation.conserves_mass for run in runs)
    figure, slots = layout.grid(2 * len(panels), 2)
    for panel, left, right in zip(panels, slots[::2], slots[1::2], strict=True):
        for curve in style.curves(panel.runs):
            series, note = curve.run.series, _occupancy(curve.run)
            curve.draw(left, series["time"], series["mass"] - kept * series["mass"][0], note)
            curve.draw(right, series["time"], series["negative_mass"], note)
        layout.annotate(left, panel.title, "t", "change of mass" if kept else "mass")
        layout.annotate(right, panel.title, "t", "negative mass")
    return layout.finish(figure, slots, labels.heading(runs))


def _occupancy(run: Run) -> str:
    if not (run.noisy and run.config.N):
        return ""
    particles = run.config.N * float(run.series["mass"].mean())
    return f"{particles / math.prod(run.config.grid.shape):.3g} particles per cell"
