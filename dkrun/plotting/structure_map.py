"""Kind `structure_map`: s(k) without the average over shells, and g, beside linear theory."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize, SymLogNorm, TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dkrun.errors import InputError
from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import AXES
from dkrun.observables.maps import map_axes, pair_correlation, whole_spectrum
from dkrun.observables.state import power_scale
from dkrun.observables.structure import ROUNDING_PEAK
from dkrun.plotting import labels, layout, style
from dkrun.plotting.runs import Options, Run
from dkrun.theory.uniform import uniform_state

_THEORY = "linear theory"
_MOST_MAPS = 72
#: With more species than this, each is shown only with itself.
_MOST_PAIRED = 3
#: s is shown on a log scale if its values span more than the first factor, and over at most the
#: second.
_LOG_FROM, _LOG_SPAN = 20, 1e8
#: The view ends where the squared departure from an ideal gas stays below this share of its peak.
_FAINT = 2e-3


class Quantity(NamedTuple):
    """What some maps show: "s", "Im s" or "g", for two species or else for the total density."""

    symbol: str
    pair: tuple[str, str] | None

    @property
    def kind(self) -> str:
        return "d" if self.symbol == "g" else "k"

    @property
    def is_positive(self) -> bool:
        return self.symbol == "s" and (self.pair is None or self.pair[0] == self.pair[1])

    @property
    def label(self) -> str:
        return "Re s" if self.symbol == "s" and not self.is_positive else self.symbol


class Maps(NamedTuple):
    """A run's complex s and its g, each with the axes (species, other species, …)."""

    run: Run
    title: str
    s: Array
    g: Array
    #: None for the theory of the run.
    curve: style.Curve | None

    def view(self, quantity: Quantity) -> tuple[dict[str, Array], Array]:
        """The coordinates and the values of a curve or a plane.

        s is NaN at k = 0. Its Nyquist modes are left out, unless an axis has no other wave.
        """
        names = self.run.equation.names
        maps = self.g if quantity.symbol == "g" else self.s
        values = maps[*map(names.index, quantity.pair)] if quantity.pair else maps.sum(axis=(0, 1))
        values = (values.imag if quantity.symbol == "Im s" else values.real).copy()
        if quantity.kind == "k":
            values[*(n // 2 for n in values.shape)] = np.nan
        axes = map_axes(self.run.equation.grid, quantity.kind)
        if (cut := _cut_axis(self.run)) is not None:
            del axes[quantity.kind + AXES[cut]]
            values = values.take(values.shape[cut] // 2, cut)
        if quantity.kind == "d":
            return axes, values
        signed = [slice(len(k) % 2 == 0 and len(k) > 2, None) for k in axes.values()]
        return {x: k[each] for (x, k), each in zip(axes.items(), signed, strict=True)}, values[
            *signed
        ]


def fits(run: Run) -> bool:
    return run.has("structure_map")


def draw(runs: Sequence[Run], options: Options) -> Figure:
    if len({(tuple(run.equation.names), run.equation.grid.periodic_axes) for run in runs}) > 1:
        raise InputError("these runs differ in their species or periodic axes; plot them apart")
    panels, quantities = layout.split(runs), _quantities(runs)
    groups = [_measured(panel.runs) + _theories(panel.runs) for panel in panels]
    flat = len(runs[0].equation.grid.periodic_axes) == 1
    width = 1 if flat else max(map(len, groups))
    if len(panels) * len(quantities) * width > _MOST_MAPS:
        raise InputError(
            f"this figure would have more than {_MOST_MAPS} panels; choose fewer with "
            "--at KEY=VALUE, --branch or --framework"
        )
    blocks = list(itertools.product(zip(panels, groups, strict=True), quantities))
    heading = labels.heading(runs)
    if flat:
        figure, slots = layout.grid(len(blocks), 2, (3.9, 2.4))
        for ((panel, group), quantity), axes in zip(blocks, slots, strict=True):
            _draw_curves(axes, group, quantity, _title(panel, quantity))
        return layout.finish(figure, slots, heading)
    columns = 1 if len(blocks) == 2 and width > 1 else 2
    rows = math.ceil(len(blocks) / columns)
    inches = (columns * (1.9 * width + 1.4), 2.45 * rows + 0.3)
    figure = Figure(figsize=inches, layout="constrained")
    parts = figure.subfigures(rows, columns, squeeze=False).ravel()
    for ((panel, group), quantity), part in zip(blocks, parts, strict=False):
        title = labels.join(_title(panel, quantity), _slice_note(runs[0], quantity))
        title = ": ".join(filter(None, (f"{quantity.label}({quantity.kind})", title)))
        part.suptitle(labels.wrapped(title, 22 * width + 12), parse_math=False)
        slots = list(part.subplots(1, width, sharex=True, sharey=True, squeeze=False).ravel())
        _draw_planes(slots, group, quantity)
    return layout.finish(figure, [], heading)


def _quantities(runs: Sequence[Run]) -> list[Quantity]:
    """s and g of each pair. Unless something pushes a species, Im s is only noise."""
    names = runs[0].equation.names
    if len(names) == 1:
        return [Quantity("s", None), Quantity("g", None)]
    pairs = list(itertools.combinations_with_replacement(names, 2))
    pairs = [(a, b) for a, b in pairs if a == b or len(names) <= _MOST_PAIRED]
    found = [Quantity(symbol, pair) for pair in pairs for symbol in ("s", "g")]
    if any(each.is_pushed for run in runs for each in run.equation.species):
        found += [Quantity("Im s", (a, b)) for a, b in pairs if a != b]
    return found + [Quantity("s", None)] * (len(found) % 2)


def _title(panel: layout.Panel, quantity: Quantity) -> str:
    if quantity.pair:
        return labels.join(panel.title, " with ".join(quantity.pair))
    return labels.join(panel.title, "all species" * (len(panel.runs[0].equation.names) > 1))


def _cut_axis(run: Run) -> int | None:
    """The axis across which a map in 3D is cut: the last of those along which fewest drift."""
    if len(run.equation.grid.periodic_axes) < 3:
        return None
    return min((2, 1, 0), key=lambda axis: sum(axis in each.drift for each in run.equation.species))


def _slice_note(run: Run, quantity: Quantity) -> str:
    return "" if (cut := _cut_axis(run)) is None else f"at {quantity.kind}{AXES[cut]} = 0"


def _measured(runs: Sequence[Run]) -> list[Maps]:
    found = []
    for curve in style.curves(runs):
        series = curve.run.series
        if curve.run.has("partial_structure_map"):
            s, g = series["partial_structure_map"] @ [1, 1j], series["pair_correlation"]
        else:
            s, g = (series[name][None, None] for name in ("structure_map", "pair_correlation"))
        found.append(Maps(curve.run, curve.label, s, g, curve))
    return found


def _theories(runs: Sequence[Run]) -> list[Maps]:
    """The maps of each stable uniform state that a noisy run is in. Like ones are given once."""
    found: list[Maps] = []
    for curve in style.curves(runs):
        run, grid, N = curve.run, curve.run.equation.grid, curve.run.config.N or 1
        if not (run.has_one_noisy_state and (state := uniform_state(run.measured))):
            continue
        s = np.moveaxis(state.partial_structure(N, grid), (-2, -1), (0, 1))
        masses, torus = state.densities * grid.volume, grid.periodic_part
        s[:, :, *[slice(1)] * torus.dimension].flat[:] = np.outer(masses, masses).ravel()
        if not np.isfinite(s).all():
            continue
        whole, g = whole_spectrum(torus, s), pair_correlation(torus, s, masses / N)
        earlier = (each.s for each in found if each.s.shape == whole.shape)
        if not any(np.allclose(each, whole, 1e-3, 0) for each in earlier):
            found.append(Maps(run, f"{_THEORY} for {curve.label}", whole, g, None))
    return [found[0]._replace(title=_THEORY)] if len(found) == 1 else found


def _draw_curves(axes: Axes, group: Sequence[Maps], quantity: Quantity, title: str) -> None:
    """s is drawn for k > 0, as s(−k) is its complex conjugate."""
    reach = max(_reach(maps, quantity.kind) for maps in group)
    drawn: dict[bool, list[float]] = {True: [], False: []}
    for maps in group:
        coordinates, y = maps.view(quantity)
        ((name, x),) = coordinates.items()
        shown = (np.abs(x) <= reach) & ((x > 0) | (quantity.kind == "d"))
        drawn[maps.run.noisy].extend(y[shown])
        if maps.curve:
            maps.curve.draw(axes, x[shown], y[shown])
        else:
            style.draw_theory(axes, x[shown], y[shown], f"{_THEORY} of the uniform state")
    values = drawn[True] or drawn[False]
    if not quantity.is_positive:
        axes.axhline(quantity.symbol == "g", color=style.GUIDE, linewidth=0.6, zorder=1)
    elif values and max(values) > _LOG_FROM * min(values):
        style.use_log_scale(axes, [maps.run for maps in group])
    layout.annotate(axes, title, name, quantity.label)


def _draw_planes(slots: Sequence[Axes], group: Sequence[Maps], quantity: Quantity) -> None:
    """Maps of one quantity, on one colour scale."""
    views = [maps.view(quantity) for maps in group]
    planes = [values for _, values in views]
    scale, colours = _scale(group, planes, quantity), "magma" if quantity.is_positive else "RdBu_r"
    reach = max(_reach(maps, quantity.kind) for maps in group)
    for axes, maps, (coordinates, values) in zip(slots, group, views, strict=False):
        (x_name, x), (y_name, y) = coordinates.items()
        shown = np.clip(values.T, scale.vmin, scale.vmax)
        image = axes.pcolormesh(x, y, shown, cmap=colours, norm=scale, rasterized=True)
        axes.set_facecolor("0.8")
        layout.annotate(axes, "", x_name, y_name * (axes is slots[0]))
        axes.set_title(labels.wrapped(maps.title, 26), loc="left", parse_math=False)
    box = slots[0].get_xlim(), slots[0].get_ylim()
    limits = [(max(low, -reach), min(high, reach)) for low, high in box]
    slots[0].set(xlim=limits[0], ylim=limits[1])
    for axes in slots:
        axes.set_box_aspect(np.clip(np.ptp(limits[1]) / np.ptp(limits[0]), 0.5, 2))
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(4, symmetric=True))
    for axes in slots[len(group) :]:
        axes.set_visible(False)
    _draw_bar(slots[len(group) - 1], image, planes)


def _scale(group: Sequence[Maps], planes: Sequence[Array], quantity: Quantity) -> Normalize:
    """The colour scale that suits the measured maps. The theory may go beyond it.

    A uniform state without noise has an s of nearly 0, so noisy runs set the low end if they can.
    """
    pairs = zip(group, planes, strict=True)
    measured = [(maps.run.noisy, each[np.isfinite(each)]) for maps, each in pairs if maps.curve]
    values = np.concatenate([each for _, each in measured])
    if quantity.symbol == "g":
        # A few tall peaks would leave no colour for the rest.
        departure = np.append(np.abs(values - 1), 1e-9)
        half = min(departure.max(), max(2, np.quantile(departure, 0.995)))
        return TwoSlopeNorm(1, max(1 - half, 0), 1 + half)
    rounding = ROUNDING_PEAK * power_scale(group[0].run.measured)
    high = np.abs(values).max(initial=rounding)
    values = np.concatenate([each for noisy, each in measured if noisy] or [values])
    if quantity.is_positive:
        low = max(values.min(), high / _LOG_SPAN)
        return (LogNorm if high > _LOG_FROM * low else Normalize)(low, high)
    bulk = max(np.quantile(np.abs(values), 0.9), high / _LOG_FROM**2)
    if high > _LOG_FROM * bulk:
        return SymLogNorm(10 ** math.ceil(math.log10(bulk)), vmin=-high, vmax=high)
    return Normalize(-high, high)


def _draw_bar(axes: Axes, image: ScalarMappable, planes: Sequence[Array]) -> None:
    """A colour bar beside the axes, with an arrow at each end that the values go beyond."""
    scale, place = image.norm, axes.inset_axes((1.06, 0, 0.06, 1))
    low, high = image.get_clim()
    below, above = (
        any(np.any(beyond(each, end)) for each in planes)
        for beyond, end in ((np.less, low), (np.greater, high))
    )
    ends = ("neither", "min", "max", "both")[below + 2 * above]
    bar = place.figure.colorbar(image, cax=place, extend=ends)
    if isinstance(scale, LogNorm | SymLogNorm):
        place.minorticks_off()
    elif isinstance(scale, TwoSlopeNorm):
        bar.set_ticks([low, 1, high])
        digits = max(1, 1 - math.floor(math.log10(high - 1)))
        bar.set_ticklabels([f"{round(x, digits):.12g}" for x in (low, 1, high)])
    else:
        place.ticklabel_format(axis="y", scilimits=(-2, 4))
        place.yaxis.set_offset_position("left")


def _reach(maps: Maps, kind: str) -> float:
    """How far out, in wavenumber or separation, a run's maps differ visibly from an ideal gas's.

    The departure is averaged over square rings. Their median is noise, unless it is so large that
    the structure fills the box.
    """
    run = maps.run
    axes = list(map_axes(run.equation.grid, kind).values())
    step = max(x[1] - x[0] for x in axes)
    ring = np.rint(np.max(np.abs(np.meshgrid(*axes, indexing="ij")), axis=0) / step).astype(int)
    if kind == "k":
        own = np.diag(run.measured.masses) / (run.config.N if run.noisy else math.inf)
        departure = (maps.s - own.reshape(own.shape + (1,) * ring.ndim)) * (ring > 0)
    else:
        departure = np.nan_to_num(maps.g - 1)
    squares = np.square(np.abs(departure)).sum(axis=(0, 1))
    profile = np.bincount(ring.ravel(), squares.ravel()) / np.bincount(ring.ravel())
    faint, noise = _FAINT * profile.max(), np.median(profile)
    if noise < 5 * faint:
        clear = profile > faint + 3 * noise
        return float(step * (max(1.5 * np.flatnonzero(clear)[-1], 8) + 0.5))
    return math.inf
