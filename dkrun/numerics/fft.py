"""Real FFTW transforms, planned once on buffers that are allocated once.

Plans use FFTW_ESTIMATE, as FFTW_MEASURE picks other plans, with other rounding, from run to run.
Splitting a transform into two out-of-place passes wins back most of what measuring would gain,
and gives parts that threads can share.
"""

import contextlib
import functools
import importlib
import itertools
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dkrun.numerics.buffers import Array, zeros
from dkrun.numerics.grid import Grid
from dkrun.numerics.threads import Threads

#: FFTW's planner is one for the process, and Dask's workers are threads.
_PLANNING = threading.Lock()


def fast_size(at_least: float) -> int:
    """The next even size with no prime factor above 5."""
    powers = itertools.product(range(1, 32), range(3), range(3))
    return int(min(n for a, b, c in powers if (n := 2**a * 3**b * 5**c) >= min(at_least, 2**31)))


class Transforms:
    """Plans unnormalised transforms between flat buffers; none of them changes its input."""

    def __init__(self, grid: Grid, threads: int = 1) -> None:
        self.grid = grid
        self.modes = int(np.prod(grid.spectrum_shape))
        self._threads = Threads(grid.size, threads)
        self._between = self.spectra(1)[0].reshape(grid.spectrum_shape)

    def fields(self, count: int) -> Array:
        """Buffers for `count` real fields, one a row."""
        return zeros(count, self.grid.size)

    def spectra(self, count: int) -> Array:
        """Buffers for `count` half spectra, one a row."""
        return zeros(count, self.modes, dtype=np.complex128)

    def flat(self, values: Array | float) -> Array:
        """A quantity on the half spectrum, laid out as the buffers are."""
        return np.broadcast_to(values, self.grid.spectrum_shape).flatten()

    def forward(self, fields: Array, spectra: Array) -> Callable[[], None]:
        """A call that transforms each row of `fields` into that row of `spectra`."""
        return self._plan(fields, spectra, forward=True)

    def inverse(self, spectra: Array, fields: Array) -> Callable[[], None]:
        """A call that transforms each row of `spectra` into that row of `fields`."""
        return self._plan(fields, spectra, forward=False)

    def _plan(self, fields: Array, spectra: Array, *, forward: bool) -> Callable[[], None]:
        def plan(real_side: Array, other: Array, axes: range) -> Callable[[], None]:
            source, target = (real_side, other) if forward else (other, real_side)
            flags = ["FFTW_ESTIMATE"]
            if np.may_share_memory(source, self._between):
                flags.append("FFTW_DESTROY_INPUT")
            direction = "FFTW_FORWARD" if forward else "FFTW_BACKWARD"
            execute: Callable[[], None] = (
                _pyfftw().FFTW(source, target, axes, direction, flags).execute
            )
            return execute

        grid, between, threads = self.grid, self._between, self._threads
        passes = []
        with _without_wisdom():
            for field, spectrum in zip(fields, spectra, strict=True):
                if grid.dimension == 1:
                    passes.append([plan(field, spectrum, range(1))])
                    continue
                field, trailing = field.reshape(grid.shape), range(1, grid.dimension)
                slabs = [slice(a, b) for a, b in threads.split(len(field)) if b > a]
                rows = [plan(field[s], between[s], trailing) for s in slabs]
                near, far = between.reshape(len(field), -1), spectrum.reshape(len(field), -1)
                strips = [slice(a, b) for a, b in threads.split(near.shape[1], 4) if b > a]
                columns = [plan(near[:, s], far[:, s], range(1)) for s in strips]
                passes += [rows, columns] if forward else [columns, rows]
        calls = [
            jobs[0] if len(jobs) == 1 else functools.partial(threads.run, jobs) for jobs in passes
        ]

        def run() -> None:
            for call in calls:
                call()

        return run


@functools.cache
def _pyfftw() -> Any:
    """pyFFTW, kept from importing dask.array for an interface that costs a third of a second."""
    hide = "dask.array" not in sys.modules
    if hide:
        sys.modules["dask.array"] = None  # type: ignore[assignment]
    try:
        return importlib.import_module("pyfftw")
    finally:
        if hide:
            del sys.modules["dask.array"]


@contextlib.contextmanager
def _without_wisdom() -> Iterator[None]:
    """FFTW_ESTIMATE would reuse plans that other code in this process has measured."""
    with _PLANNING:
        wisdom = _pyfftw().export_wisdom()
        _pyfftw().forget_wisdom()
        try:
            yield
        finally:
            _pyfftw().forget_wisdom()
            if any(b"#x" in line for kind in wisdom for line in kind.splitlines()[1:]):
                _pyfftw().import_wisdom(wisdom)
