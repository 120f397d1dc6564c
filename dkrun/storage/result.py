"""Reading a result file."""

import contextlib
import errno
import functools
import json
import math
import os
import weakref
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

import h5py
import numpy as np
from numpy.typing import NDArray

from dkrun.config import Config, Framework, config_from_yaml
from dkrun.config.loading import at_home
from dkrun.config.values import listed, real, spelled
from dkrun.errors import InputError
from dkrun.storage.labelled import labelled
from dkrun.storage.reader import Reader

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 2
#: The summary's columns in every format. A file lists any others in its attribute `columns`.
FIRST_COLUMNS = (
    *("framework", "branch", "status", "structure_peak", "structure_peak_error", "peak_k"),
    *("front_position", "effective_diffusivity", "drifting", "cause"),
)
#: The checkpoint's records, and axes without coordinates.
_NOT_DATA = ("restart", "particle", "axis", "realization")
_MOST_REOPENINGS = 5

Found = TypeVar("Found")


class Series:
    """One framework's data, at one point and on one branch if the file is a sweep."""

    def __init__(self, result: "Result", group: h5py.Group) -> None:
        self._result = result
        self._group, self._name, self._opened = group, group.name, result.times_opened
        self.attrs = _attributes(group)
        self.framework: Framework = self.attrs["framework"]
        self.branch: str = self.attrs["branch"]
        self.status: str = self.attrs["status"]
        self.values: dict[str, float] = json.loads(self.attrs["values"])

    @functools.cached_property
    def config(self) -> Config:
        """This point's own config, without the sweep."""
        return config_from_yaml(self.attrs["config"], self._result.attrs["format_version"])

    def read(self, function: Callable[[h5py.Group], Found]) -> Found:
        """Call a function on the series' HDF5 group, and return its value."""

        def within(file: h5py.File) -> Found:
            if self._opened != self._result.times_opened:
                group = file.get(self._name)
                if (
                    group is None
                    or group.attrs.get("job") != self.attrs["job"]
                    or group.attrs["config"] != self.attrs["config"]
                ):
                    raise InputError(
                        f"{self._result.path} has been replaced by another run; open it again"
                    )
                self._group, self._opened = group, self._result.times_opened
            return function(self._group)

        return self._result.read(within)

    def __contains__(self, name: str) -> bool:
        return self.read(lambda group: name in group)

    def __iter__(self) -> Iterator[str]:
        """The names of the datasets."""
        return iter([name for name in self.read(list) if name not in _NOT_DATA])

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.frame(name, slice(None))

    def frame(self, name: str, index: int | slice) -> NDArray[Any]:
        """Read part of a dataset, along its first axis."""
        if name not in self:
            known = ", ".join(self) or "none"
            raise KeyError(
                f"{self.framework} ({self.status}) has no dataset {name!r}; it has {known}"
            )

        def part(group: h5py.Group) -> NDArray[Any]:
            if h5py.check_string_dtype((dataset := group[name]).dtype):
                return np.asarray(dataset.asstr()[index], str)
            return np.asarray(dataset[index])

        return self.read(part)

    def length(self, axis: str) -> int:
        """The number of entries along an axis; 0 if the series does not have that axis."""
        return self.read(lambda group: len(group[axis]) if axis in group else 0)

    def axes(self, name: str) -> tuple[str, ...]:
        """The names of a dataset's axes. A coordinate's axis has the coordinate's name."""
        scales = self.read(
            lambda group: [each[0].name if len(each) else name for each in group[name].dims]
        )
        return tuple(scale.rsplit("/", 1)[-1] for scale in scales)

    def __repr__(self) -> str:
        return f"<Series {self.framework} {self.branch} {self.values} {self.status}>"


