"""Brownian particles: dx = −∇Φ dt + √(2D) dW, in Itô's sense.

With constant D and a pair force, half of each step's noise is held back until the next
(Leimkuhler-Matthews), which makes steady states accurate to second order in dt. Otherwise, and in
the published scheme, steps are Euler's. Walls are mirrors.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dkrun.formula.program import Program, compile_formula, evaluate
from dkrun.models.equation import Equation
from dkrun.numerics import streams
from dkrun.numerics.buffers import BLOCK, ROW, Array, zeros
from dkrun.numerics.compiled import inline, kernel
from dkrun.numerics.grid import AXES
from dkrun.numerics.random import gaussians
from dkrun.numerics.streams import DIFFUSION
from dkrun.numerics.threads import Threads
from dkrun.numerics.vectors import largest
from dkrun.solvers import clock
from dkrun.solvers.abilities import PAPER_TERMS, Abilities
from dkrun.solvers.base import Settings, Solver
from dkrun.solvers.forces import external_force
from dkrun.solvers.particles.interactions import make_interactions, summation
from dkrun.solvers.particles.step_size import StepRule, step_rule, update_limits
from dkrun.starts import sampling

#: Steps between looks at the state's stiffness.
_REVIEW = 16


class Swarm(NamedTuple):
    """Arrays have one row an axis and one column a particle."""

    clock: Array
    x: Array
    holds_noise: bool
    #: Half of the last step's random displacement.
    held: Array
    has_pair_force: bool
    pair_force: Array
    has_external_force: bool
    external_force: Array
    #: Whether the particles count those in their own cell.
    local: bool
    #: Rows for the density under the kernel and in that cell, the particle itself included.
    densities: Array
    #: One value if it is constant.
    D: Array
    length: Array
    periodic: bool
    #: Whether to count in `images` how often each has gone round the box.
    tracked: bool
    images: Array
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
    x, cell, counts = swarm.x, swarm.cell, swarm.counts
    if swarm.local:
        rho = swarm.densities[-1]
        _count(x, swarm.length, swarm.shape, cell, counts)
        particle = counts.size / (rho.size * swarm.length.prod())
        for i in range(rho.size):
            rho[i] = particle * counts[cell[i]]
    evaluate(programs[0], x, swarm.densities, 1.0, swarm.D)
    for axis in range(len(swarm.external_force)):
        evaluate(programs[1 + axis], x, swarm.densities, 1.0, swarm.external_force[axis])
    top = clock.check_diffusivity(swarm.clock, swarm.D)
    if int(swarm.clock[clock.STEP]) % _REVIEW == 0:
        update_limits(swarm.clock, rule, swarm.D, top)


@inline
def _push(jump: Array, dt: float, force: Array) -> None:
    for i in range(force.size):
        jump[i] += dt * force[i]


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
            gaussians(xi, key, int(swarm.clock[clock.STEP]), DIFFUSION + axis, start, n)
            x, length = swarm.x[axis][start:], swarm.length[axis]
            if swarm.holds_noise:
                held = swarm.held[axis][start:]
                for i in range(n):
                    half = np.float32(0.5 * amplitude[i] * xi[i])
                    jump[i], held[i] = half + held[i], half
            else:
                held = xi
                for i in range(n):
                    jump[i] = amplitude[i] * xi[i]
            if swarm.has_pair_force:
                _push(jump, dt, swarm.pair_force[axis][start : start + n])
            if swarm.has_external_force:
                _push(jump, dt, swarm.external_force[axis][start : start + n])
            period = length if swarm.periodic else 2 * length
            frequency = 1 / period
            if swarm.tracked and swarm.periodic:
                images = swarm.images[axis][start:]
                for i in range(n):
                    images[i] += np.floor((x[i] + jump[i]) * frequency)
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
    """N particles. `scheme` is for fields, and only `published` makes a difference here."""

    abilities = Abilities(
        "particles",
        {"particles": ("auto", "finite_volume", "spectral", "lattice")},
        PAPER_TERMS,
        ("periodic", "reflecting"),
    )
    whole_particles = pointwise_forces = True
    takes_shot_noise = False
    #: Whether steps are Euler's, whatever the terms.
    _plain = False

    @classmethod
    def method(cls, equation: Equation, settings: Settings) -> str:
        return summation(equation, settings) or ("cell counts" if equation.local else "independent")

    @classmethod
    def step_order(cls, equation: Equation) -> float | None:
        if equation.local:  # D jumps from cell to cell.
            return 0.5
        return None if equation.sole.pair_potential and not cls._plain else 1.0

    def __init__(self, equation: Equation, settings: Settings) -> None:
        super().__init__(equation, settings)
        grid, d, count, species = self.grid, self.grid.dimension, settings.N or 1, self.species
        self._interactions = make_interactions(equation, settings)
        self._threads = Threads(count, settings.threads)
        holds = bool(species.pair_potential) and species.constant_diffusivity and not self._plain
        self._rule = step_rule(equation, settings.dt, second_order=holds)
        sensed = ["rho_G"] * bool(equation.kernel) + ["rho"] * species.local
        rows = {name: row for row, name in enumerate(sensed)}
        formulas = [
            species.diffusivity.expression,
            *(external_force(species, a % d) for a in range(3)),
        ]
        first, second, third, fourth = (compile_formula(f, AXES[:d], rows) for f in formulas)
        self._programs = first, second, third, fourth
        pair_rows = d if species.pair_potential else 0
        felt = zeros(pair_rows + len(sensed), count)
        self._felt = felt[: pair_rows + bool(equation.kernel)]
        self._swarm = Swarm(
            clock=self.clock,
            x=zeros(d, count),
            holds_noise=holds,
            held=zeros(d * holds, count, dtype=np.float32),
            has_pair_force=bool(species.pair_potential),
            pair_force=felt[:pair_rows],
            has_external_force=bool(species.external_potential),
            external_force=zeros(d if species.external_potential else 0, count),
            local=species.local,
            densities=felt[pair_rows:],
            D=zeros(1 if species.constant_diffusivity else count),
            length=np.array(grid.length, float),
            periodic=grid.periodic,
            tracked=settings.tracked,
            images=zeros(d * settings.tracked, count),
            shape=np.array(grid.shape),
            cell=zeros(count, dtype=np.uint32),
            counts=zeros(grid.size, dtype=np.int32),
            noise=zeros(self._threads.parts, BLOCK, dtype=np.float32),
            jumps=zeros(self._threads.parts, 2, ROW),
        )
        self._state["positions"] = self._swarm.x
        if holds:
            self._state["held"] = self._swarm.held
        if settings.tracked:
            self._state |= {"images": self._swarm.images, "origins": zeros(d, count)}

    def snapshot(self) -> dict[str, Array]:
        images = {"images": self._swarm.images.T.astype(np.int64)} if self._swarm.tracked else {}
        return {"positions": self.positions(), **images}

    def mean_square_displacement(self) -> float:
        """Held noise counts, or else the first steps would fall short of 2·d·D·t."""
        swarm = self._swarm
        moved = swarm.x + swarm.images * swarm.length[:, None] - self._state["origins"]
        return float(np.square(moved + swarm.held if swarm.holds_noise else moved).sum(0).mean())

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
        else:
            x[:] = sampling.positions(initial, x.shape[1], grid, streams.placement(self.key))
        if self._swarm.tracked:
            self._state["origins"][:] = x

    def _measure(self) -> None:
        self._interact()
        self._call(_sense, self._swarm, self._programs, self._rule)

    def _interact(self) -> None:
        if self._interactions:
            self._interactions.update(self._swarm.x, self._felt)
            if self.steps % _REVIEW == 0:
                self.clock[clock.STIFFNESS] = self._interactions.pair_rate(self._swarm.x)

    def _step(self, until: float, last: int) -> None:
        if self._threads.parts == 1:
            self._interact()
            last = self.steps + 1 if self._interactions else last
            self._call(_march, self._swarm, self._programs, self._rule, self.key, until, last)
        else:
            self._measure()
            if not self.clock[clock.FAULT]:
                dt = clock.next_step(self.clock, until)
                self._threads.each(_move, self._swarm, self.key, dt)
                clock.tick(self.clock, until, dt)
        if self.time == until and not math.isfinite(largest(self._swarm.x.reshape(-1))):
            self.clock[clock.FAULT] = clock.NOT_FINITE


class PublishedParticles(Particles):
    """The paper's method."""

    abilities = Abilities(
        "published, particles",
        {"particles": ("published",)},
        PAPER_TERMS,
        ("periodic", "reflecting"),
    )
    _plain = True

    @classmethod
    def method(cls, equation: Equation, settings: Settings) -> str:
        return f"published, {super().method(equation, settings)}"
