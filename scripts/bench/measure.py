"""The systems that are timed, and how: in turns, so that both sides meet the same noise."""

import contextlib
import os
import shutil
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import dkrun
from dkrun.config import Config, Framework, load_config
from dkrun.numerics.buffers import Array
from dkrun.numerics.shells import Shells
from dkrun.numerics.spectrum import Spectrum
from dkrun.solvers.base import Solver
from dkrun.solvers.choice import make_solver
from dkrun.starts.profiles import initial_state

CONFIGS = Path(__file__).parents[2] / "configs"
EXAMPLES = {
    "I": "spatial_diffusivity",
    "II": "local_diffusivity",
    "III": "nonlocal_diffusivity",
    "IV": "soft_core",
}

#: Does some work, and returns the seconds that it took per unit.
Timer = Callable[[], float]


class Row(NamedTuple):
    """A line of the table. `met` is None for a row that is skipped or has no target."""

    work: str
    measured: str
    ratio: str
    target: str
    met: bool | None
    check: str = ""


class MissingPeer(Exception):
    """A program to compare with is not installed."""


def lammps_program() -> str:
    """That of the `bench` extra, or else one on the path."""
    if program := shutil.which("lmp", path=Path(sys.executable).parent) or shutil.which("lmp"):
        return program
    raise MissingPeer("LAMMPS (lmp) is not installed")


def example(model: str, framework: Framework, **changes: Any) -> Config:
    """A shipped example, with changes whose dotted keys are written with __."""
    keys = {key.replace("__", "."): value for key, value in changes.items()}
    return load_config(CONFIGS / f"{EXAMPLES[model]}.yaml", {"framework": framework, **keys})


def started(config: Config, threads: int = 1) -> Solver:
    """The solver that `dkrun simulate` would run."""
    (framework,) = config.framework
    solver = make_solver(config, framework, threads)
    solver.start(initial_state(config, framework), config.time.start, key=1)
    return solver


def structure_samples(solver: Solver, count: int, interval: float) -> Array:
    """A field's s(k) on the shells, after each of `count` intervals."""
    spectrum, shells, samples = Spectrum(solver.grid), Shells(solver.grid), []
    for _ in range(count):
        solver.advance(solver.time + interval)
        samples.append(shells.average(spectrum.of_density(solver.density()).power()))
    return np.array(samples)


def timer(work: Callable[[], object], units: float = 1) -> Timer:
    def run() -> float:
        began = time.perf_counter()
        work()
        return (time.perf_counter() - began) / units

    return run


def stepping(solver: Solver, steps: int) -> Timer:
    def run() -> float:
        before = solver.steps
        seconds = timer(lambda: solver.advance(solver.time + 1e3 * steps * solver.dt, steps))()
        return seconds / (solver.steps - before)

    return run


def in_turns(*timers: Timer, rounds: int = 15) -> list[float]:
    """The median of each timer, after one round of warm-up."""
    times = [[each() for each in timers] for _ in range(rounds + 1)]
    return [statistics.median(column) for column in zip(*times[1:], strict=True)]


@contextlib.contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="dkrun-bench-") as directory:
        yield Path(directory)


def whole_run(config: Config, output: Path, workers: int = 1) -> float:
    """The seconds that `simulate` or `sweep` takes, with sampling and writing."""
    run = dkrun.sweep if config.sweep else dkrun.simulate
    return timer(lambda: run(config, output, workers=workers, force=True, quiet=True).close())()


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def duration(seconds: float) -> str:
    for unit, size in ("h", 3600), ("s", 1), ("ms", 1e-3), ("µs", 1e-6):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e9:.3g} ns"


def times(ratio: float) -> str:
    return f"{ratio:.0f}×" if ratio >= 100 else f"{ratio:.3g}×"
