"""Finite volumes with implicit steps, for a noisy field whose D depends on ρ_G alone.

Such a D changes slowly, but is huge in a few places, where an explicit step would have to follow
it. So D is held for a step, and each axis in turn takes a Crank-Nicolson step with noise on its
faces. With w = D·(ρ + ρ′)/2 and c = dt/h², the density that crosses the face after cell i is

    J = c·(wᵢ − wᵢ₊₁) + η,    η = √(c·(Dᵢρᵢ + Dᵢ₊₁ρᵢ₊₁)⁺/(N·V))·ξ

For a fixed D, each of these steps keeps the exact steady mean and covariance at any dt.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dkrun.config.terms import POSITION
from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array, zeros
from dkrun.numerics.compiled import copy, inner, kernel
from dkrun.numerics.random import BATCH, gaussians
from dkrun.numerics.stencil import layout
from dkrun.numerics.streams import DIFFUSION
from dkrun.numerics.threads import Threads
from dkrun.numerics.vectors import dot
from dkrun.solvers.abilities import Abilities
from dkrun.solvers.base import Solver
from dkrun.solvers.discretisation.face_counts import FaceCounts
from dkrun.solvers.sensing.cell_formula import refresh
from dkrun.solvers.sensing.grid import GridSensor
from dkrun.solvers.settings import Settings
from dkrun.solvers.stepping import clock, timescales
from dkrun.solvers.stepping.bounds import Bounds
from dkrun.solvers.stepping.field_bounds import implicit_bounds
from dkrun.starts.sampling import Part


class Lines(NamedTuple):
    """Room for a batch of lines side by side: arrays have a row for each cell along them."""

    density: Array
    diagonal: Array
    w: Array
    q: Array
    noise: Array
    xi: Array
    #: Each line's first cell.
    first: Array
    #: Three rows of values that Thomas's recurrences carry from one cell to the next.
    carried: Array


def _room_for_lines(cells: int, lanes: int) -> Lines:
    density, diagonal, w, q, noise = zeros(5, cells, lanes)
    xi = zeros(math.ceil(cells * lanes / BATCH) * BATCH, dtype=np.float32)
    return Lines(density, diagonal, w, q, noise, xi, zeros(lanes, dtype=np.uint64), zeros(3, lanes))


@inner
def _solve(inverse: Array, w: Array, q: Array, carried: Array) -> None:
    """Solve (2 + 2/gᵢ)wᵢ − wᵢ₋₁ − wᵢ₊₁ = rᵢ on a ring, for each column, given g and, in w, r.

    Thomas's algorithm on all but the last cell gives wᵢ = pᵢ + qᵢ·w_last.
    """
    last, lanes = len(w) - 1, w.shape[1]
    # Were these read from the arrays' previous rows, the loops would not be vectorised.
    pivot, p, r = carried[0], carried[1], carried[2]
    for j in range(lanes):
        pivot[j], p[j], r[j] = 0.0, 0.0, 1.0
    for i in range(last):
        for j in range(lanes):
            g = inverse[i, j]
            next_pivot, next_p, next_q = g / (2 + g * (2 - pivot[j])), w[i, j] + p[j], r[j]
            inverse[i, j], w[i, j], q[i, j] = next_pivot, next_p, next_q
            # Denormal numbers are slow.
            pivot[j], p[j], r[j] = next_pivot, next_pivot * next_p, next_pivot * next_q + 1e-100
    for j in range(lanes):
        p[j], r[j] = 0.0, 1.0
    for back in range(1, last + 1):
        i = -back % last  # A loop that plainly counted down would not be vectorised.
        for j in range(lanes):
            next_p, next_q = (w[i, j] + p[j]) * inverse[i, j], (q[i, j] + r[j]) * inverse[i, j]
            w[i, j], q[i, j], p[j], r[j] = next_p, next_q, next_p, next_q
    end = p
    for j in range(lanes):
        g, known = inverse[last, j], w[last, j] + w[0, j] + w[last - 1, j]
        end[j] = known * g / (2 + g * (2 - q[0, j] - q[last - 1, j]))
        w[last, j] = end[j]
    for i in range(last):
        for j in range(lanes):
            w[i, j] += q[i, j] * end[j]


@kernel
def _sweep(
    rho: Array,
    D: Array,
    crossed: Array,
    way: Array,
    room: Lines,
    key: int,
    step: int,
    axis: int,
    c: float,
    particle: float,
    lo: int,
    hi: int,
) -> None:
    """Step batches lo to hi of the lines along one axis. Add J to `crossed`, if it has rows."""
    density, diagonal, w, q, noise, xi, first, carried = room
    stride, span, (n, lanes) = way[0], way[1], density.shape
    lines = rho.size // n
    for batch in range(lo, hi):
        used = min(lanes, lines - batch * lanes)
        for j in range(lanes):
            line = batch * lanes + min(j, used - 1)
            first[j] = line // stride * span + line % stride
        adjacent = first[lanes - 1] - first[0] == lanes - 1 and used == lanes <= stride
        for i in range(n):
            rho_layer, D_layer = rho[i * stride :], D[i * stride :]
            if adjacent:
                copy(density[i], 0, rho_layer, first[0], lanes)
                copy(diagonal[i], 0, D_layer, first[0], lanes)
            else:
                for j in range(lanes):
                    density[i, j], diagonal[i, j] = rho_layer[first[j]], D_layer[first[j]]
        gaussians(xi, key, step, DIFFUSION + axis, batch * xi.size, n * lanes)
        for i in range(n):
            ahead, draws = (i + 1) % n, xi[i * lanes :]
            for j in range(lanes):
                both = diagonal[i, j] * density[i, j] + diagonal[ahead, j] * density[ahead, j]
                noise[i, j] = np.sqrt(max(c * particle * both, 0.0)) * draws[j]
        for i in range(n):
            behind = (i + n - 1) % n
            for j in range(lanes):
                w[i, j] = 2 * density[i, j] + noise[behind, j] - noise[i, j]
                diagonal[i, j] = max(c * diagonal[i, j], 1e-100)
        _solve(diagonal, w, q, carried)
        for i in range(n):
            ahead = (i + 1) % n
            for j in range(lanes):
                noise[i, j] += w[i, j] - w[ahead, j]
            if len(crossed):
                faces = crossed[axis][i * stride :]
                for j in range(used):
                    faces[first[j]] += noise[i, j]
        for i in range(n):
            behind, rho_layer = (i + n - 1) % n, rho[i * stride :]
            for j in range(lanes):
                density[i, j] += noise[behind, j] - noise[i, j]
            if adjacent:
                copy(rho_layer, first[0], density[i], 0, lanes)
            else:
                for j in range(used):
                    rho_layer[first[j]] = density[i, j]


class ImplicitFiniteVolume(Solver):
    """dt: auto for a D(ρ_G), as in model III: the step follows the typical D, not the largest."""

    abilities = Abilities(
        "finite_volume, implicit",
        {"dk": ("auto", "finite_volume")},
        {"diffusivity": ("rho_G",), "kernel": ("r",)},
        ("periodic",),
        given_step=False,
        currents=POSITION,
    )

    @classmethod
    def suits(cls, equation: Equation, settings: Settings) -> bool:
        return bool(equation.kernel) and equation.sole.uniform_response[0] > 0

    def __init__(self, equation: Equation, settings: Settings) -> None:
        super().__init__(equation, settings)
        grid = self.grid
        self._threads = Threads(grid.size, settings.threads)
        self._sensor = GridSensor(equation, settings.threads)
        self._diffusivity = self._sensor.formula(equation.sole.diffusivity.expression)
        self._ways = layout(grid)
        self._particle = 1 / ((settings.N or 1) * grid.cell_volume)
        self._explicit_rate = sum(2 / h**2 for h in grid.spacing)
        self._uniform_diffusivity = equation.sole.uniform_response[0]
        self._kernel_rate = timescales.kernel_rate(equation) / self._uniform_diffusivity
        self._batches = []
        for n in grid.shape:
            lanes = min(32, grid.size // n)
            spans = self._threads.split(math.ceil(grid.size / n / lanes))
            self._batches.append([(_room_for_lines(n, lanes), span) for span in spans])
        counted = settings.counted
        self.face_counts = FaceCounts(
            equation, grid.cell_volume, counted.currents, flux=counted.flux
        )
        self._state |= {"density": self._sensor.total, **self.face_counts.state}

    def density(self) -> Array:
        return self._sensor.density()

    def _load(self, parts: Sequence[Part], initial: Mapping[str, Array]) -> None:
        self._sensor.total[:] = parts[0].density.ravel()

    def _bounds(self, until: float) -> tuple[Bounds, ...]:
        sensor, D = self._sensor, self._diffusivity.values
        sensor.update()
        self._call(refresh, self._diffusivity, self.time)
        top = clock.check_diffusivity(self.clock, D)
        typical = max(dot(D, sensor.total) * self.grid.cell_volume, self._uniform_diffusivity)
        return (implicit_bounds(typical, top, self._kernel_rate, self._explicit_rate),)

    def _step(self, until: float, last: int) -> None:
        self._limit_step(until)
        if self.clock[clock.FAULT]:
            return
        dt, fields = (
            clock.next_step(self.clock, until),
            (self._sensor.total, self._diffusivity.values, self.face_counts.crossed[0]),
        )
        for axis, (parts, h) in enumerate(zip(self._batches, self.grid.spacing, strict=True)):
            sweep = functools.partial(_sweep, *fields, self._ways[2 * axis])
            numbers = self.key, self.steps, axis, dt / h**2, self._particle
            self._threads.run(
                [functools.partial(sweep, room, *numbers, *span) for room, span in parts]
            )
        clock.tick(self.clock, until, dt)
