"""Drift and diffusion of particles: dx = (−∇Φ + b + α∇D) dt + √(2D) dW, in Itô's sense.

Walls are mirrors, for headings too. An open one also takes each particle that touched it during a
step, with the probability of the Brownian bridge.
"""

from typing import Any

import numpy as np

from dkrun.formula.program import Program, evaluate
from dkrun.models.species import Species
from dkrun.numerics.buffers import BLOCK, Array
from dkrun.numerics.compiled import inline, inner, kernel, thin_kernel
from dkrun.numerics.random import gaussians, philox, unit_interval
from dkrun.numerics.streams import ABSORPTION, DIFFUSION
from dkrun.solvers.discretisation.forces import velocity
from dkrun.solvers.discretisation.particle_store import (
    ParticleStore,
    SpeciesArrays,
    count_in_cells,
    sense_counts,
)
from dkrun.solvers.processes.base import Process, SharedProcess
from dkrun.solvers.stepping import clock
from dkrun.solvers.stepping.bounds import Bounds
from dkrun.solvers.stepping.particle_bounds import KEPT_STEPS, ParticleRule, motion_bounds

#: The formulas of D, and of the push along three axes.
Programs = tuple[Program, Program, Program, Program]


@thin_kernel
def _evaluate(particles: SpeciesArrays, programs: Programs, number: int) -> float:
    """Set each particle's D and push, and return the largest D."""
    x, time, D = particles.x, particles.clock[clock.TIME], particles.D[:number]
    evaluate(programs[0], x, particles.sensed, time, D)
    for axis in range(len(particles.push)):
        evaluate(programs[1 + axis], x, particles.sensed, time, particles.push[axis][:number])
    return clock.check_diffusivity(particles.clock, D)


@kernel
def _measure(
    particles: SpeciesArrays, programs: Programs, rule: ParticleRule, pair_rate: float, number: int
) -> Bounds:
    top = _evaluate(particles, programs, number)
    return motion_bounds(rule, pair_rate, particles.D[:number], top)


@inline
def _push(jump: Array, dt: float, force: Array) -> None:
    for i in range(force.size):
        jump[i] += dt * force[i]


@inner
def _absorb(
    particles: SpeciesArrays, key: int, axis: int, start: int, jump: Array, amplitude: Array
) -> None:
    """A path from d₀ to d₁ before a wall touches it with probability exp(−d₀d₁/(D·dt))."""
    x, length, step = (
        particles.x[axis][start:],
        particles.box.length[axis],
        int(particles.clock[clock.STEP]),
    )
    low, high = particles.box.is_open[axis]
    for i in range(jump.size):
        end, spread = x[i] + jump[i], amplitude[i] ** 2 / 2
        near = x[i] * end if low else np.inf
        far = (length - x[i]) * (length - end) if high else np.inf
        if min(near, far) > 30 * spread:
            continue
        stays = np.expm1(-near / spread) * np.expm1(-far / spread) if min(near, far) > 0 else 0.0
        if (
            unit_interval(philox(key, step, particles.stream + ABSORPTION + axis, start + i)[0])
            > stays
        ):
            particles.gone[start + i] = True


