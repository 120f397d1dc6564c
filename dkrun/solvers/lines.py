"""Finite volumes with implicit steps, for a noisy field whose D depends on ρ_G alone.

Such a D changes slowly, but is huge in a few places, where an explicit step would have to follow
it. So D is held for a step, and each axis in turn takes a Crank-Nicolson step with noise on its
faces. With w = D·(ρ + ρ′)/2 and c = dt/h², the density that crosses the face after cell i is

    J = c·(wᵢ − wᵢ₊₁) + η,    η = √(c·(Dᵢρᵢ + Dᵢ₊₁ρᵢ₊₁)⁺/(N·V))·ξ

For a fixed D, each of these steps keeps the exact steady mean and covariance at any dt.
"""

import functools
import math
from collections.abc import Mapping

import numpy as np

from dkrun.models.equation import Equation
from dkrun.models.grid import Array
from dkrun.solvers import clock, timescales
from dkrun.solvers.base import Settings, Solver
from dkrun.solvers.buffers import zeros
from dkrun.solvers.compiled import inner, kernel
from dkrun.solvers.convolution import Convolution
from dkrun.solvers.crew import Crew
from dkrun.solvers.diffusivity import on_cells
from dkrun.solvers.program import evaluate
from dkrun.solvers.random import BATCH, gaussians
from dkrun.solvers.stencil import layout

#: dt as a fraction of the time in which ρ_G responds. It biases s(k) by half this fraction.
_KERNEL_STEP = 0.03
#: dt in explicit limits, at the typical D and at the largest; beyond, fine modes ring for long.
_TYPICAL_REACH, _LONGEST_REACH = 4.0, 32.0


@inner
def _solve(inverse: Array, w: Array, q: Array) -> None:
    """Solve dᵢwᵢ − wᵢ₋₁ − wᵢ₊₁ = rᵢ on a ring, for each column. It is given d and, in w, r.

    Thomas's algorithm on all but the last cell gives wᵢ = pᵢ + qᵢ·w_last.
    """
    last, lanes = len(w) - 1, w.shape[1]
    for j in range(lanes):
        inverse[0, j], q[0, j] = 1 / inverse[0, j], 1.0
    for i in range(1, last):
        above, pivot, p0, p1, q0, q1 = inverse[i - 1], inverse[i], w[i - 1], w[i], q[i - 1], q[i]
        for j in range(lanes):
            pivot[j] = 1 / (pivot[j] - above[j])
            p1[j] += above[j] * p0[j]
            q1[j] = above[j] * q0[j] + 1e-100  # Denormal numbers are slow.
    for j in range(lanes):
        w[last - 1, j] *= inverse[last - 1, j]
        q[last - 1, j] = (q[last - 1, j] + 1) * inverse[last - 1, j]
    for i in range(last - 2, -1, -1):
        pivot, p0, p1, q0, q1 = inverse[i], w[i], w[i + 1], q[i], q[i + 1]
        for j in range(lanes):
            p0[j] = (p0[j] + p1[j]) * pivot[j]
            q0[j] = (q0[j] + q1[j]) * pivot[j]
    end = w[last]
    for j in range(lanes):
        end[j] = (end[j] + w[0, j] + w[last - 1, j]) / (inverse[last, j] - q[0, j] - q[last - 1, j])
    for i in range(last):
        p0, q0 = w[i], q[i]
        for j in range(lanes):
            p0[j] += q0[j] * end[j]


