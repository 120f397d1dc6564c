"""Several series as one xarray dataset."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import NDArray

from dkrun.errors import InputError
from dkrun.numerics.buffers import NO_ID

if TYPE_CHECKING:
    import xarray


class Datasets(Protocol):
    """Arrays by name, with named axes. An array whose only axis has its name is a coordinate."""

    def __iter__(self) -> Iterator[str]: ...
    def __contains__(self, name: str) -> bool: ...
    def __getitem__(self, name: str) -> NDArray[Any]: ...
    def axes(self, name: str) -> tuple[str, ...]: ...
    def length(self, axis: str) -> int: ...


def labelled(
    every: Sequence[Datasets],
    rows: Sequence[Mapping[str, Any]],
    outer: Sequence[str],
    datasets: Collection[str] | None,
) -> "xarray.Dataset":
    """Stack the series along the `outer` columns of their summary rows.

    They are padded with NaN, except that `particle_id` keeps its integers and its −1.
    """
    try:
        import xarray
    except ImportError:
        raise InputError("to_xarray needs xarray; install it with: pip install xarray") from None
    labels = {key: list(dict.fromkeys(row[key] for row in rows)) for key in outer}
    places = [tuple(labels[key].index(row[key]) for key in outer) for row in rows]
    shape = [len(values) for values in labels.values()]

    axes = {name: series.axes(name) for series in every for name in series}
    coordinates = {
        name: _joined([series[name] for series in every if name in series])
        for name in axes
        if axes[name] == (name,)
    }
    variables: dict[str, Any] = {}
    for name in datasets or axes:
        if name in coordinates:
            continue
        found = [(p, s, s[name]) for p, s in zip(places, every, strict=True) if name in s]
        sizes = [
            len(coordinates[axis]) if axis in coordinates else max(s.length(axis) for s in every)
            for axis in axes[name]
        ]
        whole = np.full(shape + sizes, NO_ID if name == "particle_id" else np.nan)
        for place, series, data in found:
            indices = [
                _positions(series[axis], coordinates[axis]) if axis in coordinates else np.arange(n)
                for axis, n in zip(axes[name], data.shape, strict=True)
            ]
            whole[place][np.ix_(*indices)] = data
        variables[name] = ([*outer, *axes[name]], whole)
    for column in [column for column in rows[0] if column not in (*outer, "branch")]:
        text = column in ("status", "cause")
        cells = np.full(shape, "" if text else np.nan, object if text else float)
        for place, row in zip(places, rows, strict=True):
            if row[column] is not None:
                cells[place] = row[column]
        variables[f"summary_{column}"] = (outer, cells.astype(str) if text else cells)
    return xarray.Dataset(variables, labels | coordinates)


def _joined(values: list[Any]) -> Any:
    """Every value that any series has on an axis; names keep their order."""
    together = np.concatenate(values)
    return np.unique(together) if together.dtype.kind == "f" else list(dict.fromkeys(together))


def _positions(values: Any, among: Any) -> Any:
    index = {value: position for position, value in enumerate(among)}
    return np.array([index[value] for value in values], int)
