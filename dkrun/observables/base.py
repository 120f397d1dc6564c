"""What an observable is. The runner calls these methods, and knows no observable by name.

At each sample an observable measures some *rows*. Those in its `history` are averaged over the
realizations and kept. Within the averaging window the rows also feed its running state, and a
finished realization's state is folded into the series' total. From those it makes its datasets,
its columns of the summary and its warnings.
"""

import abc
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol

import numpy as np

from dkrun.config import Config, Framework
from dkrun.config.timeline import Timeline, build_timeline
from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array, Record
from dkrun.numerics.grid import Grid
from dkrun.numerics.moments import Moments, Sums
from dkrun.numerics.series import DRIFT_SHARE
from dkrun.observables.columns import mass_column
from dkrun.theory.fluctuations import Average

if TYPE_CHECKING:
    from dkrun.numerics.spectrum import Amplitudes, Spectrum
    from dkrun.solvers.base import Solver

#: Numbers that sum up a series, by name. They become its attributes.
Summary = dict[str, Any]
#: A final value marks a transient if it is this share away from the window's mean, and with noise
#: also this many standard errors.
_CREEP, _ERRORS = 1e-3, 5
#: Fewer samples than this cannot be relied on to show a trend in one noisy realization.
_FEW_SAMPLES = 10
#: This many realizations are written at once.
_ROWS = 256


@dataclass(frozen=True, eq=False)
class Subject:
    """What is observed: one framework at one point."""

    config: Config
    framework: Framework
    equation: Equation

    @functools.cached_property
    def timeline(self) -> Timeline:
        return build_timeline(self.config)

    @property
    def noisy(self) -> bool:
        return self.framework != "deterministic"

    @property
    def realizations(self) -> int:
        return self.config.realizations if self.noisy else 1

    @property
    def N(self) -> int | None:
        return self.config.N if self.noisy else None

    @property
    def average(self) -> Average:
        """What the window's means are over."""
        times = np.array(self.timeline.samples[self.timeline.window :])
        return Average(self.N, times, self.realizations)


@dataclass(eq=False)
class Samples:
    """Some successive samples of one realization."""

    times: Sequence[float]
    #: ρ, with the axes (sample, x…).
    density: Array
    #: Each species' ρ, with the axes (sample, species, x…).
    by_species: Array
    #: For particles, each sample's (particle, axis), if an observable `needs_positions`.
    positions: Sequence[Array]
    #: By an observable's name, what its `probe` has asked of the solver at each sample.
    probed: Mapping[str, Sequence[Any]]
    spectrum: "Spectrum"
    N: int

    @functools.cached_property
    def positions_by_species(self) -> list[list[Array]]:
        """Particles come in the order of their species."""
        masses = self.by_species.reshape(*self.by_species.shape[:2], -1).sum(axis=2)
        ends = np.cumsum(masses, axis=1) / np.maximum(masses.sum(axis=1, keepdims=True), 1e-300)
        return [
            np.split(x, np.rint(len(x) * end[:-1]).astype(int))
            for x, end in zip(self.positions, ends, strict=False)
        ]

    @functools.cached_property
    def amplitudes(self) -> list["Amplitudes"]:
        """Each sample's ρ̂(k), from exact positions where there are any."""
        if self.positions:
            return [self.spectrum.of_positions(each, self.N) for each in self.positions]
        return [self.spectrum.of_density(each) for each in self.density]

    @functools.cached_property
    def powers(self) -> list[Array]:
        """Each sample's |ρ̂(k)|²."""
        return [each.power() for each in self.amplitudes]


