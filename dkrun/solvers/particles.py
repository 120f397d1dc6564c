"""Brownian particles: dx = −∇Φ dt + √(2D) dW, in Itô's sense.

With constant D and a pair force, half of each step's noise is held back until the next
(Leimkuhler-Matthews), which makes steady states accurate to second order in dt. Otherwise, and in
the published scheme, steps are Euler's. Walls are mirrors.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dkrun.models.equation import Equation
from dkrun.models.grid import AXES, Array
from dkrun.solvers import clock
from dkrun.solvers.base import Settings, Solver
from dkrun.solvers.buffers import BLOCK, ROW, zeros
from dkrun.solvers.cell_list import CellList
from dkrun.solvers.compiled import kernel
from dkrun.solvers.crew import Crew
from dkrun.solvers.diffusivity import largest
from dkrun.solvers.forces import external_force
from dkrun.solvers.mesh import Mesh
from dkrun.solvers.particle_step import StepRule, step_rule, update_limits
from dkrun.solvers.program import Program, compile_formula, evaluate
from dkrun.solvers.random import gaussians

#: Steps between looks at the state's stiffness.
_REVIEW = 16


class Swarm(NamedTuple):
    """Arrays have one row an axis and one column a particle, and are empty where not needed."""

    clock: Array
    x: Array
    #: Half of the last step's random displacement.
    held: Array
    pair_force: Array
    external_force: Array
    #: The density in the particle's own cell and under the kernel, itself included.
    rho: Array
    rho_G: Array
    #: One value if it is constant.
    D: Array
    length: Array
    periodic: bool
    shape: Array
    cell: Array
    counts: Array
    noise: Array
    jumps: Array


#: D, then the external force along three axes.
Programs = tuple[Program, Program, Program, Program]


@kernel
def _count(x: Array, length: Array, shape: Array, cell: Array, counts: Array) -> None:
    """Each particle's cell in the output grid, and the number in each cell."""
    cell[:], counts[:] = 0, 0
    for axis in range(len(x)):
        here, size, scale = x[axis], np.int32(shape[axis]), shape[axis] / length[axis]
        for i in range(cell.size):
            cell[i] = cell[i] * size + min(
                max(np.int32(here[i] * scale), np.int32(0)), np.int32(size - 1)
            )
    for i in range(cell.size):
        counts[cell[i]] += 1


@kernel
def _sense(swarm: Swarm, programs: Programs, rule: StepRule) -> None:
    """Set what each particle feels apart from the nonlocal terms, and now and then the step."""
    x, rho, cell, counts = swarm.x, swarm.rho, swarm.cell, swarm.counts
    if rho.size:
        _count(x, swarm.length, swarm.shape, cell, counts)
        particle = counts.size / (rho.size * swarm.length.prod())
        for i in range(rho.size):
            rho[i] = particle * counts[cell[i]]
    evaluate(programs[0], x, rho, swarm.rho_G, 1.0, swarm.D)
    for axis in range(len(swarm.external_force)):
        evaluate(programs[1 + axis], x, rho, rho, 1.0, swarm.external_force[axis])
    top = clock.check_diffusivity(swarm.clock, swarm.D)
    if int(swarm.clock[clock.STEP]) % _REVIEW == 0:
        update_limits(swarm.clock, rule, swarm.D, top)


@kernel
def _move(swarm: Swarm, key: int, dt: float, part: int, lo: int, hi: int) -> None:
    xi, jump, amplitude = swarm.noise[part], swarm.jumps[part, 0], swarm.jumps[part, 1]
    for i in range(min(BLOCK, hi - lo)):
        amplitude[i] = np.sqrt(2 * dt * swarm.D[0])
    for start in range(lo, hi, BLOCK):
        n = min(BLOCK, hi - start)
        if swarm.D.size > 1:
            D = swarm.D[start:]
            for i in range(n):
                amplitude[i] = np.sqrt(np.float32(2 * dt * D[i]))
        for axis in range(len(swarm.x)):
            gaussians(xi, key, int(swarm.clock[clock.STEP]), axis, start, n)
            x, length = swarm.x[axis][start:], swarm.length[axis]
            if swarm.held.size:
                held = swarm.held[axis][start:]
                for i in range(n):
                    half = np.float32(0.5 * amplitude[i] * xi[i])
                    jump[i], held[i] = half + held[i], half
            else:
                held = xi
                for i in range(n):
                    jump[i] = amplitude[i] * xi[i]
            for forces in (swarm.pair_force, swarm.external_force):
                if forces.size:
                    force = forces[axis][start:]
                    for i in range(n):
                        jump[i] += dt * force[i]
            period = length if swarm.periodic else 2 * length
            frequency = 1 / period
            for i in range(n):
                moved = x[i] + jump[i]
                x[i] = max(moved - period * np.floor(moved * frequency), 0.0)
            if not swarm.periodic:
                for i in range(n):
                    mirrored = x[i] > length
                    x[i] = max(period - x[i], 0.0) if mirrored else x[i]
                    held[i] = -held[i] if mirrored else held[i]


