"""Runge-Kutta-Chebyshev steps for diffusion and mass-action reactions without noise.

Space is that of the finite volumes, or spectral. Errors count relative to the density in each cell,
as the thin tip of an invading front sets its speed.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from dkrun.config.terms import POSITION
from dkrun.errors import Diverged
from dkrun.models.equation import Equation
from dkrun.models.reactions import invaders
from dkrun.numerics.buffers import Array, zeros
from dkrun.numerics.compiled import kernel, summed
from dkrun.numerics.fft import Transforms
from dkrun.numerics.stencil import layout, stretch
from dkrun.numerics.threads import Threads
from dkrun.numerics.vectors import largest
from dkrun.solvers import clock
from dkrun.solvers.abilities import CLOSED_WALLS, Abilities
from dkrun.solvers.base import Settings, Solver
from dkrun.solvers.fields.chebyshev import ChebyshevSteps, Sizes
from dkrun.solvers.fields.densities import Densities
from dkrun.solvers.fields.reacting import Reactor, Vessels, add_changes, expected
from dkrun.solvers.timescales import time_for
from dkrun.starts.sampling import Part

_TERMS = {"diffusivity": (), "species": (), "reactions": POSITION}
#: By what share a step may change a species' mass, whose errors compound. That mass counts as at
#: least about the second share of the whole.
_MASS_STEP, _MINOR = 0.02, 0.01
#: Cells in one pass: few, so that every species' share of them stays in the nearest cache.
_PASS = 256
#: The share of its largest density that a species must keep, if a trace of it could multiply.
_ABOVE_RINGING = 1e-4


@kernel
def _rates(
    vessels: Vessels, ways: Array, hops: Array, out: Array, part: int, lo: int, hi: int
) -> None:
    """∂ρ/∂t. `hops` holds D/h² for each species and axis, or nothing if `out` has the diffusion."""
    for start in range(lo, hi, _PASS):
        stop = min(start + _PASS, hi)
        for s in range(len(out)):
            for axis in range(hops.shape[1]):
                cell, hop, field = start, hops[s, axis], vessels.amounts[s]
                while cell < stop:
                    end, forward = stretch(ways[2 * axis], cell, stop)
                    end, backward = stretch(ways[2 * axis + 1], cell, end)
                    rho, ahead, behind = (
                        field[cell:],
                        field[cell + forward :],
                        field[cell + backward :],
                    )
                    rate = out[s][cell:]
                    for i in range(end - cell):
                        gain = hop * ((ahead[i] - rho[i]) + (behind[i] - rho[i]))
                        rate[i] = rate[i] + gain if axis else gain
                    cell = end
        events = vessels.scratch[part, 0][: stop - start]
        for r in range(len(vessels.rates)):
            expected(vessels, r, 1.0, start, events)
            add_changes(vessels.net, r, start, events, out)


@kernel
def _squares(error: Array, change: Array, start: Array, thinnest: float) -> tuple[float, ...]:
    """For one species, the squares of `Sizes`."""
    floor, total = thinnest * (largest(start) + largest(change)) + 1e-300, 0.0
    for i in range(start.size):
        total = summed(total, start[i])
    mean, errors, changes, pattern = total / start.size, 0.0, 0.0, 0.0
    for i in range(start.size):
        weight = 1 / (max(abs(start[i]), abs(start[i] + change[i])) + floor)
        errors = summed(errors, (weight * error[i]) ** 2)
        changes = summed(changes, (weight * change[i]) ** 2)
        pattern = summed(pattern, min((weight * (start[i] - mean)) ** 2, 1.0))
    return errors, changes, pattern, float(start.size)


class ReactionDiffusion(Solver):
    """dt: auto for deterministic reactions among species with constant diffusivities."""

    abilities = Abilities(
        "finite_volume, Chebyshev",
        {"deterministic": ("auto", "finite_volume", "lattice")},
        _TERMS,
        CLOSED_WALLS,
        given_step=False,
    )
    #: Below this share of a species' largest density, errors no longer count relative to its own.
    _thinnest = 1e-6

    @classmethod
    def suits(cls, equation: Equation, settings: Settings) -> bool:
        return bool(equation.reactions)

    @classmethod
    def step_order(cls, equation: Equation) -> float | None:
        return None

    def __init__(self, equation: Equation, settings: Settings) -> None:
        super().__init__(equation, settings)
        grid = self.grid
        self._threads = Threads(grid.size, settings.threads)
        self._fields = fields = Densities(equation, settings.threads)
        self._reactor = Reactor(equation, settings, self.clock, fields, self._threads, zeros(0, 0))
        D = [species.constant("diffusivity") for species in equation.species]
        self._ways, self._hops = layout(grid), np.outer(D, 1 / np.square(grid.spacing))
        #: Half the fastest rate at which diffusion damps a wave.
        self._diffusion = 2 * float(self._hops.sum(axis=1).max())
        self._change, y = zeros(*fields.species.shape), fields.species.reshape(-1)
        self._steps = ChebyshevSteps(self.clock, y, self._rate, self._sizes)
        self._state |= {"density": y, "proposal": self._steps.proposal}

    def density(self) -> Array:
        return self._fields.density()

    def densities(self) -> Array:
        return self._fields.species.reshape(-1, *self.grid.shape).copy()

    def _load(self, parts: Sequence[Part], initial: Mapping[str, Array]) -> None:
        self._fields.species[:] = [part.density.ravel() for part in parts]

    def _measure(self) -> None:
        """Euler's limits. Diffusion and the reactions add up in the fastest decay."""
        state = self.clock
        state[clock.LIMIT] = state[clock.STABLE] = math.inf
        self._reactor.measure(self.time)
        stable = time_for(1, self._diffusion + 1 / float(state[clock.STABLE]))
        state[clock.STABLE] = stable
        state[clock.LIMIT] = min(state[clock.LIMIT], state[clock.SCALE] * stable)

    def _rate(self) -> Array:
        self._threads.each(_rates, self._reactor.vessels, self._ways, self._hops, self._change)
        return self._change.reshape(-1)

    def _sizes(self, *arrays: Array) -> Sizes:
        by_species = zip(*(each.reshape(self._change.shape) for each in arrays), strict=True)
        squares = np.sum(
            [self._call(_squares, *rows, self._thinnest) for rows in by_species], axis=0
        )
        return Sizes(*np.sqrt(squares).tolist())

    def _step(self, until: float, last: int) -> None:
        self._measure()
        rate, masses = self._rate(), np.abs(self._fields.species.sum(axis=1))
        masses += _MINOR * max(masses.sum(), 1 / self.grid.cell_volume)
        growth = float(np.max(np.abs(self._change.sum(axis=1)) / masses))
        self._steps.attempt(until, rate, time_for(_MASS_STEP * self.settings.dt_scale, growth))


