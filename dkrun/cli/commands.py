"""The commands and their arguments.

Each command imports what it needs when it runs, so that --help and completion answer at once.
"""

import atexit
import contextlib
import gc
import json
import logging
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

import dkrun
from dkrun.cli.console import reporting
from dkrun.errors import InputError, RunError

if TYPE_CHECKING:
    from dkrun.config import Config
    from dkrun.storage.result import Result

app = typer.Typer(
    help=dkrun.__doc__,
    epilog="Start with `dkrun init`, which lists the example configs.",
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

ConfigFile = Annotated[Path, Argument(metavar="CONFIG", help="A YAML config.")]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Override a key, as in time.end=10. Repeatable."),
]
# Outputs stay text, as a Path forgets the slash that ends a folder's name.
ResultFile = Annotated[
    str | None,
    Option("--output", "-o", metavar="OUT.h5", help="Default: the config's name with .h5, here."),
]
Workers = Annotated[
    int | None, Option(min=1, metavar="N", help="Processes. Default: the available cores.")
]
Resume = Annotated[bool, Option("--resume", help="Continue or extend an earlier run.")]
Force = Annotated[bool, Option("--force", help="Overwrite an existing result.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="No progress bar and no closing summary.")]
Points = Annotated[
    list[str] | None, Option(metavar="KEY=VALUE", help="Only these points of a sweep. Repeatable.")
]
Branch = Annotated[str | None, Option(metavar="NAME", help="Only this branch.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
]
WallTime = Annotated[
    str | None,
    Option(metavar="TIME", help="Stop with a checkpoint after TIME: seconds, 90m, 2h or HH:MM:SS."),
]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"dkrun {dkrun.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Holds the options that come before the command."""


@app.command()
def init(
    example: Annotated[
        str | None, Argument(metavar="[EXAMPLE]", help="A name, or I to IV.")
    ] = None,
    output: Annotated[
        str | None, Option("--output", "-o", metavar="CONFIG", help="Default: EXAMPLE.yaml.")
    ] = None,
) -> None:
    """Write a commented example config, or list the examples."""
    from dkrun.cli.examples import list_examples, write_example

    print(list_examples() if example is None else write_example(example, output))


@app.command()
def check(
    config: ConfigFile,
    settings: Settings = None,
    as_json: Annotated[bool, Option("--json", help="Print only the resolved config.")] = False,
) -> None:
    """Validate a config; show its methods, threshold and cost."""
    with _loading(config, settings) as loaded:
        from dkrun.cli.overview import overview
        from dkrun.runner import estimate

        report = estimate.check(loaded, timed=not as_json)
    for warning in report.warnings:
        logging.getLogger("dkrun").warning("%s", warning)
    print(json.dumps(loaded.to_dict(), indent=2) if as_json else overview(loaded, report))


@app.command()
def simulate(
    config: ConfigFile,
    output: ResultFile = None,
    settings: Settings = None,
    workers: Workers = None,
    resume: Resume = False,
    force: Force = False,
    quiet: Quiet = False,
    max_wall_time: WallTime = None,
    scheduler: Scheduler = None,
) -> None:
    """Run a config in each of its frameworks."""
    options = {"workers": workers, "resume": resume, "force": force, "scheduler": scheduler}
    _run("simulate", config, output, settings, quiet, max_wall_time=max_wall_time, **options)


@app.command()
def sweep(
    config: ConfigFile,
    output: ResultFile = None,
    settings: Settings = None,
    workers: Workers = None,
    resume: Resume = False,
    force: Force = False,
    quiet: Quiet = False,
    max_wall_time: WallTime = None,
    scheduler: Scheduler = None,
) -> None:
    """Run every point and branch of a config's sweep."""
    options = {"workers": workers, "resume": resume, "force": force, "scheduler": scheduler}
    _run("sweep", config, output, settings, quiet, max_wall_time=max_wall_time, **options)


@app.command()
def converge(
    config: ConfigFile,
    settings: Settings = None,
    tolerance: Annotated[
        float, Option(metavar="SHARE", help="The relative error that counts as converged.")
    ] = 0.02,
    as_json: Annotated[bool, Option("--json", help="Print the findings as JSON.")] = False,
    workers: Workers = None,
    quiet: Annotated[bool, Option("--quiet", "-q", help="No progress bars.")] = False,
) -> None:
    """Repeat a run with half the step and half the cell; status 3 if its numbers move."""
    with _loading(config, settings) as loaded:
        from dkrun.cli.convergence import describe_convergence

        report = dkrun.converge(loaded, tolerance, workers=workers, quiet=quiet)
    print(json.dumps(report.to_dict(), indent=2) if as_json else describe_convergence(report))
    if not report.converged:
        raise typer.Exit(3)


@contextlib.contextmanager
def _loading(path: Path, settings: list[str] | None) -> Iterator["Config"]:
    """The config, unless it is plainly too large. Later refusals of its keys get their lines."""
    from dkrun.config.loading import locating
    from dkrun.runner.planning.resources import refuse_oversized

    config = dkrun.load_config(path, settings or ())
    refuse_oversized(config)
    with locating(path, settings or ()):
        yield config


def _run(
    command: str,
    config: Path,
    output: str | None,
    settings: list[str] | None,
    quiet: bool,
    **options: object,
) -> None:
    from dkrun.config.loading import warn_of_replaced
    from dkrun.storage.output_file import stem_of

    output = f"{stem_of(config)}.h5" if output is None else output
    with _loading(config, settings) as loaded:
        from dkrun.cli.summary import closing_summary

        if command == "sweep":
            warn_of_replaced(loaded, settings or ())
        run: Callable[..., Result] = getattr(dkrun, command)
        try:
            result = run(loaded, output, quiet=quiet, **options)
        except RunError:
            with contextlib.suppress(InputError), dkrun.open_result(output) as partial:
                if partial.status == "failed" and not quiet:
                    print(closing_summary(partial), flush=True)
            raise
    with result:
        if not quiet:
            print(closing_summary(result))


@app.command()
def plot(
    files: Annotated[list[Path], Argument(metavar="FILE.h5...", help="Several files overlay.")],
    output: Annotated[
        str | None,
        Option(
            "--output", "-o", metavar="FIGURE", help=".png, .pdf, .svg or .gif. Default: FILE.png."
        ),
    ] = None,
    kind: Annotated[
        str | None,
        Option(
            "--kind",
            metavar="KIND",
            help="density, profile, flux, kymograph, front, structure, structure_map, growth, "
            "peak, sweep, observed, histogram, clusters, correlation, msd, survival, mass, "
            "health or animation. Default: the one that suits the file.",
        ),
    ] = None,
    at: Points = None,
    branch: Branch = None,
    framework: Annotated[
        list[str] | None, Option(metavar="NAME", help="Only this framework. Repeatable.")
    ] = None,
    time: Annotated[
        list[float] | None,
        Option(metavar="T", help="The snapshot nearest to T. Repeatable. Default: the last."),
    ] = None,
    quantity: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="What to show: peak, an observable, a current, … Repeatable."),
    ] = None,
    view: Annotated[str, Option(metavar="NAME", help="In 3D: slice or projection.")] = "slice",
    dpi: Annotated[int, Option(metavar="N", help="Resolution in dots per inch.")] = 200,
) -> None:
    """Draw results, with the theory that applies."""
    figure = dkrun.plot(
        files,
        output,
        kind,
        at=at or (),
        branch=branch,
        framework=framework or (),
        time=time or None,
        quantity=quantity,
        view=view,
        dpi=dpi,
    )
    print(figure)


@app.command()
def export(
    file: Annotated[Path, Argument(metavar="FILE.h5", help="A run or a sweep.")],
    output: Annotated[
        str | None,
        Option("--output", "-o", metavar="FILE", help=".csv or .gsd. Default: standard output."),
    ] = None,
    at: Points = None,
    branch: Branch = None,
) -> None:
    """Write a result's summary as a CSV table, or its particles as a .gsd trajectory."""
    from dkrun.storage.export import export_table, save_table
    from dkrun.storage.result import read_points
    from dkrun.storage.trajectory import save_trajectory

    with dkrun.open_result(file) as result:
        if output is not None and output.lower().endswith(".gsd"):
            save_trajectory(result, output, dict(read_points(at or ())), branch)
        elif at or branch:
            raise InputError("--at and --branch choose the series of a .gsd file; a table has all")
        elif output is None:
            export_table(result, sys.stdout)
        else:
            save_table(result, output)


@app.command()
def schema() -> None:
    """Print the config's JSON Schema, for editors."""
    from dkrun.config.json_schema import json_schema

    print(json.dumps(json_schema(), indent=2))


def main() -> None:
    """Run the command line."""
    # Searching the imported libraries for cycles, again and again, is a fifth of a short run.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    with reporting():
        app(prog_name="dkrun")  # Typer itself ends quietly on Ctrl-C and on a closed pipe.
