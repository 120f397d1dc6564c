"""Kind `mass`: the mass of each species against time, where it is a result."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from dkrun.plotting import labels, layout, style
from dkrun.plotting.runs import Options, Run
from dkrun.plotting.species import by_species


def fits(run: Run) -> bool:
    return run.has("mass") and not run.equation.conserves_mass


def draw(runs: Sequence[Run], options: Options) -> Figure:
    panels = layout.split(by_species(runs))
    figure, slots = layout.grid(len(panels))
    for panel, axes in zip(panels, slots, strict=True):
        for curve in style.curves(panel.runs):
            curve.draw(axes, curve.run.series["time"], curve.run.series["mass"])
        style.scale_time(axes, panel.runs)
        layout.annotate(axes, panel.title, "t", "mass")
    return layout.finish(figure, slots, labels.heading(runs))