@kernel
def _sweep(
    rho: Array,
    D: Array,
    way: Array,
    work: Array,
    xi: Array,
    key: int,
    step: int,
    axis: int,
    c: float,
    particle: float,
    lo: int,
    hi: int,
) -> None:
    """Step batches lo to hi of the lines along one axis. A batch lies side by side in `work`."""
    density, diagonal, w, q, noise, starts = work[0], work[1], work[2], work[3], work[4], work[5, 0]
    stride, span, (n, lanes) = way[0], way[1], density.shape
    lines, first = rho.size // n, starts.view(np.uint64)
    for batch in range(lo, hi):
        used = min(lanes, lines - batch * lanes)
        for j in range(lanes):
            line = batch * lanes + min(j, used - 1)
            first[j] = line // stride * span + line % stride
        for i in range(n):
            rho_layer, D_layer = rho[i * stride :], D[i * stride :]
            for j in range(lanes):
                density[i, j], diagonal[i, j] = rho_layer[first[j]], D_layer[first[j]]
        gaussians(xi, key, step, axis, batch * xi.size, n * lanes)
        for i in range(n):
            ahead, draws = (i + 1) % n, xi[i * lanes :]
            for j in range(lanes):
                both = diagonal[i, j] * density[i, j] + diagonal[ahead, j] * density[ahead, j]
                noise[i, j] = np.sqrt(max(c * particle * both, 0.0)) * draws[j]
        for i in range(n):
            behind = (i + n - 1) % n
            for j in range(lanes):
                w[i, j] = 2 * density[i, j] + noise[behind, j] - noise[i, j]
                diagonal[i, j] = 2 + 2 / max(c * diagonal[i, j], 1e-100)
        _solve(diagonal, w, q)
        for i in range(n):
            ahead = (i + 1) % n
            for j in range(lanes):
                noise[i, j] += w[i, j] - w[ahead, j]
        for i in range(n):
            behind, rho_layer = (i + n - 1) % n, rho[i * stride :]
            for j in range(used):
                rho_layer[first[j]] = density[i, j] + (noise[behind, j] - noise[i, j])


@kernel
def _dot(values: Array, weights: Array) -> float:
    total = 0.0
    for i in range(values.size):
        total += values[i] * weights[i]
    return total


class ImplicitLines(Solver):
    """dt: auto for model III and its kin: the step follows the typical D, not the largest."""

    def __init__(self, equation: Equation, settings: Settings) -> None:
        super().__init__(equation, settings)
        grid = self.grid
        self._crew = Crew(grid.size, settings.threads)
        self._fields = Convolution(equation, settings.threads)
        self._diffusivity = on_cells(equation)
        self._ways = layout(grid)
        self._particle = 1 / ((settings.N or 1) * grid.cell_volume)
        self._explicit_rate = sum(2 / h**2 for h in grid.spacing)
        self._uniform_diffusivity = equation.uniform_response()[0]
        self._kernel_rate = timescales.kernel_rate(equation) / self._uniform_diffusivity
        self._batches = []
        for n in grid.shape:
            lanes = min(32, grid.size // n)
            self._batches.append(
                [
                    (
                        zeros(6, n, lanes),
                        zeros(math.ceil(n * lanes / BATCH) * BATCH, dtype=np.float32),
                        span,
                    )
                    for span in self._crew.split(math.ceil(grid.size / n / lanes))
                ]
            )
        self._state["density"] = self._fields.rho

    def density(self) -> Array:
        return np.array(self._fields.rho.reshape(self.grid.shape))

    def _load(self, initial: Mapping[str, Array]) -> None:
        self._fields.rho[:] = initial["density"].ravel()

    def _measure(self) -> None:
        fields, (program, fixed_parts, D, _) = self._fields, self._diffusivity
        fields.update()
        evaluate(program, fixed_parts, fields.rho, fields.rho_G, 1.0, D)
        top = clock.check_diffusivity(self.clock, D)
        typical = max(_dot(D, fields.rho) * self.grid.cell_volume, self._uniform_diffusivity)
        reach = max(typical / _TYPICAL_REACH, top / _LONGEST_REACH)
        rate = max(typical * self._kernel_rate / _KERNEL_STEP, reach * self._explicit_rate)
        clock.set_limit(self.clock, 0.0, 1 / rate, math.inf)

    def _step(self, until: float, last: int) -> None:
        self._measure()
        if self.clock[clock.FAULT]:
            return
        dt, fields = (
            clock.next_step(self.clock, until),
            (self._fields.rho, self._diffusivity.values),
        )
        for axis, (parts, h) in enumerate(zip(self._batches, self.grid.spacing, strict=True)):
            sweep = functools.partial(_sweep, *fields, self._ways[2 * axis])
            numbers = self.key, self.steps, axis, dt / h**2, self._particle
            self._crew.run(
                [functools.partial(sweep, work, xi, *numbers, *span) for work, xi, span in parts]
            )
        clock.tick(self.clock, until, dt)
