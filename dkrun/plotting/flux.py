"""Kind `flux`: the mean current, as streamlines over the mean density, or in 1D as a profile."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from dkrun.errors import InputError
from dkrun.numerics.buffers import Array
from dkrun.plotting import labels, layout, style, tiles
from dkrun.plotting.flux_noise import Noise, Resolved, resolve
from dkrun.plotting.runs import Options, Run
from dkrun.plotting.species import by_species

_DENSITY = ListedColormap(colormaps["Greys"](np.linspace(0, 0.5, 128)))
_STRENGTH = ListedColormap(colormaps["plasma"](np.linspace(0.88, 0, 128)))
#: Streamlines end where the flux is below this share of the strongest in their picture.
_FAINT = 1e-3
#: A profile's axis spans at least this many times the flux that means nothing.
_ABOVE_FLOOR = 10


class _Picture(NamedTuple):
    """The mean ρ/ρ₀ and the flux in a plane, and what a reader must know of them."""

    density: Array
    flow: Resolved
    strength: Array
    remark: str


def fits(run: Run) -> bool:
    return run.has("mean_flux") and run.has("mean_density")


def draw(runs: Sequence[Run], options: Options) -> Figure:
    if len({run.dimension > 1 for run in runs}) > 1:
        raise InputError("kind flux cannot show 1D results beside 2D or 3D ones; plot them apart")
    heading = labels.join(labels.heading(runs), "means over the averaging window")
    if runs[0].dimension == 1:
        return layout.finish(*_draw_profiles(by_species(runs)), heading)
    figure, rows = tiles.arrange(by_species(runs), [None], bars=2)
    for row in rows:
        pictures = [_picture(tile.run, options.view) for tile in row.tiles]
        densities = Normalize(0, max(each.density.max() for each in pictures) or 1)
        strengths = Normalize(0, max(np.nan_to_num(each.strength).max() for each in pictures))
        for tile, axes, picture in zip(row.tiles, row.places, pictures, strict=False):
            extent = tiles.frame_box(axes, tile.run)
            axes.imshow(
                picture.density.T, _DENSITY, densities, aspect="auto", origin="lower", extent=extent
            )
            _draw_streamlines(axes, picture, strengths)
            tiles.annotate(axes, tile, picture.remark)
        bars = [(densities, _DENSITY, "⟨ρ⟩ / ρ₀")]
        bars += [(strengths, _STRENGTH, "|⟨j⟩|")] if strengths.vmax else []
        for scale, colours, label in bars:
            bar = ScalarMappable(scale, colours)
            figure.colorbar(bar, ax=row.places, label=label, shrink=0.85, pad=0.02)
    panels = [axes for row in rows for axes in row.places[: len(row.tiles)]]
    return layout.finish(figure, panels, heading)


def _draw_profiles(runs: Sequence[Run]) -> tuple[Figure, list[Axes]]:
    panels = layout.split(runs)
    figure, slots = layout.grid(2 * len(panels), 2)
    for panel, left, right in zip(panels, slots[::2], slots[1::2], strict=True):
        for curve in style.curves(panel.runs):
            run, noise = curve.run, Noise(curve.run)
            (x,), (flux,) = run.equation.grid.centres(), run.series["mean_flux"]
            curve.draw(left, x, run.series["mean_density"], markersize=3)
            curve.draw(right, x, flux, markersize=3)
            right.update_datalim([(x[0], sign * _ABOVE_FLOOR * noise.floor) for sign in (-1, 1)])
            if run.noisy and not run.equation.reactions:
                reach, label = 2 * noise.along_a_line(), "estimated noise about 0, ±2σ"
                right.fill_between(x, -reach, reach, color="0.5", alpha=0.15, lw=0, label=label)
        right.axhline(0, color=style.GUIDE, linewidth=0.6, zorder=0)
        left.set_ylim(min(left.dataLim.y0, 0), 1.08 * left.dataLim.y1 or 1)
        layout.annotate(left, panel.title, "x", "⟨ρ⟩")
        layout.annotate(right, panel.title, "x", "⟨j⟩")
    return figure, slots


def _picture(run: Run, view: str) -> _Picture:
    grid, noise = run.equation.grid, Noise(run)
    flux = np.array([tiles.plane(component, view) for component in run.series["mean_flux"]])
    layers = grid.shape[2] if run.dimension == 3 and view == "projection" else 1
    variance = tiles.plane(noise.cell_variance, view) / layers
    flow = resolve(flux[:2], variance, noise.floor, grid)
    strength = np.hypot(*flow.flux)
    strength[strength < _FAINT * np.nan_to_num(strength).max()] = np.nan
    remarks, where = [tiles.plane_name(run, view)], " in x, y" * (run.dimension == 3)
    if np.isnan(strength).all():
        remarks.append(f"no current{where} above {'noise' if run.noisy else f'{noise.floor:.1g}'}")
    elif flow.smoothing:
        remarks.append(f"smoothed over {flow.smoothing:.3g} cell{'s' * (flow.smoothing != 1)}")
    if run.dimension == 3:
        through = np.nan_to_num(resolve(flux[2:], variance, noise.floor, grid).flux)
        if through.any():
            remarks.append(f"j along z up to {through.flat[np.abs(through).argmax()]:.2g}")
    density = tiles.plane(run.series["mean_density"], view) / tiles.density_unit(run)
    return _Picture(density, flow, strength, "\n".join(filter(None, remarks)))


def _draw_streamlines(axes: Axes, picture: _Picture, scale: Normalize) -> None:
    """Both the colour and the width of a line give the strength of the flux."""
    if np.isnan(picture.strength).all():
        return
    hidden, strength = np.isnan(picture.strength.T), np.nan_to_num(picture.strength.T)
    along_x, along_y = (np.ma.masked_array(np.nan_to_num(j.T), hidden) for j in picture.flow.flux)
    (x, y), aspect = picture.flow.points, axes.get_box_aspect() or 1
    axes.streamplot(
        x,
        y,
        along_x,
        along_y,
        density=(0.8 * max(min(1 / aspect, 1), 0.4), 0.8 * max(min(aspect, 1), 0.3)),
        color=strength,
        cmap=_STRENGTH,
        norm=scale,
        linewidth=0.5 + 1.1 * np.asarray(scale(strength)),
        arrowsize=0.8,
    )
