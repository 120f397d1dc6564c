"""Kind `profile`: a snapshot, the mean and the standard deviation along a line through the box."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import AXES
from dkrun.plotting import labels, layout, style
from dkrun.plotting.runs import Options, Run
from dkrun.theory import exact


class Average(NamedTuple):
    """A mean and variance: over realizations at a time, or over the averaging window (None)."""

    mean: Array
    variance: Array
    time: float | None


def fits(run: Run) -> bool:
    return run.has("density")


def draw(runs: Sequence[Run], options: Options) -> Figure:
    panels, heading = layout.split(runs), labels.heading(runs)
    if not options.times and any(run.wanders and run.dimension == 1 for run in runs):
        return _draw_aligned(panels, heading)
    if not options.times and any(run.is_transient and not run.spreads for run in runs):
        stored = max((run.snapshot_times for run in runs), key=len)
        chosen = np.linspace(0, len(stored) - 1, min(len(stored), 4)).round().astype(int)
        options = dataclasses.replace(options, times=tuple(stored[chosen].tolist()))
    averages = {run: list(_averages(run, options)) for run in runs}
    columns = 3 if any(run.noisy and averages[run] for run in runs) else 1
    figure, slots = layout.grid(len(panels) * columns, 3 if columns == 3 else None, (3.4, 2.7))
    axis = _liveliest_axis(runs)
    for number, panel in enumerate(panels):
        first, *others = slots[number * columns : (number + 1) * columns]
        curves = style.curves(panel.runs)
        # Averages can show several times at once; noisy snapshots would hide each other.
        times: Sequence[float | None] = sorted(options.times)[-1 if others else 0 :] or [None]
        fading = zip(times, _fading(len(times)), strict=True)
        shown = [draw_snapshot(first, c, t, axis, alpha) for t, alpha in fading for c in curves]
        layout.annotate(first, labels.join(panel.title, labels.times(shown)), AXES[axis], "ρ")
        if others:
            sets = [(curve, averages[curve.run]) for curve in curves if averages[curve.run]]
            _draw_averages(others[0], others[1], sets, axis)
    if all(run.spreads for run in runs):
        _crop_to_support(slots)
    cut = "through the box's centre" if any(run.dimension > 1 for run in runs) else ""
    return layout.finish(figure, slots, labels.join(heading, cut))


def _fading(count: int) -> list[float]:
    """Earlier times are paler. The legend takes its looks from the last."""
    return list(map(float, np.linspace(1, 0.3, count)[::-1]))


def _draw_aligned(panels: Sequence[layout.Panel], heading: str) -> Figure:
    """The last snapshots, shifted round the ring. A mean over time would smear a pattern out."""
    figure, slots = layout.grid(len(panels), size=(3.4, 2.7))
    for panel, axes in zip(panels, slots, strict=True):
        reference, shown = None, []
        for curve in style.curves(sorted(panel.runs, key=lambda run: run.noisy)):
            index, time = curve.run.snapshot()
            x, density = _line(curve.run, curve.run.series.frame("density", index), 0)
            if reference is None or len(reference) != len(density):
                reference = np.roll(density, len(density) // 2 - density.argmax())
            overlap = np.fft.irfft(np.fft.rfft(reference) * np.fft.rfft(density).conj(), len(x))
            curve.draw(axes, x, np.roll(density, overlap.argmax()), markersize=3)
            shown.append(time)
        layout.annotate(axes, labels.join(panel.title, labels.times(shown)), "x, shifted", "ρ")
    return layout.finish(
        figure, slots, labels.join(heading, "shifted, as a pattern can lie anywhere")
    )


def draw_snapshot(
    axes: Axes, curve: style.Curve, time: float | None, axis: int = 0, alpha: float = 1.0
) -> float:
    """Draw the snapshot nearest to a time with its theory, and return its own time."""
    run = curve.run
    index, shown = run.snapshot(time)
    x, density = _line(run, run.series.frame("density", index), axis)
    curve.draw(axes, x, density, linewidth=0.6 if run.noisy else 1.1, markersize=3, alpha=alpha)
    _draw_exact(axes, run, shown, axis)
    return shown


def _draw_averages(
    means: Axes, deviations: Axes, sets: Sequence[tuple[style.Curve, list[Average]]], axis: int
) -> None:
    """Every mean, and each noisy run's latest deviation: as bars too, unless means would cross."""
    bars = all(len(averages) == 1 for _, averages in sets)
    for curve, averages in sets:
        run = curve.run
        for average, alpha in zip(averages, _fading(len(averages)), strict=True):
            x, mean = _line(run, average.mean, axis)
            curve.draw(means, x, mean, markersize=3, alpha=alpha)
            known = _draw_exact(means, run, average.time, axis)
        if not run.noisy:
            continue
        deviation = np.sqrt(_line(run, averages[-1].variance, axis)[1])
        curve.draw(deviations, x, deviation, linewidth=0.8, markersize=3)
        if bars:
            curve.draw_bars(means, *(each[curve.marked(len(x))] for each in (x, mean, deviation)))
        if known is None:
            continue
        if (variance := exact.cell_variance(run.equation, run.config.N or 1, known)) is not None:
            style.draw_theory(deviations, *_line(run, np.sqrt(variance), axis), _exact_name(run))
    title = _title([average.time for _, averages in sets for average in averages])
    layout.annotate(means, title, AXES[axis], "⟨ρ⟩ ± standard deviation" if bars else "⟨ρ⟩")
    title = _title([averages[-1].time for _, averages in sets])
    layout.annotate(deviations, title, AXES[axis], "standard deviation of ρ")


