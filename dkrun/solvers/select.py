"""Which solver a config gets, and how much memory it will take."""

import math

from dkrun.config import Config, Framework
from dkrun.models.equation import Equation, build_equation
from dkrun.models.radial import ball_volume
from dkrun.solvers.base import Settings, Solver
from dkrun.solvers.cell_list import CellList, tabulate
from dkrun.solvers.chebyshev import Chebyshev
from dkrun.solvers.finite_volume import FiniteVolume
from dkrun.solvers.lattice import Lattice
from dkrun.solvers.lines import ImplicitLines
from dkrun.solvers.mesh import FORCE_ERROR, Mesh, force_resolution, mesh_for
from dkrun.solvers.particles import Particles
from dkrun.solvers.spectral import Spectral

#: With fewer particles in range than this, their number is counted exactly, not on a mesh.
_FEW_NEIGHBOURS = 30
#: A mesh node costs about as much time as this many pairs.
_PAIRS_PER_NODE = 2


def make_solver(config: Config, framework: Framework, threads: int = 1) -> Solver:
    equation = build_equation(config)
    N = None if framework == "deterministic" else config.N
    dt, published = config.time.step_for(framework), config.scheme == "published"
    settings = Settings(N, dt, published, threads, config.time.dt_scale)
    if framework == "particles":
        count, interactions = N or 1, _interactions(config, equation)
        if interactions == "mesh":
            return Particles(equation, settings, Mesh(equation, mesh_for(equation), count, threads))
        cell_list = CellList(equation, count, threads) if interactions else None
        return Particles(equation, settings, cell_list)
    scheme = _scheme(config, framework, equation)
    if scheme == "spectral":
        plain = settings.N or settings.dt or settings.published or equation.has_drift
        solver = Spectral if plain or equation.constant_diffusivity else Chebyshev
        return solver(equation, settings)
    if scheme == "lattice":
        return Lattice(equation, settings)
    implicit = settings.N and settings.dt is None and _diffuses_by_kernel(equation)
    return (ImplicitLines if implicit else FiniteVolume)(equation, settings)


def method_name(config: Config, framework: Framework) -> str:
    """The method in the config's own words, with `auto` decided."""
    equation = build_equation(config)
    published = config.scheme == "published"
    if framework != "particles":
        return "published" if published else _scheme(config, framework, equation)
    name = _interactions(config, equation) or ("cell counts" if equation.local else "independent")
    return f"published, {name}" if published else name


def solver_bytes(config: Config, framework: Framework) -> int:
    """An upper estimate of the solver's memory, found without allocating it."""
    cells, d = math.prod(config.grid.shape), len(config.grid.shape)
    if framework != "particles":
        return 8 * cells * (16 + 5 * d)
    equation = build_equation(config)
    nodes = mesh_for(equation).size if _interactions(config, equation) == "mesh" else 0
    return 8 * (
        (config.N or 0) * (8 + 4 * d) + cells * (6 + 3 * d + (4 << d)) + nodes * (20 + 3 * d)
    )


def _scheme(config: Config, framework: Framework, equation: Equation) -> str:
    scheme = config.scheme
    if scheme == "published":
        return "spectral" if equation.nonlocal_ else "finite_volume"
    if scheme == "lattice" and framework == "deterministic":
        return "finite_volume"  # The lattice's own limit at infinite N.
    if scheme != "auto":
        return scheme
    if equation.pair_potential and equation.constant_diffusivity:
        return "spectral"
    # A smooth D makes the spectral method more accurate, and Chebyshev steps make it cheaper.
    automatic = framework == "deterministic" and config.time.step_for(framework) is None
    return "spectral" if automatic and _diffuses_by_kernel(equation) else "finite_volume"


def _diffuses_by_kernel(equation: Equation) -> bool:
    """Whether the whole model is a D(ρ_G) that is positive in the uniform state."""
    plain = equation.homogeneous and not (equation.local or equation.has_drift)
    return bool(equation.kernel and plain and equation.uniform_response()[0] > 0)


def _interactions(config: Config, equation: Equation) -> str | None:
    if not equation.nonlocal_:
        return None
    if config.interactions != "auto":
        return config.interactions
    count, kernel, pair = config.N or 1, equation.kernel, equation.pair_potential

    def neighbours(radius: float) -> float:
        return count * ball_volume(equation.grid.dimension, radius) / equation.grid.volume

    if kernel and neighbours(kernel.radius) < _FEW_NEIGHBOURS:
        return "direct"
    if pair and force_resolution(pair)[1] > FORCE_ERROR:
        return "direct"
    reach = max(tabulate(f, forces=f is pair)[0] for f in equation.radial_functions)
    pairs = count * (neighbours(reach) + 50)
    return "direct" if pairs < _PAIRS_PER_NODE * mesh_for(equation).size else "mesh"
