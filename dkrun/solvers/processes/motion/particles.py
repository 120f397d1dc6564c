"""Drift and diffusion of particles: dx = (−∇Φ + b + α∇D) dt + √(2D) dW, in Itô's sense.

A step is Euler's. For Heun's method, the particle is then shifted by half of the step times the
change in its velocity, which makes the drift accurate to second order.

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
from dkrun.numerics.vectors import add_to, dot
from dkrun.solvers.discretisation.particle_arrays import (
    ABSORBED,
    SpeciesArrays,
    count_in_cells,
    sense_counts,
)
from dkrun.solvers.discretisation.particle_store import ParticleStore
from dkrun.solvers.processes.base import Process, SharedProcess
from dkrun.solvers.processes.counting.particles import Counter, count_currents, count_faces
from dkrun.solvers.stepping import clock
from dkrun.solvers.stepping.bounds import Bounds
from dkrun.solvers.stepping.particle_bounds import (
    KEPT_STEPS,
    ParticleRule,
    motion_bounds,
    particle_rule,
)

#: The formulas of D, and of the push along three axes.
Programs = tuple[Program, Program, Program, Program]


@thin_kernel
def _evaluate_push(particles: SpeciesArrays, programs: Programs, time: float, number: int) -> None:
    for axis in range(len(particles.push)):
        push = particles.push[axis][:number]
        evaluate(programs[1 + axis], particles.x, particles.sensed, time, push)


@kernel
def evaluate_motion(particles: SpeciesArrays, programs: Programs, number: int) -> float:
    """Set each particle's D and push, and return the largest D."""
    time, D = particles.clock[clock.TIME], particles.D[:number]
    evaluate(programs[0], particles.x, particles.sensed, time, D)
    _evaluate_push(particles, programs, time, number)
    return clock.check_diffusivity(particles.clock, D)


@inner
def _bounds(
    particles: SpeciesArrays, rule: ParticleRule, responses: Array, number: int, top: float
) -> Bounds:
    squares = 0.0
    if rule.moves.per_length:
        for push in particles.push:
            squares += dot(push[:number], push)
        if particles.has_pair_force:
            for slope in particles.pair_slope:
                squares += dot(slope[:number], slope)
    speed = np.sqrt(squares / max(number, 1))
    return motion_bounds(rule, responses, particles.D[:number], top, speed)


@kernel
def _measure(
    particles: SpeciesArrays, programs: Programs, rule: ParticleRule, responses: Array, number: int
) -> Bounds:
    top = evaluate_motion(particles, programs, number)
    return _bounds(particles, rule, responses, number, top)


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
            particles.gone[start + i] |= ABSORBED << (2 * axis + (near < far))


@inner
def _shift(particles: SpeciesArrays, axis: int, start: int, jump: Array, is_first: bool) -> None:
    """x += jump, and then back into the box. A wall mirrors a particle's vectors with it.

    The first shift of a step notes where the move began.
    """
    x, length = particles.x[axis][start:], particles.box.length[axis]
    periodic, n = particles.box.periodic[axis], jump.size
    period = length if periodic else 2 * length
    frequency = 1 / period
    if particles.tracked and periodic:
        images = particles.images[axis][start:]
        for i in range(n):
            images[i] += np.floor((x[i] + jump[i]) * frequency)
    if particles.box.is_counted[axis]:
        began, wrap = particles.start[axis][start:], period * periodic
        for i in range(n):
            moved = x[i] + jump[i]
            turns = np.floor(moved * frequency)
            began[i] = (x[i] if is_first else began[i]) - wrap * turns
            x[i] = max(moved - period * turns, 0.0)
    else:
        for i in range(n):
            moved = x[i] + jump[i]
            x[i] = max(moved - period * np.floor(moved * frequency), 0.0)
    if periodic:
        return
    if particles.swims:
        _mirror(particles.heading[axis][start : start + n], x, length)
    if particles.holds_noise:
        _mirror(particles.held[axis][start : start + n], x, length)
    if len(particles.first_velocity):
        _mirror(particles.first_velocity[axis][start : start + n], x, length)
    for i in range(n):
        x[i] = max(period - x[i], 0.0) if x[i] > length else x[i]


@inline
def _mirror(component: Array, x: Array, length: float) -> None:
    for i in range(component.size):
        component[i] = -component[i] if x[i] > length else component[i]


@inline
def _add_drift(particles: SpeciesArrays, axis: int, start: int, factor: float, out: Array) -> None:
    """out += factor·(push − ∇W∗ρ)."""
    if particles.has_pair_force:
        add_to(out, -factor, particles.pair_slope[axis][start : start + out.size])
    if len(particles.push):
        add_to(out, factor, particles.push[axis][start : start + out.size])


