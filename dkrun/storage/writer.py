"""Writing a result file. It is only ever replaced whole, so no reader sees it half written."""

import contextlib
import functools
import importlib.metadata
import math
import os
import platform
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

import dkrun
from dkrun.observables.base import Piece
from dkrun.storage.checkpoint import write_failure
from dkrun.storage.full_disk import FailLaterFile
from dkrun.storage.output_file import keep_permissions, sync_directory

#: netCDF's mark for an axis that has a name but no coordinates.
_BARE_AXIS = "This is a netCDF dimension but not a netCDF variable."
_TEXT_COLUMNS = ("framework", "branch", "status", "cause")


class Writer:
    """Fills the file that `replacing` puts in place."""

    def __init__(self, file: h5py.File, stream: FailLaterFile) -> None:
        self._file = file
        self._stream = stream

    def group(
        self,
        path: str,
        attrs: Mapping[str, Any],
        lengths: Mapping[str, int],
        pieces: Iterable[Piece],
    ) -> None:
        """Write a group piece by piece. `lengths` gives the axes that come in several."""
        group = self._file
        for name in path.split("/"):
            group = group[name] if name in group else group.create_group(name, track_order=True)
        group.attrs.update(attrs)
        datasets: dict[str, h5py.Dataset] = {}
        for piece in pieces:
            if piece.data.dtype.kind == "U":
                piece = piece._replace(data=piece.data.astype(h5py.string_dtype()))
            if piece.name not in datasets:
                axes = zip(piece.axes, piece.data.shape, strict=True)
                shape = tuple(lengths.get(axis, size) for axis, size in axes)
                datasets[piece.name] = _create(group, piece, shape, datasets)
            rows = slice(piece.start, piece.start + len(piece.data))
            dataset, data = datasets[piece.name], piece.data
            if data.size and data.shape == dataset.id.shape:  # Without a selection it is quicker.
                dataset.id.write(h5py.h5s.ALL, h5py.h5s.ALL, np.ascontiguousarray(data))
            elif data.size:
                dataset[rows, *map(slice, data.shape[1:])] = data
            self._stream.check()
        self._stream.check()

    def summary(self, rows: Sequence[Mapping[str, Any]]) -> None:
        """Write the summary's columns, with NaN where a number does not apply."""
        pieces = []
        for name in rows[0]:
            cells = [row[name] for row in rows]
            if name in _TEXT_COLUMNS:
                column = np.array([cell or "" for cell in cells], h5py.string_dtype())
            else:
                column = np.array([math.nan if cell is None else cell for cell in cells], float)
            pieces.append(Piece(name, ("row",), column))
        self.group("summary", {}, {}, pieces)


@contextlib.contextmanager
def replacing(output: Path, scratch: Path, attrs: Mapping[str, Any]) -> Iterator[Writer]:
    """Write a file with these root attributes in `scratch`, then rename it to `output`."""
    draft = scratch / "draft.tmp"
    try:
        with FailLaterFile(draft) as stream:
            with h5py.File(stream, "w", track_order=True) as file:
                _limit_cache(file)
                file.attrs.update({**_versions(), **attrs})
                yield Writer(file, stream)
            stream.check()
            os.fsync(stream.fileno())
        keep_permissions(output, draft)
        draft.replace(output)
    except OSError as error:
        raise write_failure(output, error.strerror or error) from error
    finally:
        draft.unlink(missing_ok=True)
    sync_directory(output.parent)


def _limit_cache(file: h5py.File) -> None:
    """Keep memory flat in the number of groups. HDF5 counts its entries far below their size."""
    cache = file.id.get_mdc_config()
    cache.set_initial_size = True
    cache.initial_size = cache.min_size = cache.max_size = 128 << 10
    file.id.set_mdc_config(cache)


def _create(
    group: h5py.Group, piece: Piece, shape: tuple[int, ...], datasets: dict[str, h5py.Dataset]
) -> h5py.Dataset:
    partial = piece.data.shape != shape and piece.data.dtype.kind == "f"
    fill = math.nan if partial else piece.integer_fill or None  # For what no piece covers.
    dataset = group.create_dataset(piece.name, shape, piece.data.dtype, fillvalue=fill)
    if piece.axes == (piece.name,):
        dataset.make_scale(piece.name)
        return dataset
    for dimension, axis, length in zip(dataset.dims, piece.axes, shape, strict=True):
        if axis not in datasets:
            datasets[axis] = group.create_dataset(axis, (length,), "u1")
            datasets[axis].make_scale(f"{_BARE_AXIS}{length:10d}")
        dimension.attach_scale(datasets[axis])
    return dataset


@functools.cache
def _versions() -> dict[str, Any]:
    libraries = ("numpy", "scipy", "numba", "pyfftw", "h5py")
    return {
        "dkrun_version": dkrun.__version__,
        "python_version": platform.python_version(),
        **{f"{name}_version": importlib.metadata.version(name) for name in libraries},
    }
