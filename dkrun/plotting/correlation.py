"""Kind `correlation`: F(k, τ) of a few shells against the lag, with linear theory."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from dkrun.numerics.buffers import Array
from dkrun.numerics.shells import shells_of
from dkrun.plotting import labels, layout, style
from dkrun.plotting.runs import Options, Run
from dkrun.theory.uniform import uniform_state


def fits(run: Run) -> bool:
    return run.has("correlation") and run.noisy


def draw(runs: Sequence[Run], options: Options) -> Figure:
    panels = layout.split(runs)
    figure, slots = layout.grid(3 * len(panels), 3, (3.2, 2.6))
    for number, panel in enumerate(panels):
        for axes, k in zip(slots[3 * number :], _wavenumbers(panel.runs[0]), strict=False):
            for curve in style.curves(panel.runs):
                series = curve.run.series
                shell = int(np.abs(series["k"] - k).argmin())
                curve.draw(axes, series["lag"], series["correlation"][:, shell], markevery=1)
                lags = np.linspace(0, series["lag"][-1], 100)
                style.draw_theory(axes, lags, _theory(curve.run, shell, lags), "linear theory")
            axes.axhline(0, color=style.GUIDE, linewidth=0.6)
            layout.annotate(axes, labels.join(panel.title, f"k = {k:.4g}"), "τ", "F(k, τ)")
    return layout.finish(figure, slots, labels.heading(runs))


def _wavenumbers(run: Run) -> Array:
    """The three shells that are still most correlated a few lags on."""
    F = run.series["correlation"]
    kept = F[: max(len(F) // 4, 2)].sum(axis=0)
    return run.series["k"][np.sort(np.argsort(-kept)[:3])]


def _theory(run: Run, shell: int, lags: Array) -> Array | None:
    """The shell's mean of s(k)·exp(λτ)·cos(k·bτ), for the growth rate λ and the drift b.

    None unless the uniform state is stable and a wave has a single amplitude.
    """
    equation = run.measured
    grid, shells = equation.grid, shells_of(equation.grid)
    state = uniform_state(equation) if run.has_one_noisy_state else None
    if state is None or state.size > 1:
        return None
    rates, s = (
        state.eigenvalue(grid).real,
        state.partial_structure(run.config.N or 1, grid)[..., 0, 0],
    )
    if not np.isfinite(s.ravel()[1:]).all():
        return None
    drift = [
        float(equation.sole.on_grid(equation.sole.drift.get(a)).flat[0]) for a in grid.periodic_axes
    ]
    frequency = sum(k * b for k, b in zip(grid.periodic_part.wavevectors(), drift, strict=True))
    modes = (s * np.exp(rates * lag) * np.cos(frequency * lag) for lag in lags)
    return np.array([shells.average(each)[shell] for each in modes])
