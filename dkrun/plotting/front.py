"""Kind `front`: the front against time with its power law, and ⟨ρ²⟩ against ⟨ρ⟩² inset."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dkrun.observables.effective_diffusivity import effective_diffusivity
from dkrun.observables.front import at_wall, fit_front
from dkrun.observables.invasion import DATASETS, fronts_in
from dkrun.plotting import labels, layout, style
from dkrun.plotting.runs import Options, Run
from dkrun.theory import exact


def fits(run: Run) -> bool:
    return "front_speed" in run.series.attrs or (
        run.has("front_position") and bool(np.isfinite(run.series["front_position"]).any())
    )


def draw(runs: Sequence[Run], options: Options) -> Figure:
    panels = layout.split(runs)
    figure, slots = layout.grid(len(panels), size=(4.0, 3.2))
    for panel, axes in zip(panels, slots, strict=True):
        for curve in style.curves(panel.runs):
            _draw_front(axes, curve, _draw_inset(axes, curve))
        if axes.dataLim.y0 >= 0:
            axes.set_ylim(bottom=0)
        layout.annotate(axes, panel.title, "t", "front position")
    return layout.finish(figure, slots, labels.heading(runs), each=True)


def _draw_front(axes: Axes, curve: style.Curve, note: str) -> None:
    run = curve.run
    time, front, attrs = run.series["time"], run.series["front_position"], run.series.attrs
    if "front_speed" in attrs:
        for number, (side, name, species) in enumerate(fronts_in(attrs)):
            fronts = run.series[DATASETS[side]].reshape(len(time), -1)
            speed = f"speed {attrs[name]:.3g}" + f" for {species}" * run.equation.is_mixture
            speed += ", left" * (side == "left")
            look: dict[str, Any] = {"alpha": 0.5} if number else {}
            curve.draw(axes, time, fronts[:, run.equation.names.index(species)], speed, **look)
    elif not at_wall(front.min(), run.equation.grid) and (law := fit_front(time, front)):
        later = time[time > 0]
        curve.draw(axes, time, front, label=None, linestyle="none")
        axes.plot(time, front, ".", color=curve.look["color"], markersize=1.5)
        fitted = f"fitted exponent {law.exponent:.3f}"
        line = law.prefactor * later**law.exponent
        curve.draw(axes, later, line, labels.join(fitted, note), markevery=[], linewidth=0.8)
    else:
        curve.draw(axes, time, front, note)
    if run.follows_barenblatt and exact.barenblatt_front(run.equation, time[-1]):
        fine = np.linspace(run.config.time.start, run.config.time.end, 200)
        radii = np.array([exact.barenblatt_front(run.equation, t) for t in fine])
        style.draw_theory(axes, fine, radii, "Barenblatt")


def _draw_inset(axes: Axes, curve: style.Curve) -> str:
    """Add the run's last snapshot to the inset, and return its slope as text."""
    run = curve.run
    if not (run.noisy and run.spreads and (ensemble := run.ensemble(run.snapshot()[0]))):
        return ""
    mean, variance = ensemble
    if not axes.child_axes:
        inset = axes.inset_axes((0.6, 0.14, 0.37, 0.4))
        inset.axline((0, 0), slope=1, color="black", linewidth=0.7, zorder=3)
        inset.set_xlabel("⟨ρ⟩²", fontsize=8, labelpad=0)
        inset.set_ylabel("⟨ρ²⟩", fontsize=8, labelpad=1)
        inset.tick_params(labelsize=7, length=2, pad=1)
    look: dict[str, Any] = curve.look | {
        "linestyle": "none",
        "markersize": 1.5,
        "markeredgewidth": 0.3,
    }
    cast(Axes, axes.child_axes[0]).plot(mean**2, mean**2 + variance, **look)
    return f"D̂ = {effective_diffusivity(mean, variance):.3f}"
