"""`plot`: from result files to one figure file."""

import contextlib
import io
import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from dkrun.cache import cache_directory
from dkrun.config.loading import at_home
from dkrun.config.values import choose, listed, real
from dkrun.errors import InputError
from dkrun.plotting.runs import Options, select
from dkrun.storage.output_file import Location, file_named, prepare, replace, stem_of
from dkrun.storage.result import Result, open_result, read_points

FORMATS = ("png", "pdf", "svg", "gif")
_TRIES = 4


def plot(
    paths: Location | Result | Sequence[Location | Result],
    output: Location | None = None,
    kind: str | None = None,
    *,
    at: Sequence[str] | Mapping[str, float] = (),
    branch: str | None = None,
    framework: str | Sequence[str] = (),
    time: float | Sequence[float] | None = None,
    quantity: str | Sequence[str] | None = None,
    view: str = "slice",
    dpi: int = 200,
) -> Path:
    """Draw one figure from one or more result files, and return where it was written.

    paths: files, or results, whose files are then read anew.
    output: a .png, .pdf, .svg or .gif; by default beside the first file and named after it.
    kind: such as density, profile, structure or sweep; by default the one that suits the files.
    at, branch, framework: keep only these points ("KEY=VALUE"), this branch, these frameworks.
    time: show the snapshots nearest to these times instead of the last.
    quantity: what kinds sweep and peak show, such as peak or power; several get a row each.
    view: how a 3D density is shown: slice or projection.
    dpi: pixels per inch; an animation takes half as many.
    """
    given = [paths] if isinstance(paths, Result) else listed(paths)
    files = [each.path if isinstance(each, Result) else at_home(each) for each in given]
    if not files:
        raise InputError("give at least one result file to plot")
    if not 20 <= dpi <= 1200:
        raise InputError(f"--dpi: must be between 20 and 1200, not {dpi}")
    _find_matplotlib_a_home()
    from dkrun.plotting import kinds

    kind = kind and _choice("--kind", kind, kinds.FITS)
    times = () if time is None else listed(time)
    options = Options(
        times=tuple(_number("--time", each) for each in times),
        quantities=tuple(map(str, listed(quantity or ()))),
        view=_choice("--view", view, ("slice", "projection")),
    )
    with contextlib.ExitStack() as stack:
        results = [stack.enter_context(open_result(file)) for file in dict.fromkeys(files)]
        runs = select(results, read_points(at), branch, listed(framework))
        target = _target(files, output, kind)
        suffix = target.suffix.lower()[1:]
        if suffix == "gif":
            kind = "animation"
        for tries_left in reversed(range(_TRIES)):
            picture, opened = io.BytesIO(), [result.times_opened for result in results]
            try:
                kinds.render(runs, kind, options, picture, suffix, dpi)
                break
            except (ValueError, IndexError):  # Datasets from two versions of a file do not match.
                if not tries_left or opened == [result.times_opened for result in results]:
                    raise
                runs = select(results, read_points(at), branch, listed(framework))
    replace(target, picture.getvalue())
    return target


def _find_matplotlib_a_home() -> None:
    """Matplotlib rebuilds its font list on every start, and warns, where it cannot store it."""
    for variable, default in (("XDG_CONFIG_HOME", "~/.config"), ("XDG_CACHE_HOME", "~/.cache")):
        folder = Path(os.path.expanduser(os.environ.get(variable) or default), "matplotlib")  # noqa: PTH111
        nearest = next(filter(os.path.exists, [folder, *folder.parents]), folder)
        if not (folder.is_absolute() and os.path.isdir(nearest) and os.access(nearest, os.W_OK)):  # noqa: PTH112
            os.environ.setdefault("MPLCONFIGDIR", str(cache_directory("matplotlib")))


def _choice(option: str, value: str, known: Collection[str]) -> str:
    try:
        return choose(value, known)
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None


def _number(option: str, value: object) -> float:
    try:
        return real(value)
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None


def _target(files: Sequence[Path], output: Location | None, kind: str | None) -> Path:
    if output is None:
        ending = ".gif" if kind == "animation" else f"-{kind}.png" if kind else ".png"
        output = files[0].parent / (stem_of(files[0]) + ending)
    target = file_named(output)
    suffix = target.suffix.lower()[1:]
    if suffix not in FORMATS:
        raise InputError(f"cannot write {target}; end its name in .{', .'.join(FORMATS)}")
    if kind and (kind == "animation") != (suffix == "gif"):
        raise InputError(
            f"cannot write kind {kind} to {target}; an animation is a .gif, "
            "and every other kind a .png, .pdf or .svg"
        )
    return prepare(target, files)
