"""Runge-Kutta-Chebyshev steps for diffusion and mass-action reactions without noise.

Space is that of the finite volumes, or spectral. Errors count relative to the density in each cell,
as the thin tip of an invading front sets its speed.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from dkrun.config.terms import POSITION
from dkrun.errors import Diverged
from dkrun.models.equation import Equation
from dkrun.models.reactions import invaders
from dkrun.numerics.buffers import Array, zeros
from dkrun.numerics.compiled import inline, kernel, summed
from dkrun.numerics.fft import Transforms
from dkrun.numerics.stencil import layout, stretch
from dkrun.numerics.vectors import largest, total
from dkrun.solvers.abilities import CLOSED_WALLS, Abilities
from dkrun.solvers.base import Solver
from dkrun.solvers.discretisation.cell_store import CellStore
from dkrun.solvers.fields.chebyshev import ChebyshevSteps, Sizes
from dkrun.solvers.processes.reactions.cells import (
    CellReactions,
    ReactingCells,
    add_changes,
    expected,
)
from dkrun.solvers.settings import Settings
from dkrun.solvers.stepping.bounds import Bounds
from dkrun.solvers.stepping.reaction_bounds import mass_bound
from dkrun.solvers.stepping.timescales import time_for
from dkrun.starts.sampling import Part

_TERMS = {"diffusivity": (), "species": (), "reactions": POSITION}
#: Cells in one pass: few, so that every species' share of them stays in the nearest cache.
_PASS = 256
#: The share of its largest density that a species must keep, if a trace of it could multiply.
_ABOVE_RINGING = 1e-4


@inline
def _diffuse(field: Array, ways: Array, hops: Array, start: int, stop: int, out: Array) -> None:
    """out = D∇²ρ in these cells, for one species whose D/h² along each axis is in `hops`."""
    for axis, hop in enumerate(hops):
        cell = start
        while cell < stop:
            end, forward = stretch(ways[2 * axis], cell, stop)
            end, backward = stretch(ways[2 * axis + 1], cell, end)
            rho, ahead, behind = field[cell:], field[cell + forward :], field[cell + backward :]
            rate = out[cell:]
            for i in range(end - cell):
                gain = hop * ((ahead[i] - rho[i]) + (behind[i] - rho[i]))
                rate[i] = rate[i] + gain if axis else gain
            cell = end


@kernel
def _add_reactions(arrays: ReactingCells, out: Array, part: int, lo: int, hi: int) -> None:
    """Add the reactions' part of ∂ρ/∂t to each species' row of `out`."""
    for start in range(lo, hi, _PASS):
        events = arrays.scratch[part, 0][: min(_PASS, hi - start)]
        for r in range(len(arrays.rates)):
            expected(arrays, r, 1.0, start, events)
            add_changes(arrays.net, r, start, events, out)


@kernel
def _diffuse_and_react(
    arrays: ReactingCells, ways: Array, hops: Array, out: Array, part: int, lo: int, hi: int
) -> None:
    """out = ∂ρ/∂t in finite volumes, with the axes (species, cell)."""
    for start in range(lo, hi, _PASS):
        stop = min(start + _PASS, hi)
        for s in range(len(out)):
            _diffuse(arrays.amounts[s], ways, hops[s], start, stop, out[s])
        _add_reactions(arrays, out, part, start, stop)


@kernel
def _squares(error: Array, change: Array, start: Array, thinnest: float) -> tuple[float, ...]:
    """For one species, the squares of `Sizes`."""
    floor = thinnest * (largest(start) + largest(change)) + 1e-300
    mean, errors, changes, pattern = total(start) / start.size, 0.0, 0.0, 0.0
    for i in range(start.size):
        weight = 1 / (max(abs(start[i]), abs(start[i] + change[i])) + floor)
        errors = summed(errors, (weight * error[i]) ** 2)
        changes = summed(changes, (weight * change[i]) ** 2)
        pattern = summed(pattern, min((weight * (start[i] - mean)) ** 2, 1.0))
    return errors, changes, pattern, float(start.size)


def _without_reactions(equation: Equation) -> Iterator[str]:
    if not equation.reactions:
        yield "model.species without reactions"


class ReactionDiffusion(Solver):
    """dt: auto for deterministic reactions among species with constant diffusivities."""

    abilities = Abilities(
        "finite_volume, Chebyshev",
        {"deterministic": ("auto", "finite_volume", "lattice")},
        _TERMS,
        CLOSED_WALLS,
        given_step=False,
        clashes=_without_reactions,
    )
    #: Below this share of a species' largest density, errors no longer count relative to its own.
    _thinnest = 1e-6

    @classmethod
    def step_order(cls, equation: Equation) -> float | None:
        return None

    @classmethod
    def lags(cls, equation: Equation) -> bool:
        return False

    def __init__(self, equation: Equation, settings: Settings) -> None:
        super().__init__(equation, settings)
        grid = self.grid
        self._store = store = CellStore(equation, settings, self.clock)
        self._reactions = CellReactions(store)
        D = [species.constant("diffusivity") for species in equation.species]
        self._ways, self._hop_rates = layout(grid), np.outer(D, 1 / np.square(grid.spacing))
        #: Half the fastest rate at which diffusion damps a wave.
        self._diffusion = 2 * float(self._hop_rates.sum(axis=1).max())
        self._change, y = zeros(*store.amounts.shape), store.amounts.reshape(-1)
        self._steps = ChebyshevSteps(self.clock, y, self._rate, self._sizes)
        self._state |= {"density": y, "proposal": self._steps.proposal}

    def density(self) -> Array:
        return self._store.sensor.density()

    def densities(self) -> Array:
        return self._store.sensor.densities()

    def _load(self, parts: Sequence[Part], initial: Mapping[str, Array]) -> None:
        self._store.amounts[:] = [part.density.ravel() for part in parts]

    def _bounds(self, until: float) -> tuple[Bounds, ...]:
        """This leaves ∂ρ/∂t in `_change`. Diffusion and reactions add up in the fastest decay."""
        euler = self._reactions.bounds(until)
        stable = time_for(1, self._diffusion + 1 / euler.unstable_from)
        bounds = self._steps.bounds(euler._replace(unstable_from=stable, stability=stable))
        self._rate()
        masses, gains = self._store.amounts.sum(axis=1), self._change.sum(axis=1)
        at_start = (self.equation.mass or 1) / self.grid.cell_volume
        return (bounds._replace(reactions=mass_bound(masses, gains, at_start)),)

    def _rate(self) -> Array:
        arrays = self._reactions.arrays, self._ways, self._hop_rates, self._change
        self._store.threads.each(_diffuse_and_react, *arrays)
        return self._change.reshape(-1)

    def _sizes(self, *arrays: Array) -> Sizes:
        by_species = zip(*(each.reshape(self._change.shape) for each in arrays), strict=True)
        squares = np.sum(
            [self._call(_squares, *rows, self._thinnest) for rows in by_species], axis=0
        )
        return Sizes(*np.sqrt(squares).tolist())

    def _step(self, until: float, last: int) -> None:
        self._limit_step(until)
        self._stages = self._steps.attempt(until, self._change.reshape(-1))


class SpectralReactionDiffusion(ReactionDiffusion):
    """A smooth pattern needs several times fewer cells along each axis than in finite volumes."""

    abilities = Abilities(
        "spectral, Chebyshev, reactions",
        {"deterministic": ("spectral",)},
        _TERMS,
        ("periodic",),
        given_step=False,
        clashes=_without_reactions,
    )
    grid_order, _thinnest = None, 1e-2

    def __init__(self, equation: Equation, settings: Settings) -> None:
        super().__init__(equation, settings)
        transforms, count = Transforms(self.grid, settings.threads), len(equation.species)
        D = [species.constant("diffusivity") for species in equation.species]
        decay = np.outer(D, transforms.flat(self.grid.wavenumbers() ** 2))
        self._diffusion = float(decay.max()) / 2
        spectra = transforms.spectra(count)
        self._parts, self._filters = spectra.view(float), np.repeat(-decay / self.grid.size, 2, 1)
        self._forward = transforms.forward(self._store.amounts, spectra)
        self._inverse = transforms.inverse(spectra, self._change)
        self._invaders = invaders(equation.reactions, count)

    def _rate(self) -> Array:
        self._forward()
        self._parts *= self._filters
        self._inverse()
        self._store.threads.each(_add_reactions, self._reactions.arrays, self._change)
        return self._change.reshape(-1)

    def _step(self, until: float, last: int) -> None:
        for s in self._invaders:
            if (rho := self._store.amounts[s]).min() < _ABOVE_RINGING * rho.max():
                raise Diverged(
                    f"at t = {self.time:.6g}, {self.equation.names[s]} is all but absent in "
                    "places, where the spectral scheme's ringing could seed it. Use scheme: auto"
                )
        super()._step(until, last)
