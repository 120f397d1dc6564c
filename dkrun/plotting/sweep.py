"""Kind `sweep`: numbers of the summary against the swept parameter."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from dkrun.config.values import spelled
from dkrun.errors import InputError
from dkrun.numerics.buffers import Array
from dkrun.numerics.fits import fit_power_law
from dkrun.observables.columns import mass_column
from dkrun.observables.displacement import msd_columns
from dkrun.observables.front import at_wall, front_position
from dkrun.observables.registry import readings_of
from dkrun.plotting import labels, layout, scan, style
from dkrun.plotting.named import named_in
from dkrun.plotting.runs import Options, Run
from dkrun.storage.masses import thresholds_along
from dkrun.storage.result import summary_row

#: A value and its error bar.
Reading = tuple[float, float]


class Quantity(NamedTuple):
    """What the y axis shows. `read` gets a run and all the runs, and gives None if it has none."""

    label: str
    read: Callable[[Run, Sequence[Run]], Reading | None]
    #: Whether it is an effect of noise, which is drawn against N with its power law.
    scales: bool = False
    #: The attribute that says whether it is still drifting.
    drift: str = ""
    logarithmic: bool = False
    #: Its name in the summary, if it has one.
    column: str = ""


def _column(name: str, label: str, drift: str = "") -> Quantity:
    def read(run: Run, _: Sequence[Run]) -> Reading | None:
        attrs = run.series.attrs
        return (attrs[name], attrs.get(f"{name}_error", 0.0)) if name in attrs else None

    return Quantity(label, read, drift=drift or f"{name}_drift", column=name)


def _diffusivity(run: Run, _: Sequence[Run]) -> Reading | None:
    value = summary_row(run.series.attrs)["effective_diffusivity"]
    return (value - 1, 0.0) if run.noisy and value is not None else None


def _advance(run: Run, runs: Sequence[Run]) -> Reading | None:
    """The lead over the deterministic run at the same point, or else over Barenblatt's profile."""
    front, grid = summary_row(run.series.attrs)["front_position"], run.equation.grid
    if front is None or not (run.noisy and run.spreads) or at_wall(front, grid):
        return None
    twins = [
        summary_row(other.series.attrs)["front_position"]
        for other in runs
        if not other.noisy and (other.path, other.facts) == (run.path, run.facts)
    ]
    reference = twins[0] if twins else None
    if reference is None and (exact := run.barenblatt(run.config.time.end)) is not None:
        reference = float(front_position(exact, grid, run.config.output.front_threshold))
    return None if reference is None else (front - reference, grid.spacing[0])


QUANTITIES = {
    "advance": Quantity("front advance (bars: one cell)", _advance, scales=True),
    "peak": _column("structure_peak", "steady peak of s(k)", "drifting"),
    "power": _column("pattern_power", "pattern power"),
    "diffusivity": Quantity("D̂ − 1", _diffusivity, scales=True),
}


_MEASURED = {
    "mass": "mass",
    "cluster_count": "clusters",
    "cluster_mass": "mean mass of a cluster",
    "bond_order": "|⟨ψ₆⟩|",
    "msd": "mean square displacement in the window",
}


def _quantities(runs: Sequence[Run]) -> dict[str, Quantity]:
    """The quantities that can be drawn, with the preferred default first."""
    passage = _column("first_passage_time", "mean first-passage time")._replace(logarithmic=True)
    quantities = QUANTITIES | {name: _column(name, label) for name, label in _MEASURED.items()}
    for names in (run.equation.names for run in runs if run.equation.is_mixture):
        columns = {mass_column(name, names): f"mass of {name}" for name in names}
        columns |= {
            column: f"msd of {name} in the window" for name, column in msd_columns(names).items()
        }
        quantities |= {column: _column(column, label) for column, label in columns.items()}
    first = {
        "first_passage_time": passage,
        "passed_share": _column("passed_share", "share that passes"),
        "conditional_passage_time": _column(
            "conditional_passage_time", "mean time of those that pass"
        ),
        "front_speed": _column("front_speed", "front speed"),
    }
    # A point whose survival curve has gone flat has a share, but no mean time to draw.
    summaries = [run.series.attrs for run in runs]
    if any("passed_share" in each and "first_passage_time" not in each for each in summaries):
        first["first_passage_time"] = first.pop("first_passage_time")
    return first | _named(runs, taken=first | quantities) | quantities


