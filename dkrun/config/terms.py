"""The terms that an equation can have, each with the variables that it may depend on."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal

from pydantic import BeforeValidator

from dkrun.config.section import NonNegative, Section
from dkrun.config.values import by_plain_name, exact, fold, listed, one_of, plain_digits, shown

POSITION = ("x", "y", "z")
TIME = ("t",)
DENSITIES = ("rho", "rho_G")
#: The constants that every formula may use, unless a parameter has the name.
RUN_CONSTANTS = ("N", "volume")
DISTANCE = ("r",)
WAVENUMBER = ("k",)

Convention = Literal["ito", "stratonovich", "fick"]


@dataclass(frozen=True)
class Of:
    """Marks a key as a term, which is a function of these variables, or else as a setting."""

    variables: tuple[str, ...] = ()
    setting: bool = False


def formula_text(value: object) -> str:
    if isinstance(value, list | Mapping) or callable(value):
        raise ValueError(f"expected a formula in quotes, not {shown(value)}")
    if not isinstance(value, str):
        return str(exact(value))
    # Only whole names lose their subscripts, or 2e₁ would be read as 20.
    return re.sub(r"(?<![\w.])[^\W\d]\w*", lambda name: plain_digits(name[0]), value.strip())


def _switch(value: object) -> bool:
    if fold(value) not in ("true", "yes", "on", "false", "no", "off"):
        raise ValueError(f"expected true or false, not {shown(value)}")
    return fold(value) in ("true", "yes", "on")


Formula = Annotated[str, BeforeValidator(formula_text)]
Vector = Annotated[tuple[Formula, ...], BeforeValidator(listed)]


def _by_species(value: object) -> str | dict[str, str]:
    if isinstance(value, Mapping):
        given = by_plain_name(value).items()
        return {str(name): formula_text(text) for name, text in given if text is not None}
    return formula_text(value)


#: One formula for all species, or one for each that is named.
BySpecies = Annotated[str | dict[str, str], BeforeValidator(_by_species)]


class Levy(Section):
    """Stable jumps, under which a wave decays at coefficient·|k|^index."""

    index: Formula
    """Between 0 and 2."""
    coefficient: Formula


class Terms(Section):
    """The formulas of a model. A solver takes only those that it declares."""

    diffusivity: Annotated[Formula, Of(POSITION + TIME + DENSITIES)] = "1"
    """D, of x, y, z, t, rho and rho_G."""
    convention: Annotated[Annotated[Convention, one_of(Convention)] | None, Of(setting=True)] = None
    """How a D(x, t) is read; ito by default."""
    kernel: Annotated[Formula | None, Of(DISTANCE)] = None
    """G, of r; it is normalised to integrate to 1."""
    pair_potential: Annotated[BySpecies | None, Of(DISTANCE)] = None
    """W, of r: what is felt from every species, or from each that is named."""
    nearest_image: Annotated[Annotated[bool, BeforeValidator(_switch)] | None, Of(setting=True)] = (
        None
    )
    """Whether r is the distance to the nearest image, so that G and W need not decay."""
    pair_transform: Annotated[BySpecies | None, Of(WAVENUMBER)] = None
    """Instead of pair_potential, its Fourier transform, of k."""
    external_potential: Annotated[Formula | None, Of(POSITION + TIME)] = None
    """U, of x, y, z and t."""
    drift: Annotated[Vector | None, Of(POSITION + TIME)] = None
    """A velocity, with a formula of x, y, z and t for each axis."""
    speed: Annotated[Formula | None, Of(POSITION + TIME + DENSITIES)] = None
    """Self-propulsion along a heading, of x, y, z, t, rho and rho_G."""
    rotational_diffusivity: Annotated[Formula | None, Of()] = None
    """How fast the heading diffuses."""
    tumble_rate: Annotated[Formula | None, Of()] = None
    """How often a new heading is drawn."""
    levy: Annotated[Levy | None, Of()] = None

    def formulas(self) -> Iterator[tuple[str, str, str]]:
        """The key, the part (an axis, a species, a key or "") and the text of each formula."""
        for key in FORMULAS:
            match value := getattr(self, key):
                case str():
                    yield key, "", value
                case tuple():
                    yield from (
                        (key, axis, text) for axis, text in zip(POSITION, value, strict=False)
                    )
                case dict() | Levy():
                    yield from ((key, part, text) for part, text in dict(value).items())


class OwnTerms(Terms):
    """A species' share, and the terms in which it differs from the model's."""

    ambiguous: ClassVar[Mapping[str, str]] = {
        "kernel": "there is one kernel for the whole model; move it to model.kernel",
        "reactions": "they belong to the whole model; move them to model.reactions",
    }

    diffusivity: Formula | None = None  # type: ignore[assignment]
    share: NonNegative | None = None
    """Its part of N at the start; shares are scaled to sum to 1."""


_MARKS = {
    key: mark
    for key, field in Terms.model_fields.items()
    for mark in field.metadata
    if isinstance(mark, Of)
}
#: The variables that each term's formula may use.
VARIABLES = {key: mark.variables for key, mark in _MARKS.items()}
FORMULAS = [key for key, mark in _MARKS.items() if not mark.setting]
PAIR_KEYS = ("pair_potential", "pair_transform")
RATE_VARIABLES = POSITION + TIME + DENSITIES


def with_species(variables: Sequence[str], names: Sequence[str]) -> list[str]:
    """The variables, and beside each density that of each species."""
    return [
        *variables,
        *(f"{rho}_{name}" for rho in DENSITIES if rho in variables for name in names),
    ]


def is_smoothed(variable: str) -> bool:
    return variable == "rho_G" or variable.startswith("rho_G_")


def is_local(variable: str) -> bool:
    return variable.startswith("rho") and not is_smoothed(variable)