class Measured(Protocol):
    """What a series has gathered so far."""

    def history(self, row: str) -> Iterator[tuple[int, Array]]:
        """A row's mean over the realizations, in blocks of samples, each with its first index.

        Samples that an earlier release took without that row are NaN, or left out.
        """

    def rows_of_each(self, row: str) -> Iterator[Array]:
        """A row that is kept for `each` realization, as far as that has come."""

    def stop_times(self) -> Array:
        """For each finished realization, when it was stopped; NaN if it ran to the end."""

    def total(self, name: str) -> Record:
        """What an observable has folded; if no realization is finished, the first one so far."""

    def ensemble_at(self, snapshot: int) -> tuple[Array, Array | None] | None:
        """The density's mean, and its variance if there are several; None if none came so far."""


class Piece(NamedTuple):
    """A dataset, or with `start` its rows from there on. A coordinate is named as its axis."""

    name: str
    axes: tuple[str, ...]
    data: Array
    start: int = 0
    #: What a dataset of integers holds where no piece covers it. Real numbers are NaN there.
    integer_fill: int = 0


class Reading(NamedTuple):
    """A number of the summary that means something for this run."""

    name: str
    label: str
    value: float
    error: float | None = None
    drifting: bool = False
    #: What stands under the number in the closing summary.
    remark: str = ""
    #: What `converge` sets a change against, if not the value itself, and a change that is none.
    size: float | None = None
    granularity: float = 0.0
    #: Whether the closing summary gives it. `converge` compares it anyway.
    shown: bool = True
    #: Whether it is a mean over the window.
    is_mean: bool = False
    #: For such a mean: the value at time.end with its error, and whether that is another value.
    final: tuple[float, float | None] | None = None
    changes: bool = False
    #: The readings of one group are all given as means, or all at the end.
    group: str = ""
    #: Whether it is a variance. That needs many realizations, so `converge` may leave it open.
    is_fluctuation: bool = False

    def at_the_end(self) -> "Reading":
        value, error = self.final or (self.value, self.error)
        return self._replace(value=value, error=error, drifting=False)