class Result:
    """An open result file. On a local disk it stays as it was when opened, while a run goes on."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path, self.times_opened = at_home(path), 0
        self._absolute = self.path.absolute()
        self._connect()
        self.attrs = self.read(_attributes)
        _check_format(self.path, self.attrs)
        self.kind: str = self.attrs["kind"]
        self.status: str = self.attrs["status"]

    @functools.cached_property
    def config(self) -> Config:
        """The resolved config that repeats the run."""
        return stored_config(self.attrs)

    @functools.cached_property
    def series(self) -> list[Series]:
        """Every series, by point, then branch, then framework."""

        def listed(file: h5py.File) -> list[Series]:
            parents = [file]
            if self.kind == "sweep":
                parents = [branch for point in file["points"].values() for branch in point.values()]
            return [Series(self, group) for parent in parents for group in parent.values()]

        return self.read(listed)

    def __iter__(self) -> Iterator[str]:
        """The names of the frameworks."""
        return iter(dict.fromkeys(series.framework for series in self.series))

    def __getitem__(self, framework: str) -> Series:
        found = self.select(framework=framework)
        if not found:
            raise KeyError(f"{self.path} has no {framework!r}; it has {', '.join(self)}")
        if len(found) > 1:
            raise KeyError(f"{self.path} has {len(found)} series of {framework!r}; use select()")
        return found[0]

    def select(
        self,
        framework: str | None = None,
        branch: str | None = None,
        values: Mapping[str, float] | None = None,
    ) -> list[Series]:
        """The series that match everything given. Values match to rounding."""
        swept = self.series[0].values
        wanted = {swept_key(name, swept): value for name, value in (values or {}).items()}
        return [
            series
            for series in self.series
            if framework in (None, series.framework)
            and branch in (None, series.branch)
            and all(_same(series.values[key], value) for key, value in wanted.items())
        ]

    def summary(self) -> list[dict[str, Any]]:
        """One row per series. Numbers are None where they do not apply or are not final."""
        columns = json.loads(self.attrs.get("columns", "[]"))
        return [summary_row(series.attrs, columns) for series in self.series]

    def to_xarray(self, datasets: Collection[str] | None = None) -> "xarray.Dataset":
        """All series as one dataset, along the swept keys, `branch` and `framework`.

        It is read into memory, so name the `datasets` if the file is large. The summary's columns
        are there as `summary_NAME`. What a series lacks is NaN, or −1 in `particle_id`.
        """
        known = dict.fromkeys(name for series in self.series for name in series)
        if unknown := [name for name in datasets or () if name not in known]:
            raise InputError(
                f"{self.path} has no dataset {unknown[0]!r}; it has {', '.join(known)}"
            )
        outer = [*self.series[0].values, *["branch"] * (self.kind == "sweep"), "framework"]
        stacked = labelled(self.series, self.summary(), outer, datasets)
        stacked.attrs["config"] = self.attrs["config"]
        return stacked

    def read(self, function: Callable[[h5py.File], Found]) -> Found:
        """Call a function on the file, and return its value. HDF5's errors are reported as damage.

        A network file system drops a file that is replaced, so then its next version is read.
        """
        if not self._close.alive:
            raise ValueError(f"{self.path} has been closed")
        for _ in range(_MOST_REOPENINGS):
            try:
                found = function(self._file)
                if not self._reader.stale:
                    return found
            except Exception as error:
                if self._reader.stale:
                    pass
                elif isinstance(error, OSError | KeyError | RuntimeError):
                    raise InputError(
                        f"{self.path} is damaged ({error}); copy it again or repeat the run"
                    ) from error
                else:
                    raise
            with contextlib.suppress(Exception):
                self._close()
            self._connect()
        raise InputError(f"{self.path} is replaced faster than it can be read; read a copy of it")

    def _connect(self) -> None:
        for tries_left in reversed(range(_MOST_REOPENINGS)):
            with contextlib.ExitStack() as stack:
                try:
                    self._reader, self._file = _open(self._absolute, self.path, stack)
                except InputError as error:
                    if tries_left and getattr(error.__cause__, "errno", 0) == errno.ESTALE:
                        continue
                    raise
                self._close = weakref.finalize(self, stack.pop_all().close)
                self.times_opened += 1
                return

    def close(self) -> None:
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Result {self.path}: {self.kind}, {self.status}>"


def open_result(path: str | os.PathLike[str]) -> Result:
    """Open a run or a sweep, be it complete, under way, interrupted or killed."""
    return Result(path)


def stored_config(header: Mapping[str, Any]) -> Config:
    """The config in a file's root attributes or a checkpoint's header."""
    return config_from_yaml(header["config"], header.get("format_version", 1))


def read_points(at: Sequence[str] | Mapping[str, float]) -> list[tuple[str, float]]:
    """Swept keys and values, as `--at KEY=VALUE` gives them."""
    texts = (
        [f"{key}={value}" for key, value in at.items()] if isinstance(at, Mapping) else listed(at)
    )
    points = []
    for text in texts:
        key, equals, value = text.partition("=")
        try:
            if not equals:
                raise ValueError(f"{text!r} has no value; write KEY=VALUE, as in N=20000")
            points.append((key.strip(), real(value)))
        except ValueError as error:
            raise InputError(f"--at: {error}") from None
    return points


def swept_key(name: str, swept: Collection[str]) -> str:
    """The swept key that a name stands for: all of it or its last part."""
    if name in swept:
        return name
    matches = [key for key in swept if spelled(name, [key, key.rsplit(".", 1)[-1]])]
    if len(matches) != 1:
        remedy = f"use one of {', '.join(swept)}" if swept else "there is no sweep here"
        raise InputError(f"{name!r} does not name one swept key; {remedy}")
    return matches[0]


def summary_row(attrs: Mapping[str, Any], columns: Collection[str] = ()) -> dict[str, Any]:
    """A series' row of the summary, from its attributes."""
    row: dict[str, Any] = json.loads(attrs["values"])
    for name in (*FIRST_COLUMNS, *columns):
        value = attrs.get(name)
        if value in (None, "") or (isinstance(value, float) and math.isnan(value)):
            row[name] = None
        else:
            row[name] = bool(value) if name == "drifting" else value
    return row