@kernel
def _move(particles: SpeciesArrays, key: int, dt: float, part: int, lo: int, hi: int) -> None:
    """x += (push − ∇W∗ρ)·dt + √(2D·dt)·ξ, and then back into the box."""
    xi, jump, amplitude = particles.noise[part], particles.jumps[part, 0], particles.jumps[part, 1]
    box, step = particles.box, int(particles.clock[clock.STEP])
    for i in range(min(BLOCK, hi - lo)):
        amplitude[i] = np.sqrt(2 * dt * particles.D[0])
    for start in range(lo, hi, BLOCK):
        n = min(BLOCK, hi - start)
        if particles.D.size > 1:
            D = particles.D[start:]
            for i in range(n):
                amplitude[i] = np.sqrt(np.float32(2 * dt * D[i]))
        for axis in range(len(particles.x)):
            gaussians(xi, key, step, particles.stream + DIFFUSION + axis, start, n)
            x, length, periodic = particles.x[axis][start:], box.length[axis], box.periodic[axis]
            if particles.holds_noise:
                held = particles.held[axis][start:]
                for i in range(n):
                    half = np.float32(0.5 * amplitude[i] * xi[i])
                    jump[i], held[i] = half + held[i], half
            else:
                held = xi
                for i in range(n):
                    jump[i] = amplitude[i] * xi[i]
            if particles.has_pair_force:
                _push(jump, -dt, particles.pair_slope[axis][start : start + n])
            if particles.is_pushed:
                _push(jump, dt, particles.push[axis][start : start + n])
            if box.is_open[axis, 0] or box.is_open[axis, 1]:
                _absorb(particles, key, axis, start, jump[:n], amplitude)
            period = length if periodic else 2 * length
            frequency = 1 / period
            if particles.tracked and periodic:
                images = particles.images[axis][start:]
                for i in range(n):
                    images[i] += np.floor((x[i] + jump[i]) * frequency)
            for i in range(n):
                moved = x[i] + jump[i]
                x[i] = max(moved - period * np.floor(moved * frequency), 0.0)
            if not periodic and particles.swims:
                heading = particles.heading[axis][start:]
                for i in range(n):
                    heading[i] = -heading[i] if x[i] > length else heading[i]
            if not periodic:
                for i in range(n):
                    mirrored = x[i] > length
                    x[i] = max(period - x[i], 0.0) if mirrored else x[i]
                    held[i] = -held[i] if mirrored else held[i]


@kernel
def _time_loop(
    particles: SpeciesArrays,
    programs: Programs,
    rule: ParticleRule,
    pair_rate: float,
    key: int,
    until: float,
    last: int,
) -> None:
    state, number = particles.clock, particles.x.shape[1]
    zero: Any = np.intp(0)  # A literal 0 would compile a second copy of the kernel.
    while clock.is_running(state, until, last):
        if len(particles.local_rows):
            count_in_cells(particles.x, particles.box, particles.cell, particles.counts[0])
            sense_counts(particles, number)
        top = _evaluate(particles, programs, number)
        if int(state[clock.STEP]) % KEPT_STEPS == 0:
            clock.limit_step(state, (motion_bounds(rule, pair_rate, particles.D, top),))
        if state[clock.FAULT]:
            break
        dt = clock.next_step(state, until)
        _move(particles, key, dt, zero, zero, number)
        clock.tick(state, until, dt)


class ParticleMotion(Process[ParticleStore]):
    """`bounds` sets each particle's push, to which other processes add before `step` moves it."""

    def __init__(self, store: ParticleStore, index: int) -> None:
        super().__init__(store, index)
        pushes = (velocity(self.species, axis % store.grid.dimension) for axis in range(3))
        self._programs = tuple(map(store.compile, (self.species.diffusivity.expression, *pushes)))

    def _arguments(self, until: float) -> tuple[Any, ...]:
        store, s = self.store, self.index
        return store.species[s], self._programs, store.rule(s, until), store.pair_rate[0]

    def bounds(self, until: float) -> Bounds:
        number = int(self.store.numbers[self.index])
        bounds: Bounds = self.store.call(_measure, *self._arguments(until), number)
        return bounds

    def step(self, key: int, dt: float) -> None:
        self.store.each(self.index, _move, key, dt)

    def run(self, key: int, until: float, last: int) -> None:
        """The compiled time loop, for a run that has no other process."""
        self.store.call(_time_loop, *self._arguments(until), key, until, last)


class Removal(SharedProcess[ParticleStore]):
    """Takes away the particles that a wall has absorbed or a reaction has used up."""

    @classmethod
    def acts_on(cls, store: ParticleStore, species: Species) -> bool:
        return not store.equation.conserves_mass

    def step(self, key: int, dt: float) -> None:
        self.store.remove_gone()
