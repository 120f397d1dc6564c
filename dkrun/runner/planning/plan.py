"""What a config asks for: the series of the result file, and the distinct jobs behind them."""

import contextlib
import functools
import json
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from dkrun.config import Config, Framework, expand
from dkrun.errors import InputError
from dkrun.models.building import build_equation
from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Record
from dkrun.numerics.streams import derive_seed
from dkrun.observables.base import Observable
from dkrun.observables.registry import observables_for
from dkrun.starts.files import with_file_masses
from dkrun.storage.initial_file import read_initial
from dkrun.storage.result import FORMAT_VERSION

Values = Mapping[str, float]


@dataclass(frozen=True, eq=False)
class Job:
    """All realizations of one framework at one point, begun afresh or where the parent ended."""

    id: str
    framework: Framework
    config: Config
    label: str
    parent: "Job | None" = field(repr=False)

    @property
    def realizations(self) -> int:
        return 1 if self.framework == "deterministic" else self.config.realizations

    @property
    def has_new_shares(self) -> bool:
        """Whether a share has given the species other starting masses than the last point's."""
        if self.parent is None or self.parent.config.shares() == self.config.shares():
            return False
        return build_equation(self.parent.config).masses != build_equation(self.config).masses

    def observables(self, equation: Equation) -> list[Observable]:
        return observables_for(self.config, self.framework, equation)


@dataclass(frozen=True, eq=False)
class Entry:
    """One series of the result file. Entries that ask for the same work share a job."""

    group: str
    values: Values
    branch: str
    config: Config
    job: Job

    @functools.cached_property
    def config_text(self) -> str:
        return self.config.to_yaml()


class Plan:
    """A run, or a sweep if the config has one. Jobs come after their parents."""

    def __init__(self, config: Config, *, reads_files: bool = True) -> None:
        """A plan that is only compared with another need not read `initial.path`."""
        self._reads_files = reads_files
        self.config = config
        self.kind = "sweep" if config.sweep else "run"
        self.points = expand(config)
        self.jobs: dict[str, Job] = {}
        #: For a resumed run: the arrays in each job's stored states, which its solver must fit.
        self.stored_arrays: dict[Job, tuple[str, ...]] = defaultdict(tuple)
        branches = config.sweep.branches if config.sweep else ("fresh",)
        found = {
            (index, branch, framework): entry
            for branch in branches
            for framework in config.framework
            for index, entry in self._follow(branch, framework)
        }
        self.entries = [
            found[index, branch, framework]
            for index in range(len(self.points))
            for branch in branches
            for framework in config.framework
        ]

    @functools.cached_property
    def initial_files(self) -> dict[Framework, Record]:
        """What each framework reads from `initial.path`, if the run starts from a file."""
        if (path := self.config.initial.path) is None or not self._reads_files:
            return {}
        return {name: read_initial(path, name) for name in self.config.framework}

    @functools.cached_property
    def header(self) -> dict[str, Any]:
        """What identifies the run, in the checkpoint and among the file's root attributes."""
        files = self.initial_files.items()
        digests = {name: record["digest"].item() for name, record in files}
        return {
            "format_version": FORMAT_VERSION,
            "kind": self.kind,
            "config": self.config.to_yaml(),
            "initial_digests": json.dumps(digests),
        }

    @property
    def width(self) -> int:
        """How many realizations can be under way at once."""
        parents = {job.parent for job in self.jobs.values()}
        return sum(job.realizations for job in self.jobs.values() if job not in parents)

    def _follow(self, branch: str, framework: Framework) -> Iterator[tuple[int, Entry]]:
        """The entries of a branch in the order they run, each with the index of its point."""
        points = list(enumerate(self.points))
        if branch != "fresh":
            points.sort(key=lambda pair: tuple(pair[1].values.values()), reverse=branch == "down")
        uses_N, stored = self.config.formulas_use_N, self.initial_files.get(framework)
        tips: dict[tuple[float, ...], Job] = {}
        for index, point in points:
            chain = tuple(point.values.values())[1:]
            parent = None if branch == "fresh" else tips.get(chain)
            labels = _labels(point.values, framework, uses_N) + ([branch] if parent else [])
            config, group, label = point.config, str(framework), str(framework)
            if self.kind == "sweep":
                config = config.model_copy(update={"seed": derive_seed(config.seed or 0, *labels)})
                group = f"points/{index:04d}/{branch}/{framework}"
                label = describe(framework, branch, point.values)
            with blaming(label if self.kind == "sweep" else None):
                config = with_file_masses(config, stored)
            name = f"{derive_seed(0, framework, parent.id if parent else '', *labels):016x}"
            job = self.jobs.setdefault(name, Job(name, framework, config, label, parent))
            if parent and job.realizations > parent.realizations:
                raise InputError(
                    f"sweep.branches: `{branch}` carries each realization along, so realizations "
                    "cannot grow along it; put another parameter first, or use `fresh`"
                )
            tips[chain] = job
            yield index, Entry(group, point.values, branch, config, job)


@contextlib.contextmanager
def blaming(label: str | None) -> Iterator[None]:
    """Say at which point of a sweep an InputError arose."""
    try:
        yield
    except InputError as error:
        if label is None:
            raise
        raise InputError(f"{label}: {error}") from error


def describe(framework: str, branch: str, values: Values) -> str:
    """A series' name in messages."""
    place = ", ".join(f"{key} = {value:.10g}" for key, value in values.items())
    name = f"{framework} at {place}" if place else framework
    return name if branch == "fresh" else f"{name} ({branch})"


def _labels(values: Values, framework: Framework, uses_N: bool) -> list[str | float]:
    """The swept keys and values on which this framework's work depends."""
    ignored = {"realizations"} if uses_N else {"N", "realizations"}
    labels: list[str | float] = []
    for key, value in sorted(values.items()):
        anothers_step = key.startswith("time.dt.") and key != f"time.dt.{framework}"
        if not (framework == "deterministic" and key in ignored) and not anothers_step:
            labels += [key, value]
    return labels
