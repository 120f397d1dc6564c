"""Which solver a config gets, and how much memory it will take."""

import math
from collections.abc import Collection
from typing import NamedTuple

from dkrun.config import Config, Framework
from dkrun.config.timeline import shortest_interval
from dkrun.errors import InputError
from dkrun.models.amounts import expected_particles
from dkrun.models.building import build_equation
from dkrun.models.currents import build_counted
from dkrun.models.equation import Equation
from dkrun.solvers.base import Solver
from dkrun.solvers.fields.hopping import FiniteVolume, Lattice, PublishedDifferences
from dkrun.solvers.fields.implicit import ImplicitFiniteVolume
from dkrun.solvers.fields.reaction_diffusion import ReactionDiffusion, SpectralReactionDiffusion
from dkrun.solvers.fields.spectral import PublishedSpectral, Spectral
from dkrun.solvers.fields.spectral_chebyshev import SpectralChebyshev
from dkrun.solvers.particles.brownian import Particles, PublishedParticles
from dkrun.solvers.sensing.summation import mesh_nodes
from dkrun.solvers.settings import Settings

#: Of those that can do a run, the first that `suits` it is taken, and else the last.
SOLVERS: tuple[type[Solver], ...] = (
    Particles,
    SpectralChebyshev,
    Spectral,
    SpectralReactionDiffusion,
    ImplicitFiniteVolume,
    ReactionDiffusion,
    FiniteVolume,
    Lattice,
    PublishedParticles,
    PublishedDifferences,
    PublishedSpectral,
)


class Choice(NamedTuple):
    """A solver that has not been built yet."""

    kind: type[Solver]
    equation: Equation
    settings: Settings

    @property
    def method(self) -> str:
        return self.kind.method(self.equation, self.settings)

    def build(self) -> Solver:
        return self.kind(self.equation, self.settings)


def choose(
    config: Config,
    framework: Framework,
    threads: int = 1,
    *,
    equation: Equation | None = None,
    stored: Collection[str] = (),
) -> Choice:
    """The solver for a run; an InputError that names the cause if there is none.

    `equation` is the config's, if the caller has it. `stored` names the arrays of a state that the
    run has reached: an earlier release may have chosen otherwise, and the solver must fit them.
    """
    equation = equation or build_equation(config)
    settings = _settings(config, framework, threads, equation)
    offered = _offered(framework, config.scheme)
    able = [kind for kind in offered if not _lacks(kind, equation, settings)]
    if not able:
        raise InputError(_refusal(equation, framework, settings))
    able = [kind for kind in able if kind.stored_as in stored] or able
    kind = next((kind for kind in able if kind.suits(equation, settings)), able[-1])
    return Choice(kind, equation, settings)


def make_solver(config: Config, framework: Framework, threads: int = 1) -> Solver:
    return choose(config, framework, threads).build()


def solver_bytes(config: Config, framework: Framework, equation: Equation | None = None) -> int:
    """An upper estimate of the solver's memory, found without allocating it."""
    cells, d = math.prod(config.grid.shape), len(config.grid.shape)
    equation = equation or build_equation(config)
    count, rates = len(equation.species), len(equation.reactions)
    settings = _settings(config, framework, 1, equation)
    counted = settings.counted
    # The face counts with their copies in a state, and each current's weights.
    counting = cells * d * (6 * count * bool(counted) + 3 * len(counted.currents))
    if framework != "particles":
        fields = sum(equation.headings if each.speed else 1 for each in equation.species)
        padded = 0
        if equation.grid.walled_axes and equation.nonlocal_:
            padded = equation.grid.padded.size * count * (count + 6)
        return 8 * (cells * (fields * (18 + 6 * d) + rates) + padded + counting)
    nodes = mesh_nodes(equation, settings)
    each = (
        expected_particles(config, equation)
        * (8 + (5 + bool(counted)) * d + rates + count * bool(rates))
        + cells * (6 + 3 * d + (4 << d))
        + nodes * (19 + 3 * d + count)
    )
    return 8 * (count * each + counting * counted.flux)


def _settings(config: Config, framework: Framework, threads: int, equation: Equation) -> Settings:
    output = config.output
    every_sample = bool(output.named_datasets) or "correlation" in output.measure
    observed = {}
    if framework == "particles":
        observed = config.observed_terms()
    return Settings(
        N=None if framework == "deterministic" else config.N,
        dt=config.time.step_for(framework),
        dt_scale=config.time.dt_scale,
        scheme=config.scheme,
        interactions=config.interactions,
        threads=threads,
        tracked="msd" in output.measure,
        interval=shortest_interval(config) if framework == "particles" else 0.0,
        recorded=1.0 if every_sample else min((output.snapshots - 1) / (output.samples - 1), 1.0),
        observed=tuple(term.expression for term in observed.values()),
        counted=build_counted(config, equation),
    )


def _offered(framework: str, scheme: str) -> list[type[Solver]]:
    return [kind for kind in SOLVERS if scheme in kind.abilities.schemes.get(framework, ())]


def _lacks(kind: type[Solver], equation: Equation, settings: Settings) -> list[str]:
    return list(kind.abilities.lacks(equation, settings.dt, settings.counted))


def _refusal(equation: Equation, framework: str, settings: Settings) -> str:
    def lacking(scheme: str) -> list[str]:
        """What the nearest of the scheme's solvers cannot do."""
        kinds = _offered(framework, scheme)
        gaps = [_lacks(kind, equation, settings) for kind in kinds]
        return min(reversed(gaps), key=len, default=["anything"])

    schemes = {name: None for kind in SOLVERS for name in kind.abilities.schemes.get(framework, ())}
    others = [scheme for scheme in schemes if not lacking(scheme)]
    remedy = f"Use scheme: {' or '.join(others)}" if others else "No scheme does"
    cause = ", or ".join(lacking(settings.scheme))
    return f"{framework} with scheme: {settings.scheme} does not take {cause}. {remedy}"
