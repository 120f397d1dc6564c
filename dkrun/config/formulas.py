"""The formulas outside the model: observables, currents, the stop, the start and the reservoirs."""

import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from dkrun.config.model import Custom, Model, Written
from dkrun.config.output import Output
from dkrun.config.section import Problem
from dkrun.config.sections import Grid, Initial, Time
from dkrun.config.terms import DENSITIES, POSITION, RUN_CONSTANTS, is_smoothed, with_species
from dkrun.config.values import suggestion
from dkrun.config.walls import reservoir_formulas
from dkrun.formula.syntax import check_name, names_in, parse
from dkrun.formula.term import Term

MAX_NAMES = 100
#: The variables that time.stop_when may use besides the names of observables and currents.
BUILT_IN = ("t", "mass", "pattern_power")
#: Beside a NAME of these keys, the summary holds NAME_error and so on.
_ENDINGS = {
    "observe": ("error", "drift", "size"),
    "currents": ("error", "drift", "size", "variance", "variance_error"),
}


class Sections(NamedTuple):
    """The sections of a config that hold these formulas, or give them their variables."""

    model: Model
    grid: Grid
    time: Time
    initial: Initial
    output: Output


def _species(config: Sections) -> list[str]:
    return list(config.model.written_out(len(config.grid.shape), 1.0).shares())


def observed_variables(config: Sections) -> list[str]:
    return with_species([*POSITION[: len(config.grid.shape)], "t", *DENSITIES], _species(config))


def observed_terms(config: Sections, constants: Mapping[str, float]) -> dict[str, Term]:
    """The formulas of `output.observe`, by their names."""
    return {
        name: Term.parse(f"observable {name},", each.of, observed_variables(config), constants)
        for name, each in sorted(config.output.observe.items())
    }


def _observed_formulas(config: Sections) -> Iterator[Written]:
    for name, observed in config.output.observe.items():
        yield Written(("output", "observe", name), observed.of, observed_variables(config))


def output_formulas(config: Sections) -> Iterator[Written]:
    """Those of the observables and the currents."""
    yield from _observed_formulas(config)
    variables = [*POSITION[: len(config.grid.shape)], "t"]
    for name, current in config.output.currents.items():
        for text in current.along or ():
            yield Written(("output", "currents", name, "along"), text, variables)
        for text in _texts(current.across):
            yield Written(("output", "currents", name, "across"), text, [])


def _formulas(config: Sections) -> Iterator[tuple[tuple[str, ...], str, Sequence[str]]]:
    """The key, the text and the allowed variables of each formula."""
    grid, output, d = config.grid, config.output, len(config.grid.shape)
    yield from output_formulas(config)
    if config.time.stop_when is not None:
        known = [name for name in BUILT_IN if name != "pattern_power" or grid.has_periodic_axis]
        yield ("time", "stop_when"), config.time.stop_when, [*known, *output.named_datasets]
    for text in _texts(config.initial.density):
        yield ("initial", "density"), text, POSITION[:d]
    for density in reservoir_formulas(grid.boundary, d):
        yield from ((("grid", "boundary"), text, ()) for text in _texts(density))


def _species_named(config: Sections) -> Iterator[tuple[tuple[str, ...], str]]:
    for key in "observe", "currents":
        for name, each in getattr(config.output, key).items():
            if each.species is not None:
                yield ("output", key, name, "species"), each.species
    if isinstance(config.initial.density, Mapping):
        yield from ((("initial", "density", name), name) for name in config.initial.density)


def _texts(value: str | Mapping[str, str] | None) -> list[str]:
    return [] if value is None else [value] if isinstance(value, str) else list(value.values())


