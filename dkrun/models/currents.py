"""What a run counts of the current j in ∂ρ/∂t = −∇·j + reactions."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from dkrun.config import Config
from dkrun.config.terms import POSITION, TIME
from dkrun.errors import InputError
from dkrun.formula.syntax import names_in, steps_in
from dkrun.formula.term import Term
from dkrun.models.equation import Equation
from dkrun.numerics.grid import AXES, Grid

#: A plane that is closer to the edge of the box than this share of its side lies on that edge.
_ON_THE_EDGE = 1e-9
#: A vector is resolved on at least this many cells along an axis, by dimension.
_CELLS = (256, 128, 32)


class Plane(NamedTuple):
    axis: int
    #: From the box's low corner.
    distance: float


class Current(NamedTuple):
    """∫f·j dx for a vector f, or the integral of j over a plane."""

    name: str
    #: The indices of the species whose j it sums.
    species: tuple[int, ...]
    #: By axis, the components of f that are not 0. A plane has none.
    along: dict[int, Term]
    across: Plane | None

    @property
    def variables(self) -> frozenset[str]:
        return frozenset[str]().union(*(f.variables for f in self.along.values()))

    @property
    def has_jumps(self) -> bool:
        """Whether f has a step in space, such as x > 0.5."""
        steps = (step for f in self.along.values() for step in steps_in(f.expression))
        return any(names_in(step).intersection(AXES) for step in steps)


@dataclass(frozen=True)
class Counted:
    """The named currents, sorted by name, and whether j itself is wanted in every cell."""

    currents: tuple[Current, ...] = ()
    flux: bool = False
    #: The start and the end of the run, between which a vector that depends on t is looked at.
    span: tuple[float, float] = (0.0, 0.0)

    def __bool__(self) -> bool:
        return bool(self.currents or self.flux)

    @property
    def keys(self) -> Iterator[str]:
        """What asks for the counting, in the config's words."""
        yield from ["output.currents"] * bool(self.currents) + ["output.measure: flux"] * self.flux

    def looks_along(self, axis: int) -> bool:
        """Whether it matters how far a particle moves along an axis."""
        return self.flux or any(
            axis in c.along or AXES[axis] in c.variables or (c.across and c.across.axis == axis)
            for c in self.currents
        )

    @property
    def changing_terms(self) -> list[tuple[str, Term]]:
        """The components that depend on t, in the form of `Equation.changing_terms`."""
        terms = (f for current in self.currents for f in current.along.values())
        return [("currents", f) for f in terms if "t" in f.variables]


def finest_cells(grid: Grid) -> Grid:
    """The cells below whose size the features of a current's vector are not resolved."""
    return replace(grid, shape=tuple(max(n, _CELLS[grid.dimension - 1]) for n in grid.shape))


def build_counted(config: Config, equation: Equation) -> Counted:
    """An InputError if the config's currents have no meaning for its equation."""
    currents, constants = [], config.constants()
    for name, given in sorted(config.output.currents.items()):
        role, along, across = f"current {name},", {}, None
        for axis, text in enumerate(given.along or ()):
            if (f := Term.parse(role, text, POSITION + TIME, constants)).expression != 0:
                along[axis] = f
        for x, text in (given.across or {}).items():
            place = float(Term.parse(role, text, (), constants)())
            across = _plane(name, AXES.index(x), place, equation.grid)
        chosen = (s for s, each in enumerate(equation.names) if given.species in (None, each))
        currents.append(Current(name, tuple(chosen), along, across))
    span = config.time.start, (*config.time.extended_from, config.time.end)[0]
    counted = Counted(tuple(currents), "flux" in config.output.measure, span)
    if counted and "levy" in equation.uses:
        raise InputError(
            f"{next(counted.keys)} cannot be measured under model.levy, as a flight jumps over "
            "what lies between its ends and has no local current"
        )
    return counted


def _plane(name: str, axis: int, place: float, grid: Grid) -> Plane:
    low, side = grid.corner[axis], grid.length[axis]
    for edge in 0.0, side:
        if abs(place - low - edge) <= _ON_THE_EDGE * side:
            return Plane(axis, edge)
    if not 0 < place - low < side:
        raise InputError(
            f"output.currents.{name}: the plane {AXES[axis]} = {place:.10g} is outside the box, "
            f"which spans {low:.10g} to {low + side:.10g}"
        )
    return Plane(axis, place - low)
