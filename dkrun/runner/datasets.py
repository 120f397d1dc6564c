"""A job's datasets in the result file, read piece by piece from the store, and the way back."""

import functools
from collections.abc import Iterator

import numpy as np

from dkrun.models.equation import build_equation
from dkrun.models.grid import AXES, Array, Grid
from dkrun.models.shells import Shells
from dkrun.observables.front import front_position
from dkrun.runner.ensemble import Ensemble, unpack_moments
from dkrun.storage.result import Series
from dkrun.storage.writer import Piece

#: The datasets along snapshot_time, by their names in a snapshot's record.
_SNAPSHOT_DATASETS = {
    "density": "density",
    "positions": "positions",
    "mean": "ensemble_mean",
    "variance": "ensemble_variance",
}


@functools.lru_cache(maxsize=4)
def shell_wavenumbers(grid: Grid) -> Array:
    return Shells(grid).k


def pieces(ensemble: Ensemble) -> Iterator[Piece]:
    """All that has been folded so far, coordinates first."""
    progress, timeline = ensemble.progress, ensemble.timeline
    if not progress.samples:
        return
    grid = build_equation(ensemble.job.config).grid
    space = AXES[: grid.dimension]
    coordinates = {
        **dict(zip(space, grid.centres(), strict=True)),
        "time": np.array(timeline.samples[: progress.samples]),
        "snapshot_time": np.array(timeline.snapshots[: progress.snapshots]),
        **({"k": shell_wavenumbers(grid)} if grid.periodic else {}),
    }
    for name, values in coordinates.items():
        yield Piece(name, (name,), values)
    yield from _snapshots(ensemble, space)
    yield from _samples(ensemble, grid)
    yield from _window(ensemble, space)


def restore_snapshots(series: Series, ensemble: Ensemble) -> None:
    """Put a complete series' snapshots back into the store."""
    names = {part: name for part, name in _SNAPSHOT_DATASETS.items() if name in series}
    for index in range(ensemble.progress.snapshots):
        record = {part: series.frame(name, index) for part, name in names.items()}
        ensemble.store.put(ensemble.key("snapshot", index), record)


def _snapshots(ensemble: Ensemble, space: tuple[str, ...]) -> Iterator[Piece]:
    for index in range(ensemble.progress.snapshots):
        record = ensemble.snapshot(index)
        if "m2" in record:
            record = record | {"variance": unpack_moments(record).variance}
        for part, name in _SNAPSHOT_DATASETS.items():
            if part in record:
                axes = ("particle", "axis") if part == "positions" else space
                yield Piece(name, ("snapshot_time", *axes), record[part][None], index)


def _samples(ensemble: Ensemble, grid: Grid) -> Iterator[Piece]:
    threshold = ensemble.job.config.output.front_threshold
    for start, means in ensemble.sample_means():
        series = {name: means[name] for name in ("mass", "negative_mass")}
        series["realization_count"] = means["count"]
        if "profile" in means:
            series["front_position"] = front_position(means["profile"], grid, threshold)
        if "structure" in means:
            series["structure_peak"] = means["structure"].max(axis=1)
            yield Piece("structure_history", ("time", "k"), means["structure"], start)
        for name, values in series.items():
            yield Piece(name, ("time",), values, start)


def _window(ensemble: Ensemble, space: tuple[str, ...]) -> Iterator[Piece]:
    """Averages over the finished realizations, or over the first one's window so far."""
    density, structure = ensemble.window()
    first = None if density.count else ensemble.carry(0)
    if first and first.window == ensemble.timeline.window:
        density, structure = first.density.moments(), first.structure.moments()
    if density.count:
        yield Piece("mean_density", space, density.mean)
        yield Piece("density_variance", space, density.variance)
    if structure.count:
        yield Piece("structure_function", ("k",), structure.mean)