def constants_used(config: Sections) -> frozenset[str]:
    """The names in all formulas, the model's too, less the output's own. They must be valid."""
    model, used = config.model, set[str]()
    for _, text, variables in _formulas(config):
        names = names_in(parse(text, [*variables, *model.constants(), *RUN_CONSTANTS]))
        used |= names - (config.output.named_datasets.keys() & variables)
    if isinstance(model, Custom):
        used = used.union(*map(model.names_in, model.written()))
    return frozenset(used)


def problems(config: Sections) -> Iterator[Problem]:
    """What is wrong with the formulas and measurements, by key from the top of the config."""
    grid, time, output = config.grid, config.time, config.output
    constants, d = config.model.constants(), len(grid.shape)
    everyone = _species(config)
    for path, name in _species_named(config):
        if name not in everyone:
            yield Problem(path, f"there is no species {name!r}; {suggestion(name, everyone)}")
    for key in "observe", "currents":
        if len(getattr(output, key)) > MAX_NAMES:
            yield Problem(("output", key), f"the limit is {MAX_NAMES} names")
        for name in getattr(output, key):
            try:
                _check_output_name(key, name, output, constants)
            except ValueError as error:
                yield Problem(("output", key, name), str(error))
    yield from _misfit_currents(output, d)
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
        ("structure_map", grid.has_periodic_axis, "a periodic axis"),
        ("correlation", output.spacing == "linear", "output.spacing: linear"),
    ):
        if key in output.measure and not fits:
            yield Problem(("output", "measure"), f"{key} needs {need}")
    if (first := output.first_time) is not None:
        if output.spacing != "log":
            yield Problem(("output", "first_time"), "needs output.spacing: log")
        elif not time.start < first < (*time.extended_from, time.end)[0]:
            yield Problem(("output", "first_time"), "must lie between time.start and time.end")


def kernel_problems(config: Sections) -> Iterator[Problem]:
    """A kernel and a formula that reads it need each other. All formulas must be valid."""
    model = config.model.written_out(len(config.grid.shape), 1.0)
    readers = [("model", *each.path) for each in model.written() if model.reads_kernel(each)]
    constants = config.model.constants()
    for path, text, variables in _observed_formulas(config):
        names = names_in(parse(text, [*variables, *constants, *RUN_CONSTANTS]))
        if any(map(is_smoothed, names - constants.keys())):
            readers.append(path)
    if readers and model.kernel is None:
        remedy = 'add one, such as model.kernel: "r <= 0.1"'
        if not isinstance(config.model, Custom):
            remedy = "this model has none, so write it out as model.name: custom, and add one"
        yield Problem(readers[0], f"rho_G needs a kernel; {remedy}")
    if model.kernel is not None and not readers:
        yield Problem(
            ("model", "kernel"),
            "acts only through the rho_G of a diffusivity, speed, rate or observable; "
            "use rho_G there, or remove the kernel",
        )


def _misfit_currents(output: Output, dimension: int) -> Iterator[Problem]:
    for name, current in output.currents.items():
        path = "output", "currents", name
        if current.along is not None and len(current.along) != dimension:
            example = ", ".join("100"[:dimension])
            yield Problem(
                (*path, "along"),
                f"has {len(current.along)} formula(s), but the box is {dimension}D; give one for "
                f"each axis, as in [{example}]",
            )
        for axis in set(current.across or ()).difference(POSITION[:dimension]):
            yield Problem((*path, "across"), f"the box is {dimension}D, and has no axis {axis}")


def _check_output_name(key: str, name: str, output: Output, constants: dict[str, float]) -> None:
    check_name(name, [*BUILT_IN, *constants])
    if name != unicodedata.normalize("NFKC", name):
        raise ValueError("formulas would read this name otherwise; use plain letters")
    if key == "currents" and name in output.observe:
        raise ValueError("output.observe has this name too; rename one of them")
    for stem in getattr(output, key):
        if name.startswith(f"{stem}_") and (ending := name[len(stem) + 1 :]) in _ENDINGS[key]:
            raise ValueError(f"it would collide with the {ending} of {stem}; rename it")
