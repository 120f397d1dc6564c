"""Kind `structure`: s(k) beside the linear theory of the uniform state."""

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array
from dkrun.plotting import labels, layout, style
from dkrun.plotting.runs import Options, Run
from dkrun.theory import linear

_THEORY = "linear theory of the uniform state"


def fits(run: Run) -> bool:
    return run.has("structure_history")


def draw(runs: Sequence[Run], options: Options) -> Figure:
    if (
        len({tuple(run.equation.names) for run in runs}) == 1
        and runs[0].equation.names[1:]
        and not options.times
        and all(run.has("partial_structure_function") for run in runs)
    ):
        return _draw_partial(runs)
    panels = layout.split(runs)
    figure, slots = layout.grid(len(panels))
    for panel, axes in zip(panels, slots, strict=True):
        for curve in style.curves(panel.runs):
            series, k = curve.run.series, curve.run.series["k"]
            if "structure_function" in series and not options.times:
                curve.draw(axes, k, series["structure_function"])
                equations = [curve.run.measured]
            else:
                time, equations = series["time"], []
                for order, wanted in enumerate(sorted(options.times, reverse=True) or time[-1:]):
                    index = int(np.abs(time - wanted).argmin())
                    s = series.frame("structure_history", index)
                    curve.draw(axes, k, s, labels.times([time[index]]), alpha=0.55**order)
                    equations.append(curve.run.measured_at(index))
            for equation in equations:
                if theory := _theory(curve.run, equation, 600):
                    style.draw_theory(axes, theory[0], theory[1].sum(axis=(1, 2)), _THEORY)
        style.use_log_scale(axes, panel.runs)
        layout.annotate(axes, panel.title, "k", "s(k)")
    return layout.finish(figure, slots, labels.heading(runs))


def _theory(run: Run, equation: Equation, points: int) -> tuple[Array, Array] | None:
    """Wavenumbers, and s(k) there with two last axes for the species.

    They are a fine range of points, or the run's own shells where a wave's direction matters.
    """
    if not run.has_one_noisy_state:
        return None
    k, N = run.series["k"], run.config.N or 1
    if linear.is_anisotropic(equation):
        expected = linear.partial_structure_on_shells(equation, N)
    else:
        expected = linear.partial_structure(equation, N, k := np.linspace(k[0], k[-1], points))
    # Past the threshold there is no uniform state for the theory to describe.
    return (k, expected) if expected is not None and np.isfinite(expected).all() else None


def _draw_partial(runs: Sequence[Run]) -> Figure:
    """A panel for each pair of species, or where they are many, for each species alone."""
    panels, names = layout.split(runs), runs[0].equation.names
    pairs = list(itertools.combinations_with_replacement(range(len(names)), 2))
    pairs = [(a, b) for a, b in pairs if a == b or len(names) <= 3]
    figure, slots = layout.grid(len(panels) * len(pairs), 3, (3.4, 2.7))
    for (panel, (a, b)), axes in zip(itertools.product(panels, pairs), slots, strict=True):
        for curve in style.curves(panel.runs):
            run, k = curve.run, curve.run.series["k"]
            curve.draw(axes, k, run.series["partial_structure_function"][a, b])
            if theory := _theory(run, run.measured, 300):
                style.draw_theory(axes, theory[0], theory[1][:, a, b], _THEORY)
        if a == b:
            style.use_log_scale(axes, panel.runs)
        layout.annotate(axes, labels.join(panel.title, f"{names[a]} with {names[b]}"), "k", "s(k)")
    return layout.finish(figure, slots, labels.heading(runs))