class SpectralReactionDiffusion(ReactionDiffusion):
    """A smooth pattern needs several times fewer cells along each axis than in finite volumes."""

    abilities = Abilities(
        "spectral, Chebyshev, reactions",
        {"deterministic": ("spectral",)},
        _TERMS,
        ("periodic",),
        given_step=False,
        clashes=lambda equation: () if equation.reactions else ("model.species without reactions",),
    )
    grid_order, _thinnest = None, 1e-2

    def __init__(self, equation: Equation, settings: Settings) -> None:
        super().__init__(equation, settings)
        transforms, count = Transforms(self.grid, settings.threads), len(equation.species)
        D = [species.constant("diffusivity") for species in equation.species]
        decay = np.outer(D, transforms.flat(self.grid.wavenumbers() ** 2))
        self._diffusion, self._hops = float(decay.max()) / 2, zeros(count, 0)
        spectra = transforms.spectra(count)
        self._parts, self._filters = spectra.view(float), np.repeat(-decay / self.grid.size, 2, 1)
        self._forward = transforms.forward(self._fields.species, spectra)
        self._inverse = transforms.inverse(spectra, self._change)
        self._invaders = invaders(equation.reactions, count)

    def _rate(self) -> Array:
        self._forward()
        self._parts *= self._filters
        self._inverse()
        return super()._rate()

    def _step(self, until: float, last: int) -> None:
        for s in self._invaders:
            if (rho := self._fields.species[s]).min() < _ABOVE_RINGING * rho.max():
                raise Diverged(
                    f"at t = {self.time:.6g}, {self.equation.names[s]} is all but absent in "
                    "places, where the spectral scheme's ringing could seed it. Use scheme: auto"
                )
        super()._step(until, last)
