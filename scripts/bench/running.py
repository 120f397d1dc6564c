"""The cost of all that surrounds the steps: start-up, output, workers and memory."""

import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from dkrun.config import Config
from dkrun.runner.estimate import check
from scripts.bench.measure import (
    Row,
    duration,
    example,
    in_turns,
    scratch,
    started,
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
    """A run beside the same steps with no sampling or writing."""
    for model, framework, changes in (
        ("II", "dk", {"realizations": 100}),
        ("IV", "dk", {}),
        ("IV", "particles", {"time__end": 100}),
    ):
        config = example(model, framework, output={}, **changes)

        def bare(config: Config = config) -> float:
            solver = started(config)
            state = solver.state()

            def run() -> None:
                for _ in range(config.realizations):
                    solver.restore(state)
                    solver.advance(config.time.end)

            return timer(run)()

        with scratch() as directory:
            path = directory / "run.h5"
            whole, steps = in_turns(lambda c=config, p=path: whole_run(c, p), bare, rounds=3)
        share = 1 - steps / whole
        measured = f"{duration(whole)}, of which steps {duration(steps)}"
        yield Row(
            f"{model}, {framework}: set-up, sampling and writing",
            measured,
            f"{share:.1%}",
            "< 5%",
            share < 0.05,
        )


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
        one, two = (_together(_command(scan(16), directory, "scan", "--workers", n)) for n in "12")
        alone, other = (_command(scan(4), directory, name, "--workers", "1") for name in "ab")
        ceiling = 2 * _together(alone) / _together(alone, other)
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
