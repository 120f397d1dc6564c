"""The terms that an equation can have, each with the variables that it may depend on."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated

from pydantic import BeforeValidator

from dkrun.config.section import Section
from dkrun.config.values import exact, shown

POSITION = ("x", "y", "z")
DENSITIES = ("rho", "rho_G")
DISTANCE = ("r",)


@dataclass(frozen=True)
class Of:
    """Marks a key as a term, which is a function of these variables."""

    variables: tuple[str, ...]


def _formula_text(value: object) -> str:
    if isinstance(value, list | Mapping) or callable(value):
        raise ValueError(f"expected a formula in quotes, not {shown(value)}")
    return value.strip() if isinstance(value, str) else str(exact(value))


Formula = Annotated[str, BeforeValidator(_formula_text)]


class Terms(Section):
    """The formulas of a model. A solver takes only those that it declares."""

    diffusivity: Annotated[Formula, Of(POSITION + DENSITIES)] = "1"
    """D, of x, y, z, rho and rho_G."""
    kernel: Annotated[Formula | None, Of(DISTANCE)] = None
    """G, of r; it is normalised to integrate to 1."""
    pair_potential: Annotated[Formula | None, Of(DISTANCE)] = None
    """W, of r."""
    external_potential: Annotated[Formula | None, Of(POSITION)] = None
    """U, of x, y and z."""

    def formulas(self) -> Iterator[tuple[str, str]]:
        """The key and the text of each term that is present."""
        for key in VARIABLES:
            if (text := getattr(self, key)) is not None:
                yield key, text


#: The variables that each term's formula may use.
VARIABLES = {
    key: mark.variables
    for key, field in Terms.model_fields.items()
    for mark in field.metadata
    if isinstance(mark, Of)
}