def _same(stored: float, wanted: float) -> bool:
    if isinstance(stored, int):  # Neighbouring seeds are closer than any tolerance.
        return stored == wanted
    return math.isclose(stored, wanted, rel_tol=1e-12)


def _attributes(group: h5py.Group) -> dict[str, Any]:
    return {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in group.attrs.items()
    }


def _open(absolute: Path, path: Path, stack: contextlib.ExitStack) -> tuple[Reader, h5py.File]:
    try:
        stream = stack.enter_context(Reader(absolute))
        signature = stream.read(4)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from error
    try:
        return stream, stack.enter_context(h5py.File(stream, "r"))
    except (OSError, OverflowError, ValueError) as error:
        if signature in (b"\x89HDF", b""):
            problem = "is truncated or damaged; copy it again or repeat the run"
        elif path.suffix.lower() in (".yaml", ".yml", ".json"):
            problem = "is a config, not a result; run `dkrun simulate` on it and use its .h5 file"
        else:
            problem = "is not an HDF5 file; give the .h5 file that a run or sweep wrote"
        raise InputError(f"{path} {problem}") from error


def _check_format(path: Path, attrs: Mapping[str, Any]) -> None:
    version = attrs.get("format_version")
    ours = isinstance(version, int) and "dkrun_version" in attrs
    if ours and attrs["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, from dkrun {attrs['dkrun_version']}; "
            f"this release reads up to version {FORMAT_VERSION}, so upgrade dkrun"
        )
    if not ours or not {"kind", "status", "config"} <= attrs.keys():
        raise InputError(
            f"{path} is an HDF5 file, but not a dkrun result; "
            "give the .h5 file that a run or sweep wrote"
        )