@kernel
def _move(particles: SpeciesArrays, key: int, dt: float, part: int, lo: int, hi: int) -> None:
    """x += (push − ∇W∗ρ + kick)·dt + √(2D·dt)·ξ."""
    xi, amplitude = particles.noise[part], particles.jumps[part, 1]
    box, step = particles.box, int(particles.clock[clock.STEP])
    for i in range(min(BLOCK, hi - lo)):
        amplitude[i] = np.sqrt(2 * dt * particles.D[0])
    for start in range(lo, hi, BLOCK):
        n = min(BLOCK, hi - start)
        jump = particles.jumps[part, 0][:n]
        if particles.D.size > 1:
            D = particles.D[start:]
            for i in range(n):
                amplitude[i] = np.sqrt(np.float32(2 * dt * D[i]))
        if particles.newborn_D.size:
            for i in range(max(particles.first_newborn[0] - start, 0), n):
                amplitude[i] = np.sqrt(2 * dt * particles.newborn_D[start + i])
        for axis in range(len(particles.x)):
            gaussians(xi, key, step, particles.stream + DIFFUSION + axis, start, n)
            if particles.holds_noise:
                held = particles.held[axis][start:]
                for i in range(n):
                    half = np.float32(0.5 * amplitude[i] * xi[i])
                    jump[i], held[i] = half + held[i], half
            else:
                for i in range(n):
                    jump[i] = amplitude[i] * xi[i]
            _add_drift(particles, axis, start, dt, jump)
            if len(particles.first_velocity):
                velocity = particles.first_velocity[axis][start : start + n]
                velocity[:] = 0
                _add_drift(particles, axis, start, 1.0, velocity)
            if len(particles.kick):
                kick = particles.kick[axis][start : start + n]
                add_to(jump, dt, kick)
                kick[:] = 0
            if box.is_open[axis, 0] or box.is_open[axis, 1]:
                _absorb(particles, key, axis, start, jump, amplitude)
            _shift(particles, axis, start, jump, True)


@kernel
def _correct(particles: SpeciesArrays, programs: Programs, dt: float) -> None:
    """Heun's x += (velocity at the step's end − first velocity)·dt/2, for all but the newborn."""
    # Just before the step's end, a term that switches at an output time has not done so yet.
    number, time = particles.first_newborn[0], particles.clock[clock.TIME] + dt * (1 - 1e-9)
    _evaluate_push(particles, programs, time, number)
    for start in range(0, number, BLOCK):
        jump = particles.jumps[0, 0][: min(BLOCK, number - start)]
        for axis in range(len(particles.x)):
            first = particles.first_velocity[axis][start:]
            for i in range(jump.size):
                jump[i] = -dt / 2 * first[i]
            _add_drift(particles, axis, start, dt / 2, jump)
            _shift(particles, axis, start, jump, False)


@kernel
def _time_loop(
    particles: SpeciesArrays,
    programs: Programs,
    rule: ParticleRule,
    responses: Array,
    number: int,
    probed: Bounds,
    counter: Counter | None,
    key: int,
    until: float,
    last: int,
) -> None:
    state, cell = particles.clock, particles.cell[:number]
    zero: Any = np.intp(0)  # A literal 0 would compile a second copy of the kernel.
    while clock.is_running(state, until, last):
        if len(particles.local_rows):
            count_in_cells(particles.x, particles.box, cell, particles.counts[0])
            sense_counts(particles, number)
        top = evaluate_motion(particles, programs, number)
        if int(state[clock.STEP]) % KEPT_STEPS == 0:
            clock.limit_step(state, (_bounds(particles, rule, responses, number, top), probed))
        if state[clock.FAULT]:
            break
        dt = clock.next_step(state, until)
        _move(particles, key, dt, zero, zero, number)
        if len(particles.first_velocity):
            _correct(particles, programs, dt)
        if counter is not None:  # Numba compiles the loop for None without this branch.
            count_currents(particles, counter, dt, zero, zero, number)
            count_faces(particles, counter, number)
        clock.tick(state, until, dt)


class ParticleMotion(Process[ParticleStore]):
    """Euler's part of the step, with the `kick` that earlier processes have added."""

    def __init__(self, store: ParticleStore, index: int) -> None:
        super().__init__(store, index)
        self._rule = particle_rule(
            store.equation,
            self.species,
            store.settings,
            store.method,
            store.move_limits[index],
            on_mesh=store.on_mesh,
        )

    def _arguments(self) -> tuple[Any, ...]:
        store, s = self.store, self.index
        number = int(store.numbers[s])
        return store.species[s], store.programs[s], self._rule, store.responses, number

    def bounds(self, until: float) -> Bounds:
        bounds: Bounds = self.store.call(_measure, *self._arguments())
        return bounds

    def step(self, key: int, dt: float) -> None:
        self.store.each(self.index, _move, key, dt)

    def run(
        self, counter: Counter | None, probed: Bounds, key: int, until: float, last: int
    ) -> None:
        """The compiled time loop, with the `Correction` and the counting, if nothing else acts."""
        self.store.call(_time_loop, *self._arguments(), probed, counter, key, until, last)


class Correction(SharedProcess[ParticleStore]):
    """Heun's part of the step, once every species has taken Euler's."""

    @classmethod
    def acts_on(cls, store: ParticleStore, species: Species) -> bool:
        return store.method == "Heun" and store.equation.has_uneven_drift(species)

    def step(self, key: int, dt: float) -> None:
        store = self.store
        if store.equation.pair_potentials:
            store.interact()
        for particles, programs in zip(store.species, store.programs, strict=True):
            if len(particles.first_velocity):
                store.call(_correct, particles, programs, dt)


class Removal(SharedProcess[ParticleStore]):
    """Takes away the particles that a wall has absorbed or a reaction has used up."""

    @classmethod
    def acts_on(cls, store: ParticleStore, species: Species) -> bool:
        return not store.equation.conserves_mass

    def step(self, key: int, dt: float) -> None:
        self.store.remove_gone()