def _crop_to_support(slots: Sequence[Axes]) -> None:
    """Leave out the empty part of the box."""
    lines = [np.asarray(line.get_xydata()).T for axes in slots for line in axes.lines]
    occupied = np.concatenate([x[np.abs(y) > 1e-3 * np.abs(y).max()] for x, y in lines if x.size])
    if margin := 0.08 * np.ptp(occupied):
        for axes in slots:
            axes.set_xlim(occupied.min() - margin, occupied.max() + margin)


def _draw_exact(axes: Axes, run: Run, time: float | None, axis: int) -> Array | None:
    if run.follows_barenblatt:
        known = None if time is None else run.barenblatt(time)
    else:
        known = exact.steady_profile(run.equation)
    if known is not None:
        style.draw_theory(axes, *_line(run, known, axis), _exact_name(run))
    return known


def _exact_name(run: Run) -> str:
    return "Barenblatt" if run.follows_barenblatt else "exact steady state"


def _averages(run: Run, options: Options) -> Iterator[Average]:
    if run.spreads or options.times:
        for index, time in sorted(set(map(run.snapshot, options.times or [None]))):
            if ensemble := run.ensemble(index):
                yield Average(*ensemble, time)
    elif run.has("density_variance"):
        yield Average(run.series["mean_density"], run.series["density_variance"], None)


def _title(times: Sequence[float | None]) -> str:
    instants = [time for time in times if time is not None]
    ensemble = f"ensemble, {labels.times(instants)}" if instants else ""
    return labels.join(ensemble, "averaging window" if None in times else "")


def _line(run: Run, field: Array, axis: int) -> tuple[Array, Array]:
    """The cell centres and the field along an axis, through the middle of the others."""
    through = tuple(slice(None) if i == axis else n // 2 for i, n in enumerate(field.shape))
    return run.equation.grid.centres()[axis], field[through]


def _liveliest_axis(runs: Sequence[Run]) -> int:
    """x, unless the density varies far more along another axis, as it does under gravity."""
    run = min(runs, key=lambda run: (run.dimension, run.noisy))
    density = run.series.frame("density", run.snapshot()[0])
    spread = [
        np.moveaxis(density, axis, 0).reshape(cells, -1).mean(axis=1).std()
        for axis, cells in enumerate(density.shape)
    ]
    return int(np.argmax(spread)) if max(spread) > 3 * spread[0] else 0
