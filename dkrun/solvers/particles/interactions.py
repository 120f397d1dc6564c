"""How particles find what they feel of each other: on a mesh, or pair by pair."""

from dkrun.models.equation import Equation
from dkrun.models.radial import ball_volume
from dkrun.solvers.base import Settings
from dkrun.solvers.particles.cell_list import CellList, tabulate
from dkrun.solvers.particles.mesh import FORCE_ERROR, Mesh, force_resolution, mesh_for

#: With fewer particles in range than this, their number is counted exactly, not on a mesh.
_FEW_NEIGHBOURS = 30
#: A mesh node costs about as much time as this many pairs.
_PAIRS_PER_NODE = 2


def summation(equation: Equation, settings: Settings) -> str | None:
    """`mesh` or `direct`, with `auto` decided; None where there is nothing to sum."""
    if not equation.nonlocal_:
        return None
    if settings.interactions != "auto":
        return settings.interactions
    count, kernel, pair = settings.N or 1, equation.kernel, equation.sole.pair_potential

    def neighbours(radius: float) -> float:
        return count * ball_volume(equation.grid.dimension, radius) / equation.grid.volume

    if kernel and neighbours(kernel.radius) < _FEW_NEIGHBOURS:
        return "direct"
    if pair and force_resolution(pair)[1] > FORCE_ERROR:
        return "direct"
    reach = max(tabulate(f, forces=f is pair)[0] for f in equation.radial_functions)
    pairs = count * (neighbours(reach) + 50)
    return "direct" if pairs < _PAIRS_PER_NODE * mesh_for(equation).size else "mesh"


def make_interactions(equation: Equation, settings: Settings) -> Mesh | CellList | None:
    count, threads = settings.N or 1, settings.threads
    match summation(equation, settings):
        case None:
            return None
        case "mesh":
            return Mesh(equation, mesh_for(equation), count, threads)
        case "direct":
            return CellList(equation, count, threads)
        case unknown:
            raise LookupError(f"there are no interactions called {unknown!r}")


def mesh_nodes(equation: Equation, settings: Settings) -> int:
    return mesh_for(equation).size if summation(equation, settings) == "mesh" else 0
