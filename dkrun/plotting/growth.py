"""Kind `growth`: the linear growth rate of each wavenumber, and what a deterministic run shows."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array
from dkrun.numerics.shells import shells_of
from dkrun.observables.state import power_scale
from dkrun.observables.structure import ROUNDING_PEAK
from dkrun.plotting import labels, layout, style
from dkrun.plotting.runs import Options, Run
from dkrun.theory import linear
from dkrun.theory.uniform import uniform_state

#: Waves count as small while the density's relative variance is below this.
_SMALL_VARIANCE = 1e-3
#: A shell whose power changes by more e-folds between samples shows its fastest mode, not its mean.
_MOST_EFOLDS = 5


def fits(run: Run) -> bool:
    return run.has("structure_history") and linear.applies(_equation(run))


def _equation(run: Run) -> Equation:
    """With the masses of the first sample if rates are measured there, and else of the window."""
    return run.measured_at(0) if len(measured_rates(run)[0]) else run.measured


def draw(runs: Sequence[Run], options: Options) -> Figure:
    panels = layout.split(runs)
    figure, slots = layout.grid(len(panels))
    for panel, axes in zip(panels, slots, strict=True):
        highest = max(map(_highest_wavenumber, panel.runs))
        fine = np.linspace(0, highest, 400)
        axes.axhline(0, color=style.GUIDE, linewidth=0.6)
        for curve in style.curves(panel.runs):
            if state := uniform_state(_equation(curve.run)):
                rate = state.eigenvalue(fine)
                note = "in the least stable direction" * state.drifts.anisotropic
                style.draw_theory(axes, fine, rate.real, labels.join("linear theory", note))
                if rate.imag.any():
                    label = "its angular frequency"
                    axes.plot(fine, rate.imag, ":", color=style.THEORY, label=label)
            k, measured = measured_rates(curve.run)
            if (shown := k <= highest).any():
                note = "between the first two samples"
                curve.draw(axes, k[shown], measured[shown], note, linestyle="none", markevery=1)
        layout.annotate(axes, panel.title, "k", "growth rate")
    return layout.finish(figure, slots, labels.heading(runs))


def measured_rates(run: Run) -> tuple[Array, Array]:
    """The mean |k| and the rate of the shells that show one. Noise or large waves leave none."""
    shells, time = shells_of(run.equation.grid), run.series["time"]
    k = shells.average(run.equation.grid.periodic_part.wavenumbers())
    start = run.measured_at(0)
    state = uniform_state(start)
    # A wave with several amplitudes starts as a mix of eigenmodes, and so shows no single rate.
    if run.noisy or len(time) < 2 or not state or state.size > 1:
        return k[:0], k[:0]
    first, second = pair = run.series.frame("structure_history", slice(2)) / power_scale(start)
    efolds = np.log(np.maximum(second, ROUNDING_PEAK) / np.maximum(first, ROUNDING_PEAK))
    small = (pair @ shells.modes).max() < _SMALL_VARIANCE
    kept = small & (pair > ROUNDING_PEAK).all(axis=0) & (np.abs(efolds) < _MOST_EFOLDS)
    return k[kept], efolds[kept] / (2 * (time[1] - time[0]))


def _highest_wavenumber(run: Run) -> float:
    k, wavelength = run.series["k"], linear.pattern_wavelength(_equation(run))
    return float(min(k[-1], 1.5 * 2 * np.pi / wavelength if wavelength else 10 * k[0]))