def _named(runs: Sequence[Run], taken: Collection[str]) -> dict[str, Quantity]:
    """The currents and then the observables, each by its name or, if that is taken, its column."""
    own = {}
    for each in sorted(named_in(runs), key=lambda each: not each.is_current):
        key = each.column if each.name in taken or each.name in own else each.name
        own[key] = _column(each.column, each.mean_label)
        if each.is_current:
            variance = f"{each.column}_variance"
            own[variance] = _column(variance, f"N·variance/t of {each.name}")
    return own


def fits(run: Run) -> bool:
    return any(quantity.read(run, [run]) for quantity in _quantities([run]).values()) or (
        run.spreads and summary_row(run.series.attrs)["front_position"] is not None
    )


def draw(runs: Sequence[Run], options: Options) -> Figure:
    rows = [_row(runs, wanted) for wanted in options.quantities or [None]]
    width = max(len(row.panels) for row in rows)
    figure, slots = layout.grid(len(rows) * width, width if rows[1:] else None, (4.0, 3.0))
    used = []
    for number, row in enumerate(rows):
        places = slots[number * width : (number + 1) * width]
        for panel, axes in zip(row.panels, places, strict=False):
            if not row.quantity.scales:
                axes.sharey(places[0])
            _draw_panel(axes, row, panel)
            used.append(axes)
        for unused in places[len(row.panels) :]:
            unused.set_axis_off()
    return layout.finish(figure, used, labels.heading(runs))


class _Row(NamedTuple):
    """One quantity against a key, with a panel for each value of the other keys."""

    quantity: Quantity
    readings: dict[Run, Reading]
    key: str
    panels: list[layout.Panel]


def _row(runs: Sequence[Run], wanted: str | None) -> _Row:
    quantity, readings = _read(runs, wanted)
    keys = scan.varied_keys(list(readings))
    if not keys:
        raise InputError("kind sweep needs finished points at two or more values of a parameter")
    key = "N" if quantity.scales and "N" in keys else keys[0]
    apart = [each for each in keys if not quantity.scales and each not in (key, "seed")]
    return _Row(quantity, readings, key, layout.split(list(readings), apart))


def _draw_panel(axes: Axes, row: _Row, panel: layout.Panel) -> None:
    quantity, readings, key, _ = row
    scaling, lines = quantity.scales and key == "N", scan.lines(panel.runs, key)
    curves = style.curves([line[0] for line in lines], skip=[key])
    for curve, line in zip(curves, lines, strict=True):
        x = np.array([scan.position(run, key) for run in line], float)
        y, error = np.array([readings[run] for run in line]).T
        if error.any():
            curve.draw_bars(axes, x[error > 0], y[error > 0], error[error > 0])
        if scaling:
            _draw_scaling(axes, curve, x, y, error)
        else:
            curve.draw(axes, x, y, markevery=1)
        _mark_drift(axes, np.array([bool(r.series.attrs.get(quantity.drift)) for r in line]), x, y)
    if scaling:
        positive = [value for run in panel.runs if (value := readings[run][0]) > 0]
        _use_log_axes(axes, panel.runs, lowest=min(positive, default=0))
    elif _in_even_ratios(x) or (key == "N" and x.max() >= 20 * x.min()):
        axes.set_xscale("log")
    if quantity.logarithmic and min(readings[r][0] for r in panel.runs) > 0:
        axes.set_yscale("log")
        values = [value for value, _ in readings.values() if value > 0]
        axes.set_ylim(min(values) / 1.5, max(values) * 2)  # A bar can reach below 0.
    _mark_threshold(axes, lines, key)
    layout.annotate(axes, panel.title, labels.symbol(key), quantity.label)


