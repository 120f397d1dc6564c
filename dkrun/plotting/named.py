"""The quantities that a config names under `output.observe` and `output.currents`."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dkrun.errors import InputError
from dkrun.plotting import layout
from dkrun.plotting.runs import Options, Run


class Named(NamedTuple):
    name: str
    #: Its values against realization and time. For a current, that is what has been transported.
    dataset: str
    is_current: bool

    @property
    def column(self) -> str:
        """The summary's name for its mean over the window."""
        return f"current_{self.name}" if self.is_current else self.dataset

    @property
    def label(self) -> str:
        """What its dataset holds."""
        return f"transported {self.name}" if self.is_current else self.name

    @property
    def mean_label(self) -> str:
        return f"current {self.name}" if self.is_current else self.name


def named_in(runs: Sequence[Run]) -> list[Named]:
    found = (
        Named(name, dataset, name in run.config.output.currents)
        for run in runs
        for name, dataset in run.config.output.named_datasets.items()
    )
    return list(dict.fromkeys(found))


def fits(run: Run) -> bool:
    return any(map(run.has, run.config.output.named_datasets.values()))


def grid(
    runs: Sequence[Run], options: Options
) -> tuple[Figure, list[tuple[Axes, Named, layout.Panel]]]:
    """A row for each chosen quantity and a column for each point, with the runs that have it."""
    panels, chosen = layout.split(runs), list(_chosen(runs, options))
    figure, slots = layout.grid(len(panels) * len(chosen), len(panels) if panels[1:] else None)
    cells = [
        (each, layout.Panel(title, [run for run in members if run.has(each.dataset)]))
        for each in chosen
        for title, members in panels
    ]
    return figure, [(axes, *cell) for axes, cell in zip(slots, cells, strict=True)]


def _chosen(runs: Sequence[Run], options: Options) -> Iterator[Named]:
    """`--quantity` may give a name, or else that of its dataset or its column."""
    known = named_in(runs)
    if not options.quantities:
        yield from known[: layout.MOST_PANELS]
    for wanted in options.quantities:
        found = [each for each in known if wanted == each.name]
        found = found or [each for each in known if wanted in (each.dataset, each.column)]
        if not found:
            names = ", ".join(dict.fromkeys(each.name for each in known))
            raise InputError(f"--quantity: nothing called {wanted!r} is observed; use {names}")
        yield from found