@kernel
def _march(
    swarm: Swarm, programs: Programs, rule: StepRule, key: int, until: float, last: int
) -> None:
    state = swarm.clock
    whole: Any = np.intp(0)  # A literal 0 would compile a second copy of the kernel.
    while state[clock.TIME] < until and state[clock.STEP] < last and not state[clock.FAULT]:
        _sense(swarm, programs, rule)
        if state[clock.FAULT]:
            break
        dt = clock.next_step(state, until)
        _move(swarm, key, dt, whole, whole, swarm.x.shape[1])
        clock.tick(state, until, dt)


class Particles(Solver):
    """N particles; `interactions` supplies the nonlocal terms, if the equation has any."""

    def __init__(
        self, equation: Equation, settings: Settings, interactions: Mesh | CellList | None
    ) -> None:
        super().__init__(equation, settings)
        grid, d, count = self.grid, self.grid.dimension, settings.N or 1
        self._interactions = interactions
        self._crew = Crew(count, settings.threads)
        holds = (
            bool(equation.pair_potential)
            and equation.constant_diffusivity
            and not settings.published
        )
        self._rule = step_rule(equation, settings.dt, second_order=holds)
        formulas = [
            equation.diffusivity.expression,
            *(external_force(equation, a % d) for a in range(3)),
        ]
        first, second, third, fourth = (compile_formula(each, AXES[:d]) for each in formulas)
        self._programs = first, second, third, fourth
        pair_rows = d if equation.pair_potential else 0
        self._felt = zeros(pair_rows + bool(equation.kernel), count)
        self._swarm = Swarm(
            self.clock,
            zeros(d, count),
            zeros(d * holds, count, dtype=np.float32),
            self._felt[:pair_rows],
            zeros(d if equation.external_potential else 0, count),
            zeros(count if equation.local else 0),
            self._felt[pair_rows:].reshape(-1),
            zeros(1 if equation.constant_diffusivity else count),
            np.array(grid.length, float),
            grid.periodic,
            np.array(grid.shape),
            zeros(count, dtype=np.uint32),
            zeros(grid.size, dtype=np.int32),
            zeros(self._crew.parts, BLOCK, dtype=np.float32),
            zeros(self._crew.parts, 2, ROW),
        )
        self._state |= {"positions": self._swarm.x, "held": self._swarm.held}

    def positions(self) -> Array:
        return self._swarm.x.T.copy()

    def density(self) -> Array:
        swarm = self._swarm
        _count(swarm.x, swarm.length, swarm.shape, swarm.cell, swarm.counts)
        return swarm.counts.reshape(self.grid.shape) / (swarm.cell.size * self.grid.cell_volume)

    def final(self) -> dict[str, Array]:
        """Positions are handed on as fractions of the box, which may change."""
        return {**super().final(), "positions": self.positions() / self.grid.length}

    def _load(self, initial: Mapping[str, Array]) -> None:
        x, grid = self._swarm.x, self.grid
        if "positions" in initial and initial["positions"].shape == x.T.shape:
            x[:] = (initial["positions"] * grid.length).T
            return
        generator = np.random.default_rng(self.key)
        cells = np.repeat(np.arange(grid.size), self._sample_counts(initial["density"], generator))
        generator.shuffle(cells)
        for axis, index in enumerate(np.unravel_index(cells, grid.shape)):
            x[axis] = (index + generator.random(cells.size)) * grid.spacing[axis]

    def _measure(self) -> None:
        self._interact()
        _sense(self._swarm, self._programs, self._rule)

    def _interact(self) -> None:
        if self._interactions:
            self._interactions.update(self._swarm.x, self._felt)
            if self.steps % _REVIEW == 0:
                self.clock[clock.STIFFNESS] = self._interactions.pair_rate(self._swarm.x)

    def _step(self, until: float, last: int) -> None:
        if self._crew.parts == 1:
            self._interact()
            last = self.steps + 1 if self._interactions else last
            _march(self._swarm, self._programs, self._rule, self.key, until, last)
        else:
            self._measure()
            if not self.clock[clock.FAULT]:
                dt = clock.next_step(self.clock, until)
                self._crew.each(_move, self._swarm, self.key, dt)
                clock.tick(self.clock, until, dt)
        if self.time == until and not math.isfinite(largest(self._swarm.x.reshape(-1))):
            self.clock[clock.FAULT] = clock.NOT_FINITE