class Observable(abc.ABC):
    #: The name of its state and its total in a checkpoint.
    name: ClassVar[str]
    #: The rows whose mean over the realizations is kept for every sample.
    history: tuple[str, ...] = ()
    #: The rows that are kept for every realization and sample.
    each: tuple[str, ...] = ()
    #: The row that `accumulate` sums over the window.
    averaged: ClassVar[str | None] = None
    #: Whether the scatter of that row's last sample is kept too, for the errors of final values.
    keeps_last: ClassVar[bool] = False
    needs_positions: ClassVar[bool] = False
    #: Whether it can end a realization. Only such a one sums up a series in which some ended early.
    can_stop: ClassVar[bool] = False
    #: What it asks of the solver itself at each sample, if anything.
    probe: Callable[["Solver"], Any] | None = None

    def __init__(self, subject: Subject) -> None:
        """This is called before memory is checked, so it allocates nothing."""
        self.subject = subject
        self.config = subject.config
        self.grid: Grid = subject.equation.grid

    @classmethod
    def columns(cls, config: Config) -> Sequence[str]:
        """Which of its summary's numbers `dkrun export` lists, whether it applies or not."""
        return ()

    def applies(self) -> bool:
        return True

    def check(self) -> Iterator[str]:
        """Warnings before the run; an InputError if it cannot be measured."""
        yield from ()

    def size(self) -> int:
        """About how many numbers it adds to a series of the result file."""
        rows = len(self.history) + 2 * len(self.each) * self.subject.realizations
        return rows * len(self.subject.timeline.samples)

    def state_size(self) -> int:
        """About how many numbers its running state has, if they are many beside the density's."""
        return 0

    def measure(self, samples: Samples) -> Record:
        """Rows by name, with a first axis over the samples. No bit may depend on their number."""
        return {}

    def stops(self, time: float, rows: Record) -> bool:
        """Whether a realization ends at a sample, given every observable's rows for it."""
        return False

    def accumulate(self, state: Record, rows: Record) -> Record:
        """A realization's running state, after more rows from within the window."""
        if self.averaged is None:
            return state
        sums = Sums(state)
        sums.add(rows[self.averaged])
        return sums.record | ({"last": rows[self.averaged][-1].copy()} if self.keeps_last else {})

    def fold(self, total: Record, state: Record) -> Record:
        """The total after one more realization: by default, moments of each one's window mean."""
        moments = Moments.unpack(total)
        moments.add(Sums(state).moments().mean)
        if "last" not in state:
            return moments.pack()
        last = _last_moments(total)
        last.add(state["last"])
        return moments.pack() | {f"last_{key}": value for key, value in last.pack().items()}

    def datasets(self, measured: Measured) -> Iterator[Piece]:
        """By default, each row of the history against time."""
        for row in self.history:
            for start, means in measured.history(row):
                yield Piece(row, ("time",), means, start)

    def datasets_of_each(self, measured: Measured) -> Iterator[Piece]:
        """The rows in `each` against realization and time, with NaN after a realization's end."""
        for row in self.each:
            series = measured.rows_of_each(row)
            for start in itertools.count(0, _ROWS):
                if not (some := list(itertools.islice(series, _ROWS))):
                    break
                block = np.full((len(some), max(map(len, some))), np.nan)
                for target, values in zip(block, some, strict=True):
                    target[: len(values)] = values
                yield Piece(row, ("realization", "time"), block, start)

    def summarise(self, measured: Measured) -> Summary:
        """The numbers of a complete series; None for one that has no meaning here."""
        return {}

    def warnings(self, measured: Measured) -> Iterator[str]:
        """What casts doubt on a complete series."""
        yield from ()

    def readings(self, summary: Mapping[str, Any]) -> Iterator[Reading]:
        """What the closing lines print, and `converge` compares, of a stored summary."""
        yield from ()

    def final_value(
        self, measured: Measured, name: str, history: Array, index: int | tuple[()] = ()
    ) -> Summary:
        """`final_NAME` and its error, for the `history` of one element of the averaged row."""
        last, error = _last_moments(measured.total(self.name)), None
        if last.count == self.subject.realizations > 1:  # Earlier releases kept no last samples.
            error = float(np.sqrt(last.variance[index] / last.count))
        return {f"final_{name}": float(history[-1]), f"final_{name}_error": error}

    def mean_reading(self, summary: Mapping[str, Any], name: str, label: str) -> Reading:
        """The reading of what `mean_with_error` and `final_value` have stored under a name."""
        mean, drifting = summary[name], bool(summary.get(f"{name}_drift"))
        reading = Reading(name, label, mean, summary.get(f"{name}_error"), drifting, is_mean=True)
        if (final := summary.get(f"final_{name}")) is None:
            return reading
        size = summary.get(f"{name}_size", abs(mean))
        error = summary.get(f"final_{name}_error")
        count, least = len(self.subject.average.times), _CREEP * size
        if self.subject.noisy and error is not None:
            least = max(least, _ERRORS * error)
        elif self.subject.noisy:  # Enough samples show a trend by themselves.
            least = DRIFT_SHARE * size if count < _FEW_SAMPLES else math.inf
        changes = drifting or abs(final - mean) > least or count == 1
        return reading._replace(final=(final, error), changes=changes)

    def series(self, measured: Measured, row: str, first: int = 0) -> Array:
        """A row's history from a sample on, or as much of its end as was measured."""
        blocks = [means[max(first - start, 0) :].copy() for start, means in measured.history(row)]
        return np.concatenate(blocks) if blocks else np.zeros(0)

    def in_window(self, measured: Measured, row: str) -> Array:
        return self.series(measured, row, self.subject.timeline.window)


def mass_keys(equation: Equation) -> list[str]:
    """The name of each species' mass in a summary."""
    names = equation.names
    return [mass_column(name, names) for name in names] if len(names) > 1 else ["mass"]


def _last_moments(total: Record) -> Moments:
    kept = {key[5:]: value for key, value in total.items() if key.startswith("last_")}
    return Moments.unpack(kept)
