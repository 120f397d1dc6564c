"""The kinds of figure: which suit some runs, which is the default, and drawing one."""

import logging
from collections.abc import Callable, Sequence
from typing import BinaryIO

import matplotlib.style
from matplotlib.figure import Figure

from dkrun.errors import InputError
from dkrun.plotting import (
    animation,
    clusters,
    correlation,
    density,
    flux,
    front,
    growth,
    health,
    histogram,
    kymograph,
    labels,
    mass,
    msd,
    observed,
    peak,
    profile,
    scan,
    structure,
    structure_map,
    style,
    survival,
    sweep,
)
from dkrun.plotting.runs import Options, Run
from dkrun.plotting.species import by_species

_STILLS = {
    "density": density,
    "profile": profile,
    "flux": flux,
    "kymograph": kymograph,
    "front": front,
    "structure": structure,
    "structure_map": structure_map,
    "growth": growth,
    "peak": peak,
    "sweep": sweep,
    "observed": observed,
    "histogram": histogram,
    "clusters": clusters,
    "correlation": correlation,
    "msd": msd,
    "survival": survival,
    "mass": mass,
    "health": health,
}
#: For each kind, whether it can show a run.
FITS: dict[str, Callable[[Run], bool]] = {
    name: module.fits for name, module in (_STILLS | {"animation": animation}).items()
}
#: Without these, the same figure would give other bytes each time.
_UNDATED = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}

_log = logging.getLogger("dkrun")


def render(
    runs: Sequence[Run], kind: str | None, options: Options, stream: BinaryIO, suffix: str, dpi: int
) -> None:
    """Write a figure of the runs that the kind can show, whatever the user's matplotlibrc says."""
    kind, shown = resolve(runs, kind, options)
    if kind in ("density", "profile", "animation"):
        shown = by_species(shown)
    with matplotlib.style.context(["default", style.SETTINGS]):
        if kind == "animation":
            animation.write(shown, options, stream, dpi // 2)
        else:
            figure: Figure = _STILLS[kind].draw(shown, options)
            figure.savefig(stream, format=suffix, dpi=dpi, metadata=_UNDATED.get(suffix))


def resolve(runs: Sequence[Run], kind: str | None, options: Options) -> tuple[str, list[Run]]:
    """The kind to draw and the runs that it shows, with a warning about those it cannot."""
    started = [run for run in runs if run.has("mass")]
    if not started:
        causes = [run.series.attrs["cause"] for run in runs if run.series.attrs["cause"]]
        why = f"the run failed: {causes[0]}" if causes else "try again after the first checkpoint"
        raise InputError(f"there is no data to plot yet; {why}")
    kind = kind or _default(started, options)
    if not _suits(kind, started):
        others = ", ".join(name for name in FITS if _suits(name, started))
        raise InputError(f"kind {kind} does not fit these results; use one of {others}")
    shown = [run for run in started if FITS[kind](run)]
    _check_options(kind, shown, options)
    # These kinds are of noise or of particles, so it goes without saying that others are left out.
    expected = started if kind in ("correlation", "msd") else shown
    if left := [run for run in runs if run not in expected]:
        first = left[0]
        example = labels.join(str(first.path), first.framework, labels.phrase(first.series.values))
        _log.warning(
            "left out %d of %d runs, with nothing to show as kind %s; the first is %s (%s)",
            *(len(left), len(runs), kind, example, first.series.status),
        )
    return kind, shown


def _suits(kind: str, runs: Sequence[Run]) -> bool:
    if kind == "sweep":
        return bool(scan.varied_keys([run for run in runs if sweep.fits(run)]))
    return any(map(FITS[kind], runs))


def _default(runs: Sequence[Run], options: Options) -> str:
    swept = any(key in run.series.values for key in scan.varied_keys(runs) for run in runs)
    if options.quantities:
        if _suits("sweep", runs):
            return "sweep"
        return (
            "peak"
            if set(options.quantities) <= set(peak.QUANTITIES) or not _suits("observed", runs)
            else "observed"
        )
    if swept and not options.times and _scans_something(runs):
        return "sweep"
    if not options.times and any(
        survival.fits(run) and run.config.realizations > 1 for run in runs
    ):
        return "survival"
    if not options.times and _suits("flux", runs):
        return "flux"
    if runs[0].dimension > 1:
        return "density"
    moves = runs[0].spreads or any("front_speed" in run.series.attrs for run in runs)
    return "front" if moves and not options.times and _suits("front", runs) else "profile"


def _scans_something(runs: Sequence[Run]) -> bool:
    noiseless_front = all(run.spreads and not run.noisy for run in runs)
    return not noiseless_front and _suits("sweep", runs)


def _check_options(kind: str, runs: Sequence[Run], options: Options) -> None:
    if options.quantities and kind not in ("sweep", "peak", "observed", "histogram"):
        raise InputError(f"--quantity is for kinds sweep, peak, observed and histogram, not {kind}")
    if options.times and kind not in ("density", "profile", "structure", "histogram"):
        raise InputError(
            f"--time is for kinds density, profile, structure and histogram, not {kind}"
        )
    for time in options.times:
        start = min(run.config.time.start for run in runs)
        end = max(run.config.time.end for run in runs)
        if not start <= time <= end:
            raise InputError(
                f"--time: {time:g} is outside the run; choose from {start:g} to {end:g}"
            )
