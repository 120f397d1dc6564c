"""A job's datasets in the result file, read piece by piece from the store, and the way back."""

from collections.abc import Iterator

import numpy as np

from dkrun.models.building import build_equation
from dkrun.numerics.grid import AXES
from dkrun.numerics.moments import Moments
from dkrun.observables.base import Piece
from dkrun.runner.results.ensemble import Ensemble
from dkrun.storage.result import Series

#: By their names in a snapshot's record: the datasets along snapshot_time, and their further axes.
_SPACE = "…"
_SNAPSHOT_DATASETS = {
    "density": ("density", _SPACE),
    "positions": ("positions", "particle", "axis"),
    "images": ("images", "particle", "axis"),
    "mean": ("ensemble_mean", _SPACE),
    "variance": ("ensemble_variance", _SPACE),
    "species_density": ("species_density", "species", _SPACE),
    "particle_species": ("particle_species", "particle"),
    "heading": ("heading", "particle", "axis"),
    "polarisation": ("polarisation", "axis", _SPACE),
}


def pieces(ensemble: Ensemble) -> Iterator[Piece]:
    """All that has been folded so far, coordinates first."""
    progress, timeline = ensemble.progress, ensemble.timeline
    if not progress.samples:
        return
    equation = build_equation(ensemble.job.config)
    grid = equation.grid
    space = AXES[: grid.dimension]
    coordinates = {
        **dict(zip(space, grid.centres(), strict=True)),
        "time": np.array(timeline.samples[: ensemble.sample_count]),
        "snapshot_time": np.array(timeline.snapshots[: progress.snapshots]),
    }
    if equation.is_mixture:
        coordinates["species"] = np.array(equation.names)
    for name, values in coordinates.items():
        yield Piece(name, (name,), values)
    yield from _snapshots(ensemble, space)
    for start, counts in ensemble.counts():
        yield Piece("realization_count", ("time",), counts, start)
    for observable in ensemble.observables:
        yield from observable.datasets(ensemble)


def restore_snapshots(series: Series, ensemble: Ensemble) -> None:
    """Put a complete series' snapshots back into the store."""
    names = {part: name for part, (name, *_) in _SNAPSHOT_DATASETS.items() if name in series}
    for index in range(ensemble.progress.snapshots):
        record = {part: series.frame(name, index) for part, name in names.items()}
        ensemble.store.put(ensemble.key("snapshot", index), record)


def _snapshots(ensemble: Ensemble, space: tuple[str, ...]) -> Iterator[Piece]:
    for index in range(ensemble.progress.snapshots):
        record = ensemble.snapshot(index)
        if "m2" in record:
            record = record | {"variance": Moments.unpack(record).variance}
        for part, (name, *axes) in _SNAPSHOT_DATASETS.items():
            if part in record:
                named = (*axes[:-1], *space) if axes[-1] == _SPACE else axes[: record[part].ndim]
                yield Piece(name, ("snapshot_time", *named), record[part][None], index)
