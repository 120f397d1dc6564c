"""What a solver declares that it can do. Whatever it does not list, it is never given."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass

from dkrun.config.terms import DENSITIES, DISTANCE, POSITION, RATE_VARIABLES, TIME, WAVENUMBER
from dkrun.models.currents import Counted
from dkrun.models.equation import Equation, KnownTerms

LOCAL_TERMS: KnownTerms = {"diffusivity": (*POSITION, "rho"), "external_potential": POSITION}
#: The terms of the source paper's equation.
PAPER_TERMS: KnownTerms = {
    **LOCAL_TERMS,
    "diffusivity": POSITION + DENSITIES,
    "kernel": DISTANCE,
    "pair_potential": DISTANCE,
}
#: With interactions that span the box.
STEADY_TERMS: KnownTerms = {**PAPER_TERMS, "nearest_image": (), "pair_transform": WAVENUMBER}
#: With flows, changes in time, species, reactions, swimming and flights.
GENERAL_TERMS: KnownTerms = {
    **STEADY_TERMS,
    "diffusivity": POSITION + TIME + DENSITIES,
    "external_potential": POSITION + TIME,
    "drift": POSITION + TIME,
    "convention": (),
    "species": (),
    "reactions": RATE_VARIABLES,
    "speed": POSITION + TIME + DENSITIES,
    **dict.fromkeys(("rotational_diffusivity", "tumble_rate", "levy"), ()),
}
ANY_CURRENT = POSITION + TIME
CLOSED_WALLS = ("periodic", "reflecting")
ALL_WALLS = (*CLOSED_WALLS, "absorbing", "reservoir")


def particle_clashes(equation: Equation) -> Iterator[str]:
    if "levy" in equation.uses and equation.grid.walled_axes:
        yield "model.levy beside a wall"
    if equation.is_active and "reservoir" in equation.wall_kinds:
        yield "model.speed beside a reservoir"


def field_clashes(equation: Equation) -> Iterator[str]:
    yield from particle_clashes(equation)
    if equation.is_active and equation.grid.dimension == 3:
        yield "model.speed in 3D, which only particles do"
    elif equation.is_active and "absorbing" in equation.wall_kinds:
        yield "model.speed beside an absorbing wall, which only particles do"
    elif equation.is_active and equation.grid.walled_axes and equation.headings % 2:
        yield "an odd grid.headings beside a wall, which mirrors them"


@dataclass(frozen=True)
class Abilities:
    #: What the result file calls the method.
    name: str
    #: For each framework that it serves, the values of `scheme` under which it does.
    schemes: Mapping[str, Collection[str]]
    terms: KnownTerms
    walls: Collection[str]
    #: Whether it takes a `time.dt` other than auto.
    given_step: bool = True
    #: The combinations of those terms and walls that it does not take.
    clashes: Callable[[Equation], Iterable[str]] = lambda _: ()
    #: If it counts currents and the flux, the variables that a current's vector may depend on.
    currents: Collection[str] | None = None

    def lacks(self, equation: Equation, dt: float | None, counted: Counted) -> Iterator[str]:
        """What of this run it cannot do, in the config's words."""
        yield from equation.terms_beyond(self.terms)
        for wall in sorted(equation.wall_kinds.difference(self.walls)):
            yield f"grid.boundary: {wall}"
        yield from self.clashes(equation)
        if dt and not self.given_step:
            yield "a given time.dt"
        if self.currents is None:
            yield from counted.keys
        elif any(each.variables.difference(self.currents) for each in counted.currents):
            yield f"a current that depends on more than {', '.join(self.currents)}"
