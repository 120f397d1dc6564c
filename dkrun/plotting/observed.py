"""Kind `observed`: the user's observables against time, with their spread between realizations."""

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from dkrun.errors import InputError
from dkrun.plotting import labels, layout, style
from dkrun.plotting.runs import Options, Run


def fits(run: Run) -> bool:
    return any(run.has(f"observed_{name}") for name in run.config.output.observe)


def names_shown(runs: Sequence[Run], options: Options) -> list[str]:
    known = list(dict.fromkeys(name for run in runs for name in run.config.output.observe))
    wanted = [q if q in known else q.removeprefix("observed_") for q in options.quantities]
    if unknown := [name for name in wanted if name not in known]:
        raise InputError(
            f"--quantity: nothing called {unknown[0]!r} is observed; use {', '.join(known)}"
        )
    return wanted or known[: layout.MOST_PANELS]


def draw(runs: Sequence[Run], options: Options) -> Figure:
    panels, names = layout.split(runs), names_shown(runs, options)
    figure, slots = layout.grid(len(panels) * len(names), len(panels) if panels[1:] else None)
    for (name, panel), axes in zip(itertools.product(names, panels), slots, strict=True):
        for curve in style.curves([run for run in panel.runs if run.has(f"observed_{name}")]):
            time, values = curve.run.series["time"], curve.run.series[f"observed_{name}"]
            values = np.ma.masked_invalid(values)
            mean, several = values.mean(axis=0).filled(np.nan), len(values) > 1
            curve.draw(axes, time, mean, "mean ± standard deviation" if several else "")
            if several:
                spread = values.std(axis=0, ddof=1).filled(np.nan)
                colour = curve.look["color"]
                axes.fill_between(time, mean - spread, mean + spread, color=colour, alpha=0.2, lw=0)
        style.scale_time(axes, panel.runs)
        layout.annotate(axes, panel.title, "t", name)
    return layout.finish(figure, slots, labels.heading(runs))