def _read(runs: Sequence[Run], wanted: str | None) -> tuple[Quantity, dict[Run, Reading]]:
    """The wanted quantity, or else the first that applies, for the runs that have it."""
    quantities = _quantities(runs)
    found = {
        name: {run: reading for run in runs if (reading := quantity.read(run, runs))}
        for name, quantity in quantities.items()
    }
    available = [name for name in found if found[name]]
    if wanted is not None and wanted not in quantities:
        keys = {quantity.column: key for key, quantity in quantities.items()}
        name = keys.get(wanted) or wanted.replace("pattern_", "").replace("structure_", "")
        wanted = name if name in quantities else spelled(name, quantities) or wanted
    if not available or wanted not in (None, *available):
        remedy = f"use {', '.join(available)}" if available else "they need noisy frameworks"
        raise InputError(f"these results have no {wanted or 'front advance'} to show; {remedy}")
    chosen = wanted or _default(runs, available)
    return quantities[chosen], found[chosen]


def _default(runs: Sequence[Run], available: Sequence[str]) -> str:
    """The first quantity. Where no run has a pattern, a mass that changes goes before the peak."""
    shown = [
        reading.name
        for run in runs
        for reading in readings_of(run.config, run.series.framework, run.series.attrs)
        if reading.shown
    ]
    masses = [name for name in shown if name.startswith("mass") and name in available]
    no_pattern = available[0] == "peak" and "structure_peak" not in shown
    return masses[0] if no_pattern and masses else available[0]


def _in_even_ratios(x: Array) -> bool:
    return len(x) > 2 and 0 < 4 * x[0] < x[-1] and np.ptp(np.diff(np.log(x))) < 0.05


def _draw_scaling(axes: Axes, curve: style.Curve, x: Array, y: Array, bars: Array) -> None:
    """Points with their power law, fitted up to the first point that its bar cannot tell from 0."""
    fitted = np.logical_and.accumulate(y > 1.001 * bars)
    law = fit_power_law(x[fitted], y[fitted])
    if law is None:
        curve.draw(axes, x, y, markevery=1)
        return
    error = "" if np.isnan(law.error) else f" ± {law.error:.2f}"
    reach = "" if fitted.all() else f" up to N = {x[fitted][-1]:g}"
    label = f"exponent {law.exponent:.2f}{error}{reach}"
    curve.draw(axes, x, y, label, markevery=1, linestyle="none")
    fine = np.geomspace(x[0], x[fitted][-1], 50)
    curve.draw(axes, fine, law.prefactor * fine**law.exponent, marker="", label=None)


def _use_log_axes(axes: Axes, runs: Sequence[Run], *, lowest: float) -> None:
    axes.set_xscale("log")
    counts = sorted({run.config.N for run in runs if run.config.N})
    if len(counts) <= 7:
        axes.set_xticks(counts, [f"{count:g}" for count in counts])
        axes.xaxis.set_minor_formatter(NullFormatter())
    if lowest > 0:
        axes.set_yscale("log", nonpositive="clip")
        axes.set_ylim(bottom=lowest / 2)


def _mark_drift(axes: Axes, drifting: Array, x: Array, y: Array) -> None:
    if drifting.any():
        ring: dict[str, Any] = {"markersize": 9, "markeredgewidth": 0.6, "fillstyle": "none"}
        axes.plot(x[drifting], y[drifting], "o", color=style.GUIDE, label="still drifting", **ring)


def _mark_threshold(axes: Axes, lines: Sequence[Sequence[Run]], key: str) -> None:
    """Mark where the uniform state turns unstable, if that is near the swept range."""
    low, high = axes.get_xlim()
    margin = 0.25 * (high - low)
    marks = {}
    for thresholds in thresholds_along([[run.series for run in line] for line in lines], key):
        for found in thresholds:
            for value, system, dashes in (
                (found.infinite, "", "--"),
                (found.box, " in the box", ":"),
            ):
                if value is not None and low - margin < value < high + margin:
                    marks[f"linear threshold{system}, {value:.4g}"] = value, dashes
    for label, (value, dashes) in marks.items():
        axes.axvline(value, color=style.THEORY, linestyle=dashes, linewidth=0.9, label=label)
