"""A job's datasets in the result file, read piece by piece from the store, and the way back."""

from collections.abc import Iterator

import numpy as np

from dkrun.models.building import build_equation
from dkrun.numerics.grid import AXES
from dkrun.numerics.moments import Moments
from dkrun.observables.base import Piece
from dkrun.runner.results.ensemble import Ensemble
from dkrun.storage.result import Series

#: The datasets along snapshot_time, by their names in a snapshot's record.
_SNAPSHOT_DATASETS = {
    "density": "density",
    "positions": "positions",
    "images": "images",
    "mean": "ensemble_mean",
    "variance": "ensemble_variance",
}


def pieces(ensemble: Ensemble) -> Iterator[Piece]:
    """All that has been folded so far, coordinates first."""
    progress, timeline = ensemble.progress, ensemble.timeline
    if not progress.samples:
        return
    grid = build_equation(ensemble.job.config).grid
    space = AXES[: grid.dimension]
    coordinates = {
        **dict(zip(space, grid.centres(), strict=True)),
        "time": np.array(timeline.samples[: ensemble.sample_count]),
        "snapshot_time": np.array(timeline.snapshots[: progress.snapshots]),
    }
    for name, values in coordinates.items():
        yield Piece(name, (name,), values)
    yield from _snapshots(ensemble, space)
    for start, counts in ensemble.counts():
        yield Piece("realization_count", ("time",), counts, start)
    for observable in ensemble.observables:
        yield from observable.datasets(ensemble)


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
            record = record | {"variance": Moments.unpack(record).variance}
        for part, name in _SNAPSHOT_DATASETS.items():
            if part in record:
                axes = ("particle", "axis") if part in ("positions", "images") else space
                yield Piece(name, ("snapshot_time", *axes), record[part][None], index)
