"""A job's datasets in the result file, read piece by piece from the store, and the way back."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from dkrun.numerics.buffers import NO_ID, Array, stacked
from dkrun.numerics.grid import AXES
from dkrun.numerics.moments import Moments
from dkrun.observables.base import Piece
from dkrun.runner.results.ensemble import Ensemble, unpadded
from dkrun.storage.result import Series

_PIECE_BYTES = 256 << 10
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
    "particle_id": ("particle_id", "particle"),
    "heading": ("heading", "particle", "axis"),
    "polarisation": ("polarisation", "axis", _SPACE),
}


def pieces(ensemble: Ensemble) -> Iterator[Piece]:
    """All that has been folded so far, coordinates first."""
    progress, timeline = ensemble.progress, ensemble.timeline
    if not progress.samples:
        return
    equation = ensemble.equation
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
        if "positions" in record:
            record = unpadded(record)
        ensemble.store.put(ensemble.key("snapshot", index), record)


def _snapshots(ensemble: Ensemble, space: tuple[str, ...]) -> Iterator[Piece]:
    """Small frames go together, as each write has a fixed cost."""
    frames: dict[str, list[Array]] = defaultdict(list)
    first, size, count = 0, 0, ensemble.progress.snapshots
    for index in range(count):
        record = ensemble.snapshot(index)
        if "m2" in record:
            record = record | {"variance": Moments.unpack(record).variance}
        if "positions" in record and not ensemble.equation.conserves_mass:
            # Earlier releases stored no ids.
            record = {"particle_id": np.full(len(record["positions"]), NO_ID)} | record
        for part in _SNAPSHOT_DATASETS:
            if part in record:
                frames[part].append(record[part][None])
                size += record[part].nbytes
        if size < _PIECE_BYTES and index + 1 < count:
            continue
        for part, rows in frames.items():
            name, *axes = _SNAPSHOT_DATASETS[part]
            named = (*axes[:-1], *space) if axes[-1] == _SPACE else axes[: rows[0].ndim - 1]
            fill = NO_ID if part == "particle_id" else 0
            yield Piece(name, ("snapshot_time", *named), stacked(rows, fill), first, fill)
        first, size, frames = index + 1, 0, defaultdict(list)
