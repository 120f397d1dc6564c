"""Kind `kymograph`: a line's snapshots stacked in time, in which what travels is slanted."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from dkrun.plotting import labels, layout
from dkrun.plotting.runs import Options, Run
from dkrun.plotting.species import by_species


def fits(run: Run) -> bool:
    return run.dimension == 1 and run.has("density") and len(run.snapshot_times) > 1


def draw(runs: Sequence[Run], options: Options) -> Figure:
    panels = layout.split(by_species(runs))
    width = max(len(panel.runs) for panel in panels)
    figure, slots = layout.grid(len(panels) * width, width, (3.0, 2.5))
    used = []
    for number, panel in enumerate(panels):
        places = slots[number * width : (number + 1) * width]
        stacks = [run.series["density"][: len(run.snapshot_times)] for run in panel.runs]
        top = max(np.nanquantile(stack, 0.998) for stack in stacks) or 1.0
        notes = labels.distinctions(panel.runs)
        for run, stack, note, axes in zip(panel.runs, stacks, notes, places, strict=False):
            x, t = run.series["x"], run.snapshot_times
            image = axes.pcolormesh(x, t, stack, cmap="magma", vmin=0, vmax=top, rasterized=True)
            title = labels.join(run.framework + labels.status(run), panel.title, note)
            layout.annotate(axes, title, "x", "t" if axes is places[0] else "")
            used.append(axes)
        for unused in places[len(panel.runs) :]:
            unused.set_axis_off()
        figure.colorbar(image, ax=places, label="ρ", pad=0.02)
    return layout.finish(figure, used, labels.heading(runs))
