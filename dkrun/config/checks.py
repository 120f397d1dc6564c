"""Conflicts between sections. Each check sees only the earlier sections that were valid."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from dkrun.config.model import Custom, Model
from dkrun.config.output import Output
from dkrun.config.section import Problem
from dkrun.config.sections import Grid, Initial
from dkrun.config.sweep import Sweep, model_keys
from dkrun.config.terms import POSITION
from dkrun.config.tree import same_key
from dkrun.config.walls import reservoir_formulas

Earlier = Mapping[str, Any]


def grid_against_model(grid: Grid, model: Model) -> Iterator[Problem]:
    """The model must fit the box's axes."""
    dimension = len(grid.shape)
    terms = model.written_out(dimension, 1.0)
    for path, section in terms.sections():
        if section.drift and len(section.drift) != dimension:
            key, count = ".".join(("model", *path, "drift")), len(section.drift)
            yield Problem(("shape",), f"the box is {dimension}D, but {key} has {count} formula(s)")
        if section.rotational_diffusivity not in (None, "0") and dimension == 1:
            yield Problem(
                ("shape",),
                "a heading cannot rotate in 1D; replace rotational_diffusivity by tumble_rate",
            )
    for formula in terms.written():
        if absent := sorted(terms.names_in(formula).intersection(POSITION[dimension:])):
            yield Problem(
                ("shape",),
                f"the box is {dimension}D, but the formula {formula.text!r} of "
                f"model.{'.'.join(formula.path)} uses {' and '.join(absent)}; add an axis, or "
                "change the formula",
            )


def _initial(initial: Initial, earlier: Earlier) -> Iterator[Problem]:
    if initial.kind == "barenblatt" and "time" in earlier and earlier["time"].start <= 0:
        yield Problem(("kind",), "barenblatt is a point at t = 0; set time.start above 0, say 1e-5")
    if initial.amounts == "as_written" and isinstance(model := earlier.get("model"), Custom):
        yield from _amounts_without_shares(initial, model, earlier.get("grid"))


def _amounts_without_shares(
    initial: Initial, model: Custom, grid: Grid | None
) -> Iterator[Problem]:
    """With amounts as written there are no shares, so nothing can be shared out among species."""
    for name, terms in (model.species or {}).items():
        if terms.share is not None:
            yield Problem(
                ("amounts",),
                f"as_written takes the amounts from the start, so model.species.{name}.share "
                "cannot hold too; remove the one or the other",
            )
    if len(names := list(model.shares())) > 1:
        example = f"as in {{{names[0]}: 1, {names[1]}: 0.5}}"
        if isinstance(initial.density, str) and not _is_zero(initial.density):
            yield Problem(("density",), f"as_written needs a formula for each species, {example}")
        reservoirs = reservoir_formulas(grid.boundary, len(grid.shape)) if grid else []
        if any(isinstance(each, str) and not _is_zero(each) for each in reservoirs):
            yield Problem(
                ("amounts",),
                f"as_written needs a reservoir in grid.boundary to give each species' density, "
                f"{example}",
            )


def _is_zero(formula: str) -> bool:
    return formula in ("0", "0.0")


def _scheme(scheme: str, earlier: Earlier) -> Iterator[Problem]:
    known = {"grid", "model"} <= earlier.keys()
    if scheme == "spectral" and known and earlier["grid"].boundary != "periodic":
        yield Problem((), "spectral needs grid.boundary: periodic; with walls use finite_volume")


def _output(output: Output, earlier: Earlier) -> Iterator[Problem]:
    time = earlier.get("time")
    if time and output.average_from is not None:
        if time.start <= output.average_from <= time.end:
            return
        yield Problem(
            ("average_from",),
            f"{output.average_from:g} is outside the run, {time.start:g} to {time.end:g}; "
            "choose a time within it, or leave it out for the second half",
        )


def _sweep(sweep: Sweep, earlier: Earlier) -> Iterator[Problem]:
    model = earlier.get("model")
    if isinstance(model, Custom):
        known = [f"model.parameters.{name}" for name in model.parameters]
        known += [f"model.species.{name}.share" for name in model.species or ()]
        known += [f"model.reactions.{text}" for text in model.reactions or ()]
    elif model:
        known = model_keys(type(model))
    else:
        return
    for key in sweep.parameters:
        if key.startswith("model.") and not any(same_key(key, each) for each in known):
            choices = ", ".join(known) or "none"
            yield Problem(("parameters", key), f"the model does not use it; it has {choices}")


BY_SECTION: dict[str, Callable[[Any, Earlier], Iterator[Problem]]] = {
    "initial": _initial,
    "scheme": _scheme,
    "output": _output,
    "sweep": _sweep,
}
