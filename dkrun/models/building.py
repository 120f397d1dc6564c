"""From a config to its equation."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache

from dkrun.config import Config
from dkrun.config.reactions import read_reaction
from dkrun.config.terms import PAIR_KEYS, RATE_VARIABLES, VARIABLES, Terms, with_species
from dkrun.errors import InputError
from dkrun.formula.term import Term
from dkrun.models.amounts import starting_masses
from dkrun.models.equation import Equation, filled, mean_densities
from dkrun.models.interaction import Interaction
from dkrun.models.long_range import GivenTransform, Spanning
from dkrun.models.quantity import density_variables
from dkrun.models.radial import RadialFunction, TooWide
from dkrun.models.reactions import Reaction
from dkrun.models.species import Species
from dkrun.models.walls import build_wall
from dkrun.numerics.grid import AXES, Grid

_CONVENTIONS = {None: 0.0, "ito": 0.0, "stratonovich": 0.5, "fick": 1.0}


def build_grid(config: Config) -> Grid:
    grid = config.grid
    periodic = tuple(low == "periodic" for low, _ in grid.sides)
    return Grid(grid.shape, grid.length, periodic, grid.origin or ())


def build_equation(config: Config) -> Equation:
    grid = build_grid(config)
    model = config.model.written_out(grid.dimension, grid.volume)
    shares, constants = model.shares(), config.constants() | model.parameters
    masses = dict(zip(shares, starting_masses(config, grid), strict=True))
    names, uses = list(shares), {"species": frozenset[str]()} if model.species else {}

    def note(key: str, variables: frozenset[str] = frozenset()) -> None:
        uses[key] = uses.get(key, frozenset()) | variables

    def interaction(key: str, section: Terms, source: str) -> Interaction | None:
        given = getattr(section, key)
        if (text := given.get(source) if isinstance(given, dict) else given) is None:
            return None
        term = Term.parse(key.replace("_", " "), text, VARIABLES[key], constants)
        if found := _interaction(key, term, grid, bool(section.nearest_image)):
            note(key, term.variables)
            if isinstance(found, Spanning) and section.nearest_image:
                note("nearest_image")
        return found

    def species(name: str) -> Species:
        section = model.terms_of(name)
        terms = _own_terms(section, f" of {name}" * bool(model.species), names, constants)
        for key, term in terms.items():
            note(key.partition(".")[0], term.variables)
        varies = not terms["diffusivity"].variables.isdisjoint(AXES)
        if convention := _CONVENTIONS[section.convention] * varies:
            note("convention")
        key = "pair_transform" if section.pair_transform else "pair_potential"
        pairs = tuple(interaction(key, section, source) for source in names)
        return Species(
            name, masses[name], grid, terms, pairs, convention, uniform, config.time.start
        )

    # A kernel that only `output.observe` reads is no part of the equation.
    is_felt = model.kernel is not None and any(map(model.reads_kernel, model.written()))
    kernel = interaction("kernel", model, "") if is_felt else None
    walls = tuple(
        (build_wall(low, shares, constants), build_wall(high, shares, constants))
        for low, high in config.grid.sides
    )
    typical = filled(list(masses.values()), walls, grid.volume)
    uniform = mean_densities(density_variables(names, kernel), typical, grid.volume)
    everyone, reactions = tuple(map(species, names)), []
    for text, formula in (model.reactions or {}).items():
        rate = Term.parse(
            f"rate of {text},", formula, with_species(RATE_VARIABLES, names), constants
        )
        reactions.append(Reaction(*read_reaction(text, names), rate))
        note("reactions", rate.variables)
    headings = config.grid.heading_count
    return Equation(grid, walls, everyone, kernel, tuple(reactions), headings, uses)


def build_observer(config: Config, equation: Equation) -> Equation:
    """The config's equation, reduced to sensing the densities that `output.observe` reads."""
    grid, kernel = equation.grid, equation.kernel
    model = config.model.written_out(grid.dimension, grid.volume)
    if kernel is None and model.kernel is not None:
        constants = config.constants() | model.parameters
        term = Term.parse("kernel", model.kernel, VARIABLES["kernel"], constants)
        kernel = _interaction("kernel", term, grid, bool(model.nearest_image))
    read = frozenset[str]().union(*(term.variables for term in config.observed_terms().values()))
    unpaired = (None,) * len(equation.species)
    species = tuple(replace(each, pair_potentials=unpaired) for each in equation.species)
    return replace(equation, species=species, kernel=kernel, reactions=(), uses={"observe": read})


def _own_terms(
    section: Terms, whose: str, names: list[str], constants: Mapping[str, float]
) -> dict[str, Term]:
    """A species' terms apart from the interactions, without those that have no effect."""
    terms = {}
    for key, part, text in section.formulas():
        if key not in ("kernel", *PAIR_KEYS):
            role = f"{key.replace('_', ' ')} {part * (key == 'levy')}".strip() + whose
            term = Term.parse(role, text, with_species(VARIABLES[key], names), constants)
            if not VARIABLES[key] and not 0 <= term() < math.inf:
                raise InputError(f"{term} is {term():g}; it must be finite and not negative")
            if (
                term.expression != 0
                or key in ("diffusivity", "external_potential")
                or part == "index"
            ):
                terms[f"{key}.{part}" if part else key] = term
    if (index := terms.get("levy.index")) and not 0 < index() < 2:
        raise InputError(f"{index} must lie between 0 and 2; for 2 use the diffusivity")
    needs = {
        "levy.index": "levy.coefficient",
        "rotational_diffusivity": "speed",
        "tumble_rate": "speed",
    }
    return {key: term for key, term in terms.items() if needs.get(key, key) in terms}


def _interaction(key: str, term: Term, grid: Grid, nearest_image: bool) -> Interaction | None:
    """A kernel or pair potential, or None if it is 0. One that fits the box is radial."""
    normalise, side = key == "kernel", min(grid.padded.length)
    function: RadialFunction | Spanning | GivenTransform
    if key == "pair_transform":
        function = _given(term, grid)
        return None if function.is_zero else function
    try:
        function = _radial(term, grid.dimension, side, normalise=normalise)
        if (nearest_image or grid.walled_axes) and function.reach > side / 2 * (1 + 1e-9):
            raise TooWide
    except TooWide:
        if grid.periodic_axes and not nearest_image:  # It must decay along periodic axes.
            shortest = min(grid.periodic_part.length)
            _radial(term, grid.dimension, shortest, normalise=normalise)
        function = _spanning(term, grid, normalise=normalise)
    return None if function.is_zero else function


_radial = lru_cache(maxsize=256)(RadialFunction)
_spanning = lru_cache(maxsize=16)(Spanning)
_given = lru_cache(maxsize=16)(GivenTransform)
