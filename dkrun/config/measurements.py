"""The formulas of `output.observe` and `time.stop_when`, and what they may use."""

import unicodedata
from collections.abc import Iterator

from dkrun.config.model import Model
from dkrun.config.section import Problem
from dkrun.config.sections import Grid, Output, Time
from dkrun.config.terms import POSITION
from dkrun.formula.syntax import check_name, names_in, parse

MAX_OBSERVED = 100
#: What a condition may use beside the observed names.
BUILT_IN = ("t", "mass", "pattern_power")


def observed_variables(dimension: int) -> tuple[str, ...]:
    return (*POSITION[:dimension], "t", "rho")


def names_used(model: Model, grid: Grid, time: Time, output: Output) -> frozenset[str]:
    """All that these formulas mention, once they are known to be valid."""
    variables = [
        *observed_variables(len(grid.shape)),
        *BUILT_IN,
        *output.observe,
        *model.constants(),
    ]
    texts = [each.of for each in output.observe.values()] + [time.stop_when or "0"]
    return frozenset().union(*(names_in(parse(text, variables)) for text in texts))


def problems(model: Model, grid: Grid, time: Time, output: Output) -> Iterator[Problem]:
    """With their keys from the top of the config."""
    constants, d = model.constants(), len(grid.shape)
    if len(output.observe) > MAX_OBSERVED:
        yield Problem(("output", "observe"), f"the limit is {MAX_OBSERVED} names")
    for name, observed in output.observe.items():
        try:
            _check_observed_name(name, output, constants)
            parse(observed.of, [*observed_variables(d), *constants])
        except ValueError as error:
            yield Problem(("output", "observe", name), str(error))
    if time.stop_when is not None:
        known = [name for name in BUILT_IN if name != "pattern_power" or grid.has_periodic_axis]
        try:
            used = names_in(parse(time.stop_when, [*known, *output.observe, *constants]))
            if used <= constants.keys():
                raise ValueError(f"it never changes; use {', '.join([*known, *output.observe])}")
        except ValueError as error:
            yield Problem(("time", "stop_when"), str(error))
    for key, fits, need in (
        ("bond_order", d == 2, "a 2D box"),
        ("correlation", grid.has_periodic_axis, "grid.boundary: periodic"),
        ("correlation", output.spacing == "linear", "output.spacing: linear"),
    ):
        if key in output.measure and not fits:
            yield Problem(("output", "measure"), f"{key} needs {need}")
    if (first := output.first_time) is not None:
        if output.spacing != "log":
            yield Problem(("output", "first_time"), "needs output.spacing: log")
        elif not time.start < first < (*time.extended_from, time.end)[0]:
            yield Problem(("output", "first_time"), "must lie between time.start and time.end")


def _check_observed_name(name: str, output: Output, constants: dict[str, float]) -> None:
    check_name(name, [*BUILT_IN, *constants])
    if name != unicodedata.normalize("NFKC", name):
        raise ValueError("formulas would read this name otherwise; use plain letters")
    stem, _, ending = name.rpartition("_")
    if ending in ("error", "drift", "size") and stem in output.observe:
        raise ValueError(f"it would collide with the {ending} of {stem}; rename it")
