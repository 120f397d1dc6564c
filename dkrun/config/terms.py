"""The terms that an equation can have, each with the variables that it may depend on."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import BeforeValidator

from dkrun.config.section import Section
from dkrun.config.values import exact, fold, listed, one_of, shown

POSITION = ("x", "y", "z")
TIME = ("t",)
DENSITIES = ("rho", "rho_G")
DISTANCE = ("r",)
WAVENUMBER = ("k",)

Convention = Literal["ito", "stratonovich", "fick"]


@dataclass(frozen=True)
class Of:
    """Marks a key as a term, which is a function of these variables; a setting has none."""

    variables: tuple[str, ...] = ()


def formula_text(value: object) -> str:
    if isinstance(value, list | Mapping) or callable(value):
        raise ValueError(f"expected a formula in quotes, not {shown(value)}")
    return value.strip() if isinstance(value, str) else str(exact(value))


def _switch(value: object) -> bool:
    if fold(value) not in ("true", "yes", "on", "false", "no", "off"):
        raise ValueError(f"expected true or false, not {shown(value)}")
    return fold(value) in ("true", "yes", "on")


Formula = Annotated[str, BeforeValidator(formula_text)]
Vector = Annotated[tuple[Formula, ...], BeforeValidator(listed)]


class Terms(Section):
    """The formulas of a model. A solver takes only those that it declares."""

    diffusivity: Annotated[Formula, Of(POSITION + TIME + DENSITIES)] = "1"
    """D, of x, y, z, t, rho and rho_G."""
    convention: Annotated[Annotated[Convention, one_of(Convention)] | None, Of()] = None
    """How a D(x, t) is read; ito by default."""
    kernel: Annotated[Formula | None, Of(DISTANCE)] = None
    """G, of r; it is normalised to integrate to 1."""
    pair_potential: Annotated[Formula | None, Of(DISTANCE)] = None
    """W, of r."""
    nearest_image: Annotated[Annotated[bool, BeforeValidator(_switch)] | None, Of()] = None
    """Whether r is the distance to the nearest image, so that G and W need not decay."""
    pair_transform: Annotated[Formula | None, Of(WAVENUMBER)] = None
    """Instead of pair_potential, its Fourier transform, of k."""
    external_potential: Annotated[Formula | None, Of(POSITION + TIME)] = None
    """U, of x, y, z and t."""
    drift: Annotated[Vector | None, Of(POSITION + TIME)] = None
    """A velocity, with a formula of x, y, z and t for each axis."""

    def formulas(self) -> Iterator[tuple[str, str, str]]:
        """The key, the component (or "") and the text of each formula."""
        for key in filter(VARIABLES.get, VARIABLES):
            match getattr(self, key):
                case str(text):
                    yield key, "", text
                case tuple(texts):
                    yield from (
                        (key, axis, text) for axis, text in zip(POSITION, texts, strict=False)
                    )


#: The variables that each term's formula may use.
VARIABLES = {
    key: mark.variables
    for key, field in Terms.model_fields.items()
    for mark in field.metadata
    if isinstance(mark, Of)
}
