"""The cost of all that surrounds the steps: start-up, output, workers and memory."""

import itertools
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

from dkrun.config import Config
from dkrun.runner.estimate import check
from dkrun.solvers.base import Solver
from scripts.bench.measure import (
    Row,
    duration,
    example,
    in_turns,
    scratch,
    timer,
    times,
    whole_run,
)

DKRUN = [sys.executable, "-m", "dkrun"]
#: Prints the peak memory of a command's largest process, in the system's own unit.
PEAK = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def _command(config: Config, directory: Path, name: str, *options: str) -> list[str]:
    path = directory / f"{name}.yaml"
    path.write_text(config.to_yaml())
    verb = "sweep" if config.sweep else "simulate"
    return [
        *DKRUN,
        verb,
        str(path),
        "-o",
        str(path.with_suffix(".h5")),
        "--force",
        "--quiet",
        *options,
    ]


def _together(*commands: list[str], **environment: str) -> float:
    def run() -> None:
        silent = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        running = [subprocess.Popen(c, env=os.environ | environment, **silent) for c in commands]
        if {process.wait() for process in running} != {0}:
            raise RuntimeError(f"failed: {commands}")

    return timer(run)()


def start_up() -> Iterator[Row]:
    (seconds,) = in_turns(lambda: _together([*DKRUN, "--help"]), rounds=5)
    yield Row("`dkrun --help`", duration(seconds), "", "≤ 0.5 s", seconds <= 0.5)
    for model, shape, end in ("II", [32], 1e-3), ("IV", [40, 40], 1):
        tiny = example(
            model, "dk", grid__shape=shape, N=4000, realizations=1, time__end=end, output={}
        )
        tiny = tiny.updated({"framework": ["particles", "dk", "deterministic"]})
        with scratch() as directory:
            cache = directory / "cache"
            first = _together(_command(tiny, directory, "first"), DKRUN_CACHE_DIR=str(cache))
            compiled = set(cache.rglob("*"))
            other = tiny.updated({"N": 3000, "model.n" if model == "II" else "model.alpha": 2.5})
            again = _together(_command(other, directory, "again"), DKRUN_CACHE_DIR=str(cache))
            same = compiled == set(cache.rglob("*"))
        work = f"a tiny run of {model} in three frameworks"
        yield Row(f"{work}, first time", duration(first), "", "≤ 30 s", first <= 30)
        note = "other parameters; nothing compiled" if same else "compiled again"
        yield Row(f"{work}, once compiled", duration(again), "", "≤ 3 s", again <= 3 and same, note)


def output() -> Iterator[Row]:
    """The share of a run that is spent outside its solver's `advance`."""
    advance, stepping = Solver.advance, []

    def timed(solver: Solver, *arguments: float) -> None:
        began = time.perf_counter()
        advance(solver, *arguments)
        stepping.append(time.perf_counter() - began)

    for model, framework in itertools.product(("II", "III", "IV"), ("dk", "particles")):
        config = example(model, framework, output={}, realizations=30 if model == "II" else 1)
        with scratch() as directory, mock.patch.object(Solver, "advance", timed):
            whole_run(config.updated({"time.end": config.time.end / 100}), directory / "run.h5")
            stepping.clear()
            whole = whole_run(config, directory / "run.h5")
        share = 1 - sum(stepping) / whole
        work = f"{model}, {framework}: set-up, sampling and writing"
        measured = f"{duration(share * whole)} of {duration(whole)}"
        yield Row(work, measured, f"{share:.1%}", "< 5%", share < 0.05)


def tiny_work() -> Iterator[Row]:
    """What Python costs where there is next to nothing to compute."""
    base = example("II", "dk", grid__shape=16, initial={"kind": "uniform"}, output={})
    base = base.updated({"realizations": 1, "time": {"end": 1e-3}})
    for name, count, changes in (
        ("sweep point", 500, {"sweep": {"parameters": {"seed": list(range(500))}}}),
        ("realization with 101 samples", 2000, {"realizations": 2000}),
        ("snapshot", 20001, {"output.snapshots": 20001}),
    ):
        with scratch() as directory:
            whole_run(base, directory / "run.h5")
            seconds = whole_run(base.updated(changes), directory / "run.h5")
        yield Row(f"a trivial {name}, one of {count}", duration(seconds / count), "", "", None)


def estimates() -> Iterator[Row]:
    for model, framework in ("I", "particles"), ("II", "dk"), ("III", "dk"), ("IV", "particles"):
        config = example(model, framework)
        report = check(config)
        with scratch() as directory:
            seconds = whole_run(config, directory / "run.h5", report.workers)
        ratio = (report.seconds or 0) / seconds
        measured = f"{duration(report.seconds or 0)} for {duration(seconds)}"
        yield Row(
            f"{model}, {framework}: the time that `check` estimates",
            measured,
            times(ratio),
            "within 2×",
            0.5 <= ratio <= 2,
        )


def workers() -> Iterator[Row]:
    def scan(count: int) -> Config:
        values = [round(0.07 + 0.002 * index, 3) for index in range(count)]
        return example("IV", "dk", sweep={"parameters": {"model.D_tilde": values}})

    with scratch() as directory:
        scans = [[_command(scan(16), directory, "scan", "--workers", n)] for n in "12"]
        alone, other = (_command(scan(4), directory, name, "--workers", "1") for name in "ab")
        cases = [*scans, [alone], [alone, other]]
        one, two, single, pair = in_turns(*(lambda c=c: _together(*c) for c in cases), rounds=3)
    ceiling = 2 * single / pair
    yield Row(
        "IV, dk, 16 points, 2 workers beside 1",
        f"{duration(two)} against {duration(one)}",
        times(one / two),
        "≥ 1.7×",
        one / two >= 1.7,
        f"two independent processes get {times(ceiling)}",
    )


def memory() -> Iterator[Row]:
    base = example("IV", "dk", time__end=1, output={})

    def points(count: int) -> Config:
        return base.updated({"sweep": {"parameters": {"seed": list(range(count))}}})

    for name, configs in (
        ("30 to 300 realizations", [base.updated({"realizations": count}) for count in (30, 300)]),
        ("20 to 200 points", [points(20), points(200)]),
    ):
        with scratch() as directory:
            commands = [
                _command(c, directory, str(i), "--workers", "2") for i, c in enumerate(configs)
            ]
            few, many = (
                int(
                    subprocess.run(
                        [sys.executable, "-c", PEAK, *command], capture_output=True, check=True
                    ).stdout
                )
                for command in commands
            )
        unit = 2**20 if sys.platform == "darwin" else 2**10
        measured = f"{few / unit:.0f} MB, then {many / unit:.0f} MB"
        yield Row(
            f"IV, dk, peak memory, {name}", measured, times(many / few), "flat", many < 1.1 * few
        )
