"""The choice of how particles sense each other at a distance: on a mesh, or pair by pair."""

from dkrun.models.equation import Equation
from dkrun.models.long_range import GivenTransform
from dkrun.models.radial import ball_volume
from dkrun.solvers.sensing.cell_list import CellList, tabulate
from dkrun.solvers.sensing.mesh import FORCE_ERROR, Mesh, force_error, mesh_for
from dkrun.solvers.settings import Settings

#: With fewer particles in range than this, their number is counted exactly, not on a mesh.
_FEW_NEIGHBOURS = 30
#: A mesh node costs about as much time as this many pairs.
_PAIRS_PER_NODE = 2
#: Forces too sharp for a mesh are summed exactly where that takes at most this many times as long.
_PRICE_OF_EXACTNESS = 5


def summation(equation: Equation, settings: Settings) -> str | None:
    """`mesh` or `direct`, with `auto` decided; None where there is nothing to sum."""
    if not equation.nonlocal_:
        return None
    if settings.interactions != "auto":
        return settings.interactions
    if any(isinstance(pair, GivenTransform) for pair in equation.pair_potentials):
        return "mesh"
    count = equation.typical_count(settings.N or 1)
    kernel, mesh = equation.kernel, mesh_for(equation)

    def neighbours(radius: float) -> float:
        return count * ball_volume(equation.grid.dimension, radius) / equation.grid.volume

    if kernel and neighbours(kernel.radius) < _FEW_NEIGHBOURS:
        return "direct"
    budget: float = _PAIRS_PER_NODE * mesh.size
    if sharp := [
        W
        for W in equation.pair_potentials
        if force_error(W, max(mesh.spacing)) > 1.001 * FORCE_ERROR
    ]:
        # With few neighbours, the close pairs that a mesh gets wrong are much of the force.
        if neighbours(min(W.radius for W in sharp)) < _FEW_NEIGHBOURS:
            return "direct"
        budget = _PRICE_OF_EXACTNESS * (budget + 50 * count)
    reach = max(tabulate(f, forces=f is not kernel)[0] for f in equation.interactions)
    return "direct" if count * (neighbours(reach) + 50) < budget else "mesh"


def particle_sensor(equation: Equation, settings: Settings) -> Mesh | CellList | None:
    """What gives particles their smoothed quantities; None where there are none."""
    N, threads = settings.N or 1, settings.threads
    match summation(equation, settings):
        case None:
            return None
        case "mesh":
            return Mesh(equation, mesh_for(equation), N, threads)
        case "direct":
            return CellList(equation, N, threads)
        case unknown:
            raise LookupError(f"there are no interactions called {unknown!r}")


def mesh_nodes(equation: Equation, settings: Settings) -> int:
    return mesh_for(equation).size if summation(equation, settings) == "mesh" else 0
