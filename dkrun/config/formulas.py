"""The formulas outside the model: observables, the stop, the start and the reservoirs."""

import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from dkrun.config.model import Custom, Model
from dkrun.config.section import Problem
from dkrun.config.sections import Grid, Initial, Output, Time
from dkrun.config.terms import POSITION, RUN_CONSTANTS
from dkrun.config.values import suggestion
from dkrun.config.walls import reservoir_formulas
from dkrun.formula.syntax import check_name, names_in, parse
from dkrun.formula.term import Term

MAX_OBSERVED = 100
#: The variables that time.stop_when may use besides the names in output.observe.
BUILT_IN = ("t", "mass", "pattern_power")


class Sections(NamedTuple):
    """The sections of a config that hold these formulas, or give them their variables."""

    model: Model
    grid: Grid
    time: Time
    initial: Initial
    output: Output


def observed_variables(dimension: int) -> tuple[str, ...]:
    return (*POSITION[:dimension], "t", "rho")


def observed_terms(grid: Grid, output: Output, constants: Mapping[str, float]) -> dict[str, Term]:
    """The formulas of `output.observe`, by their names."""
    variables = observed_variables(len(grid.shape))
    return {
        name: Term.parse(f"observable {name},", each.of, variables, constants)
        for name, each in sorted(output.observe.items())
    }


def _formulas(config: Sections) -> Iterator[tuple[tuple[str, ...], str, Sequence[str]]]:
    """The key, the text and the allowed variables of each formula."""
    grid, output, d = config.grid, config.output, len(config.grid.shape)
    for name, observed in output.observe.items():
        yield ("output", "observe", name), observed.of, observed_variables(d)
    if config.time.stop_when is not None:
        known = [name for name in BUILT_IN if name != "pattern_power" or grid.has_periodic_axis]
        yield ("time", "stop_when"), config.time.stop_when, [*known, *output.observe]
    for text in _texts(config.initial.density):
        yield ("initial", "density"), text, POSITION[:d]
    for density in reservoir_formulas(grid.boundary, d):
        yield from ((("grid", "boundary"), text, ()) for text in _texts(density))


def _species_named(config: Sections) -> Iterator[tuple[tuple[str, ...], str]]:
    for name, observed in config.output.observe.items():
        if observed.species is not None:
            yield ("output", "observe", name, "species"), observed.species
    if isinstance(config.initial.density, Mapping):
        yield from ((("initial", "density", name), name) for name in config.initial.density)


def _texts(value: str | Mapping[str, str] | None) -> list[str]:
    return [] if value is None else [value] if isinstance(value, str) else list(value.values())


def constants_used(config: Sections) -> frozenset[str]:
    """The names in all formulas, the model's too, less the observed names. They must be valid."""
    model, used = config.model, set[str]()
    for _, text, variables in _formulas(config):
        names = names_in(parse(text, [*variables, *model.constants(), *RUN_CONSTANTS]))
        used |= names - (config.output.observe.keys() & variables)
    if isinstance(model, Custom):
        used = used.union(*map(model.names_in, model.written()))
    return frozenset(used)


def problems(config: Sections) -> Iterator[Problem]:
    """What is wrong with the formulas and measurements, by key from the top of the config."""
    grid, time, output = config.grid, config.time, config.output
    constants, d = config.model.constants(), len(grid.shape)
    everyone = list(config.model.written_out(d, 1.0).shares())
    for path, name in _species_named(config):
        if name not in everyone:
            yield Problem(path, f"there is no species {name!r}; {suggestion(name, everyone)}")
    if len(output.observe) > MAX_OBSERVED:
        yield Problem(("output", "observe"), f"the limit is {MAX_OBSERVED} names")
    for name in output.observe:
        try:
            _check_observed_name(name, output, constants)
        except ValueError as error:
            yield Problem(("output", "observe", name), str(error))
    for path, text, variables in _formulas(config):
        try:
            names = names_in(parse(text, [*variables, *constants, *RUN_CONSTANTS]))
            if "time" in path and names.isdisjoint(set(variables) - constants.keys()):
                raise ValueError(f"it never changes; use {', '.join(variables)}")
        except ValueError as error:
            yield Problem(path, str(error))
    for key, fits, need in (
        ("bond_order", d == 2, "a 2D box"),
        ("correlation", grid.has_periodic_axis, "a periodic axis"),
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
