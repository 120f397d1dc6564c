"""Kind `msd`: the particles' mean square displacement, beside that of free ones."""

import itertools
import logging
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dkrun.plotting import labels, layout, style
from dkrun.plotting.runs import Options, Run
from dkrun.theory.displacement import free_species, survivors_displacement
from dkrun.theory.measured import mass_row


def fits(run: Run) -> bool:
    return run.has("msd") and bool(np.isfinite(run.series["msd"]).any())


def draw(runs: Sequence[Run], options: Options) -> Figure:
    """A mixture has a panel for all its particles, and while they fit, one for each species."""
    panels = layout.split(runs)
    names = list(dict.fromkeys(name for run in runs for name in _species_shown(run)))
    shown = [(panel, name) for panel in panels for name in (None, *names)]
    if len(shown) > layout.MOST_PANELS and len(panels) > 1:
        logging.getLogger("dkrun").warning(
            "left out the msd of each species, which would take %d panels; "
            "choose fewer points with --at KEY=VALUE or --branch",
            len(shown),
        )
        names, shown = [], [(panel, None) for panel in panels]
    figure, slots = layout.grid(len(shown), len(names) + 1 if 0 < len(names) < 3 else None)
    for (panel, name), axes in zip(shown, slots, strict=True):
        _draw_panel(axes, panel.runs, name)
        title = labels.join(panel.title, name or "all species" * bool(names))
        layout.annotate(axes, title, "time since the start", "mean square displacement")
    return layout.finish(figure, slots, labels.heading(runs))


def _species_shown(run: Run) -> list[str]:
    """The species that have an msd, where there are several to tell apart."""
    if len(run.equation.names) < 2 or not run.has("species_msd"):
        return []
    known = np.isfinite(run.series["species_msd"][1:]).any(axis=0)
    return list(itertools.compress(run.equation.names, known))


def _draw_panel(axes: Axes, runs: Sequence[Run], name: str | None) -> None:
    """The msd of the species with this name, or of all."""
    has_moved = False
    for curve in style.curves(runs):
        series, equation = curve.run.series, curve.run.equation
        if name and name not in _species_shown(curve.run):
            continue
        elapsed = series["time"][1:] - curve.run.config.time.start
        masses = np.atleast_1d(series.frame(mass_row(equation), 0))
        if name is None:
            msd, free = series["msd"][1:], survivors_displacement(equation, masses, elapsed)
        else:
            s = equation.names.index(name)
            msd, free = series["species_msd"][1:, s], free_species(equation, s, elapsed)
        curve.draw(axes, elapsed, msd)
        style.draw_theory(axes, elapsed, free, "free particles")
        has_moved |= bool((msd > 0).any())
    if has_moved:
        axes.set(xscale="log", yscale="log")
