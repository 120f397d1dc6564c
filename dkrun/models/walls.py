"""What happens at the sides of the box."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from dkrun.config.walls import Side
from dkrun.errors import InputError
from dkrun.formula.term import Term


class Wall(NamedTuple):
    #: periodic, reflecting, absorbing or reservoir.
    kind: str
    #: Each species' density at an open wall, which is 0 at an absorbing one.
    densities: tuple[float, ...] = ()

    @property
    def is_open(self) -> bool:
        return bool(self.densities)


def build_wall(side: Side, shares: Mapping[str, float], constants: Mapping[str, float]) -> Wall:
    """A reservoir's one density is shared out among the species as N is."""
    if isinstance(side, str):
        return Wall(side, (0.0,) * len(shares) if side == "absorbing" else ())

    def value(text: str) -> float:
        density = float(Term.parse("reservoir's density", text, (), constants)())
        if not 0 <= density < math.inf:
            raise InputError(f"grid.boundary: a reservoir's density cannot be {density:g}")
        return density

    given = side["reservoir"]
    if isinstance(given, str):
        return Wall("reservoir", tuple(share * value(given) for share in shares.values()))
    if unknown := [name for name in given if name not in shares]:
        raise InputError(
            f"grid.boundary: there is no species {unknown[0]!r}; use {', '.join(shares)}"
        )
    return Wall("reservoir", tuple(value(given.get(name, "0")) for name in shares))
