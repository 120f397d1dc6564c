"""From a config to its equation."""

from functools import lru_cache

from dkrun.config import Config
from dkrun.config.terms import VARIABLES, Terms
from dkrun.formula.term import Term
from dkrun.models.equation import Equation, density_variables
from dkrun.models.interaction import Interaction
from dkrun.models.long_range import GivenTransform, Spanning
from dkrun.models.radial import RadialFunction, TooWide
from dkrun.models.species import Species
from dkrun.models.walls import build_wall
from dkrun.numerics.grid import AXES, Grid

_CONVENTIONS = {None: 0.0, "ito": 0.0, "stratonovich": 0.5, "fick": 1.0}
_INTERACTIONS = ("kernel", "pair_potential", "pair_transform")


def build_grid(config: Config) -> Grid:
    grid = config.grid
    periodic = tuple(low == "periodic" for low, _ in grid.sides)
    return Grid(grid.shape, grid.length, periodic, grid.origin or ())


def build_equation(config: Config) -> Equation:
    grid = build_grid(config)
    model = config.model.written_out(grid.dimension, grid.volume)
    shares, uses = {"A": 1.0}, {}
    uniform = {
        name: sum(list(shares.values())[source] for source in sources) / grid.volume
        for name, (sources, _) in density_variables(list(shares)).items()
    }

    def read(section: Terms) -> tuple[dict[str, Term], dict[str, Interaction]]:
        terms, interactions = {}, {}
        for key, part, text in section.formulas():
            term = Term.parse(key.replace("_", " "), text, VARIABLES[key], model.parameters)
            if key in _INTERACTIONS:
                if not (found := _interaction(key, term, grid, bool(section.nearest_image))):
                    continue
                interactions[key] = found
                if isinstance(found, Spanning) and section.nearest_image:
                    uses["nearest_image"] = frozenset[str]()
            elif key == "drift" and term.expression == 0:
                continue
            else:
                terms[f"{key}.{part}" if part else key] = term
            uses[key] = uses.get(key, frozenset()) | term.variables
        return terms, interactions

    terms, interactions = read(model)
    convention = _CONVENTIONS[model.convention] * bool(terms["diffusivity"].variables & set(AXES))
    if convention:
        uses["convention"] = frozenset()
    pair = interactions.get("pair_potential") or interactions.get("pair_transform")
    species = Species("A", 1.0, grid, terms, (pair,), convention, uniform, config.time.start)
    walls = tuple(
        (build_wall(low, shares, model.parameters), build_wall(high, shares, model.parameters))
        for low, high in config.grid.sides
    )
    return Equation(grid, walls, (species,), interactions.get("kernel"), uses)


def _interaction(key: str, term: Term, grid: Grid, nearest_image: bool) -> Interaction | None:
    """None for one that is 0. Where it has decayed within the box, it is known exactly."""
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
        if grid.periodic_axes and not nearest_image:  # It must still decay along those.
            shortest = min(grid.periodic_part.length)
            _radial(term, grid.dimension, shortest, normalise=normalise)
        function = _spanning(term, grid, normalise=normalise)
    return None if function.is_zero else function


_radial = lru_cache(maxsize=32)(RadialFunction)
_spanning = lru_cache(maxsize=8)(Spanning)
_given = lru_cache(maxsize=8)(GivenTransform)
